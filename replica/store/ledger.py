"""The writer's side of the database: opening it, transactions, and the passing of time."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import msgspec

from crypto.envelope import Reason, time_of
from crypto.patterns import fits
from crypto.statements import Scope
from crypto.trust import Pin, Trust
from replica.errors import ReplicaError, refused
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory.contracts import Functions, Registry
from replica.store import admission, eviction, ops, opset, schema
from replica.store.database import get_meta, scalar, set_meta
from replica.store.local import trust_file
from replica.store.transaction import Control, Index, Transaction
from replica.times import MAX_US

REVIEWED_AT = "reviewed_at"
"""Names the latest time by which an index judged anything."""

_CLOCK_JITTER_US = 1_000_000


@dataclass
class Ledger:
    db: sqlite3.Connection
    cluster: bytes
    clock_us: Callable[[], int]
    functions: Functions
    index: Index
    trust_db: sqlite3.Connection = field(default_factory=trust_file.open_file)
    reads: Scope = None

    def __post_init__(self) -> None:
        self.control = Control({}, {}, Trust(self.cluster), Registry())
        self.is_evicting = False
        self.last_received_us: int | None = None
        self._checked_us = 0
        """When the clock was last applied."""
        self._review_us = MAX_US
        """When the index next has something to do."""
        self._due_us = 0
        """When the clock will next change a verdict or a conflict, at the earliest."""

    def open(self) -> list[bytes]:
        """Migrate and load. Returns the ids of the trust ops."""
        schema.migrate(self.db)
        with self.transaction(apply_clock=False) as tx:
            if get_meta(self.db, "cluster") is None:
                set_meta(self.db, "cluster", self.cluster)
                new_epoch(self.db)
            if get_meta(self.db, "cluster") != self.cluster:
                raise ReplicaError("damaged", "the database and the key are of different clusters")
            _check_scope(tx)
            self.last_received_us = ops.last_received(self.db)
            # The clock may have been set back while the replica was stopped.
            self._checked_us = get_meta(self.db, REVIEWED_AT) or 0
            trust_ids = _load(tx, Pin(get_meta(self.db, "pin") or self.cluster))
            self.index.open(tx)
            self.index.apply_contracts(tx)
            trust_file.reconcile(tx, trust_ids)
            admission.readmit_after_upgrade(tx)
            eviction.finish(tx)
            opset.recheck(tx, "SELECT op_id FROM quarantine WHERE standing = 'held'")
            self._apply_clock(tx)
        present = dict.fromkeys(trust_ids, True) | tx.changes.trust_ops
        return [op_id for op_id in present if present[op_id]]

    @contextmanager
    def transaction(self, *, apply_clock: bool = True) -> Iterator[Transaction]:
        tx = Transaction(
            self.db,
            self.control,
            self.clock_us(),
            self.index,
            self.functions,
            self.trust_db,
            self.reads,
        )
        schedule = self._due_us, self._review_us
        self.db.execute("BEGIN IMMEDIATE")
        try:
            if apply_clock and self.clock_is_due(tx.now_us):
                self._apply_clock(tx)
            yield tx
            admission.flush(tx)
            if self.is_evicting:
                eviction.step(tx)
            may_be_evicting = self.is_evicting or tx.trust is not self.control.trust
            is_evicting = may_be_evicting and eviction.is_under_way(self.db)
            if tx.changes.ops:
                self._schedule(tx)
            self.db.execute("COMMIT")
        except BaseException:
            self._due_us, self._review_us = schedule
            self.db.rollback()
            raise
        self.control, self._checked_us, self.is_evicting = tx.control, tx.now_us, is_evicting
        trust_file.save_changes(tx)

    def clock_is_due(self, now_us: int) -> bool:
        return now_us >= self._due_us or now_us < self._checked_us - _CLOCK_JITTER_US

    def has_more_to_review(self, now_us: int) -> bool:
        """The index takes the clock in steps, each of which is sure to get further."""
        return now_us >= self._review_us

    def _apply_clock(self, tx: Transaction) -> None:
        crossed = (
            "SELECT id FROM ops WHERE id >= ?1 AND NOT held AND NOT control "
            "UNION ALL SELECT op_id FROM quarantine WHERE reason = ?2 AND op_id < ?1"
        )
        horizon = (tx.now_us + MAX_CLOCK_LEAD_US + 1).to_bytes(8)
        opset.recheck(tx, crossed, horizon, Reason.FUTURE_TIMESTAMP.value)
        self.index.apply_clock(tx, went_back=tx.now_us < self._checked_us)
        self._schedule(tx)

    def _schedule(self, tx: Transaction) -> None:
        query = "SELECT min(op_id) FROM quarantine WHERE reason = ?"
        waiting = scalar(self.db, query, (Reason.FUTURE_TIMESTAMP.value,))
        release_at = time_of(waiting) - MAX_CLOCK_LEAD_US if waiting else MAX_US
        self._review_us = self.index.due_us(tx) or MAX_US
        self._due_us = min(release_at, self._review_us)


def _check_scope(tx: Transaction) -> None:
    """A database may have been copied from a member that holds more, or less."""
    ours, was = msgspec.json.encode(tx.reads).decode(), get_meta(tx.db, "scope")
    if was != ours:
        check_within(tx.db, tx.reads, "the database")
        if was is not None:
            set_meta(tx.db, "complete_since", None)
        set_meta(tx.db, "scope", ours)


def check_within(db: sqlite3.Connection, scope: Scope, what: str) -> None:
    after = b""
    while scope is not None and (some := ops.namespaces_after(db, after)):
        if not all(not namespace or fits(scope, namespace) for _, namespace in some):
            raise refused(
                f"{what} holds namespaces outside this member's scope, which is "
                f"{', '.join(scope)}. Start it without one, and its peers supply its share; or "
                "import a bundle from `replica export --for NAME`"
            )
        after = some[-1][0]


def _load(tx: Transaction, pin: Pin) -> list[bytes]:
    trust_ids = opset.load_control(tx)
    tx.control = replace(
        tx.control, trust=Trust(tx.trust.cluster, tx.control.statements.values(), pin)
    )
    tx.control = replace(tx.control, registry=Registry(tx.control.contracts, tx.functions))
    return trust_ids


def rebuild(tx: Transaction) -> None:
    """Make everything that follows from the stored ops anew. Watchers hear nothing of it."""
    tx.db.execute("REINDEX")
    tx.index.clear(tx)
    _load(tx, tx.trust.roots.pin)
    tx.index.apply_contracts(tx)
    ops.relabel(tx.db, tx.trust)
    opset.fill_index(tx)
    new_epoch(tx.db)


def new_epoch(db: sqlite3.Connection) -> None:
    """Expire every watch cursor: this database's events no longer continue theirs."""
    set_meta(db, "epoch", os.urandom(4).hex())
