"""What the store hands to readers and writers, and what it asks of an index."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Generic, Protocol, TypeVar

from crypto.envelope import Op, Signed
from crypto.statements import Scope, Statement
from crypto.trust import Trust
from replica.memory.contracts import Contract, Functions, Registry
from replica.store.bodies import Entry
from replica.times import from_us

T = TypeVar("T")


@dataclass(frozen=True)
class Control:
    """What the control ops of the op-set say. Replaced whole, so readers can share it."""

    statements: dict[bytes, Statement]
    contracts: dict[bytes, Contract]
    trust: Trust
    registry: Registry


@dataclass
class Changes:
    """What one transaction did. Each id maps to whether the op is in the op-set now."""

    ops: dict[bytes, bool] = field(default_factory=dict)
    trust_ops: dict[bytes, bool] = field(default_factory=dict)
    excluded: dict[bytes, bool] = field(default_factory=dict)
    """Each id maps to whether quarantine holds the op as revoked, or did until it was dropped."""
    control: list[Signed] = field(default_factory=list)
    """The control ops that entered the op-set."""
    namespaces: dict[bytes, str | None] = field(default_factory=dict)
    """Of the ops that came or went, where that is known."""
    pins: list[tuple[bytes, bool]] = field(default_factory=list)
    """Each root that the pin moved to, and whether the one before handed over."""
    local: list[Op] = field(default_factory=list)
    purged: bool = False
    mark: int = 0
    """Of the last local act that it recorded."""

    def copy(self) -> "Changes":
        return Changes(**{name: copy(value) for name, value in vars(self).items()})


class Later(Generic[T]):
    """An answer that needs the ops which were staged to be admitted first."""

    value: T

    def __init__(self, work: Callable[[], T]) -> None:
        self._work = work

    def work_out(self) -> None:
        self.value = self._work()


@dataclass
class Snapshot:
    """The database at one instant."""

    db: sqlite3.Connection
    control: Control
    now_us: int

    @property
    def trust(self) -> Trust:
        return self.control.trust

    @property
    def now(self) -> datetime:
        return from_us(self.now_us)


@dataclass
class Transaction(Snapshot):
    index: "Index"
    functions: Functions
    trust_file: sqlite3.Connection
    """What a restore must not roll back. It is no part of this transaction."""
    reads: Scope = None
    """This replica's own scope."""
    changes: Changes = field(default_factory=Changes)
    staged: list[Signed] = field(default_factory=list)
    """Ops that were signed here. Those of concurrent requests are admitted together."""
    judged_again: int = 0
    """How much of its share of an eviction it has done."""
    unanswered: list[Later[Any]] = field(default_factory=list)

    def later(self, work: Callable[[], T]) -> Later[T]:
        self.unanswered.append(answer := Later(work))
        return answer

    @contextmanager
    def or_nothing(self) -> Iterator[None]:
        """If the block raises, the transaction goes on as if it had not run. Nothing is staged."""
        before = self.control, self.changes.copy(), self.judged_again
        self.db.execute("SAVEPOINT part")
        try:
            yield
        except Exception:
            self.control, self.changes, self.judged_again = before
            self.staged, self.unanswered = [], []
            if self.db.in_transaction:  # some of SQLite's own errors end it
                self.db.execute("ROLLBACK TO part")
            raise
        finally:
            if self.db.in_transaction:
                self.db.execute("RELEASE part")


class Index(Protocol):
    """Follows the data ops that reach the views, inside their own transaction."""

    def add(self, tx: Transaction, entries: Sequence[Entry], *, announce: bool) -> None: ...

    def remove(self, tx: Transaction, entries: Sequence[Entry], *, purged: bool) -> None: ...

    def open(self, tx: Transaction) -> None:
        """Fill in what a migration left to it. This comes before any other call."""

    def clear(self, tx: Transaction) -> None: ...

    def apply_purges(self, tx: Transaction, ids: Iterable[bytes]) -> None:
        """Purges of these ids began or ceased to count, whether or not their ops were here."""

    def apply_contracts(self, tx: Transaction) -> None: ...

    def apply_clock(self, tx: Transaction, *, went_back: bool) -> None: ...

    def due_us(self, tx: Transaction) -> int | None:
        """When `apply_clock` will next have something to do."""
