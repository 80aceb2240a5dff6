"""What the store hands to readers and writers, and what it asks of an index."""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

from crypto.envelope import Op, Signed
from crypto.statements import Scope, Statement
from crypto.trust import Trust
from replica.memory.contracts import Contract, Functions, Registry
from replica.store.bodies import Entry
from replica.times import from_us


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
