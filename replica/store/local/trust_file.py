"""`trust.db`: the pinned root, and a second copy of trust ops and erasures. A restore leaves it.

Without it, a backup would bring back whatever was retired, revoked or erased after it was made.
"""

import logging
import sqlite3
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import closing
from pathlib import Path

from msgspec.structs import astuple

from crypto.envelope import Op, Signed, check
from crypto.trust import Pin, follow_handovers
from replica.errors import ReplicaError
from replica.problems import Code
from replica.store import admission, ops, schema
from replica.store.database import connect, get_meta, scalar, select_in, set_meta
from replica.store.local import log as local_log
from replica.store.transaction import Transaction
from replica.times import MAX_US

log = logging.getLogger(__name__)

Open = Callable[[], sqlite3.Connection]

_OLD = "trust.db was put back from an older copy"
_LOST = (
    "trust.db was lost. Trust and the pinned root were rebuilt from the ops, but this host's "
    "tokens and invitations are gone, and it will not retire the ephemeral members that it let in"
)


def open_file(path: Path | None = None) -> sqlite3.Connection:
    try:
        db = connect(path, writer=True)
        schema.migrate(db, schema.TRUST_MIGRATIONS)
    except sqlite3.Error as error:
        raise ReplicaError(
            "storage",
            f"{path} can't be opened ({error}). If it is damaged, move it aside: "
            "invitations and tokens are lost, and the rest is rebuilt from the ops",
        ) from error
    return db


def reconcile(tx: Transaction, held: Collection[bytes]) -> None:
    """Give the file and the database each the trust ops that only the other has."""
    saved = {op_id for (op_id,) in tx.trust_file.execute("SELECT id FROM trust_ops")}
    held = [*held, *tx.trust.erasures]
    _save(tx, [op_id for op_id in held if op_id not in saved])
    query = "SELECT id, signature, content FROM trust_ops WHERE id IN (?)"
    rows = select_in(tx.trust_file, query, sorted(saved.difference(held)))
    kept, cluster, was = [Op(*row) for row in rows], tx.trust.cluster, tx.trust.roots.pin
    is_new = not (saved or scalar(tx.trust_file, "SELECT 1 FROM pins"))
    if saved and not held:
        set_meta(tx.db, "was_lost", 1)
    _make_up_for_a_loss(tx, is_new=is_new)
    pin = pinned(tx.trust_file, cluster)
    # A handover that was committed may not have reached the file.
    followed = follow_handovers(cluster, pin, tx.trust.roots.successions)
    for key in tx.trust.roots.line if followed != pin else ():
        if key in {*followed.spent, followed.key} - {*pin.spent, pin.key}:
            add_pin(tx.trust_file, key, _pinned_at(tx, key), handed_over=True)
    if (pin := followed) != was:
        admission.repin(tx, pin, _signed(cluster, kept), "trust.db")
    admit_kept(tx, kept, "trust.db")


def _make_up_for_a_loss(tx: Transaction, *, is_new: bool) -> None:
    """Where the file was lost or is an old copy, the database knows the root, and no more."""
    root, is_old = tx.trust.roots.pin.key, local_log.is_older_than_database(tx)
    if is_new or (is_old and root != pinned(tx.trust_file, tx.trust.cluster).key):
        add_pin(tx.trust_file, root, _pinned_at(tx, root))
    if is_old:
        local_log.record(tx, "notice", Code.PUT_BACK, _OLD, after=get_meta(tx.db, "last_mark"))
    elif not local_log.latest(tx.trust_file):
        local_log.record(tx, "began", "", "")
        if is_new and local_log.database_knows_of_acts(tx):
            local_log.record(tx, "notice", Code.TRUST_FILE_LOST, _LOST)


def _pinned_at(tx: Transaction, root: bytes) -> int:
    """When its statement came. A pin by hand may have followed later, but no handover."""
    statements = [said.op_id for said in tx.trust.roots.successions if said.author == root]
    return min(ops.received(tx.db, statements).values(), default=tx.now_us)


def knows_pin_before(db: sqlite3.Connection, cluster: bytes, before_us: int) -> bool:
    """A home that joined, or lost this file, under a later root can't tell which came before."""
    first = db.execute("SELECT key, at FROM pins ORDER BY n").fetchone()
    return first is None or first[0] == cluster or first[1] < before_us


def pinned(db: sqlite3.Connection, cluster: bytes, before_us: int = MAX_US) -> Pin:
    pin, query = Pin(cluster), "SELECT key, handed_over FROM pins WHERE at < ? ORDER BY n"
    for key, handed_over in db.execute(query, (before_us,)):
        pin = pin if key == pin.key else pin.moved_to(key, handed_over=handed_over)
    return pin


def add_pin(db: sqlite3.Connection, key: bytes, at_us: int, handed_over: bool = False) -> None:
    db.execute("INSERT INTO pins VALUES (NULL, ?, ?, ?)", (key, at_us, handed_over))


def pin_new_home(path: Path, root: bytes, now_us: int) -> None:
    """Even the first root is recorded, so that a backup's pin can't stand in for it."""
    with closing(open_file(path)) as db:
        add_pin(db, root, now_us)


def replaced_roots(path: Path, cluster: bytes) -> frozenset[bytes]:
    if not path.exists():
        return frozenset()
    with closing(open_file(path)) as db:
        return (pin := pinned(db, cluster)).former - {pin.key}


def _save_pins(tx: Transaction) -> None:
    try:
        for key, handed_over in tx.changes.pins:
            add_pin(tx.trust_file, key, tx.now_us, handed_over)
    except sqlite3.Error as error:  # the next start follows the same handover
        log.error("could not record a new root in trust.db: %s", error)


def _signed(cluster: bytes, kept: Iterable[Op]) -> list[Signed]:
    return [op for op in (check(op, cluster) for op in kept) if isinstance(op, Signed)]


def admit_kept(tx: Transaction, kept: Iterable[Op], source: str) -> None:
    """An operator may have dropped a revoked op from quarantine, and it is to stay away."""
    left = _signed(tx.trust.cluster, kept)
    for depth in (1, None):  # the pinned root first, which says who came before it
        roots = tx.trust.roots.line[::-1][:depth]
        _admit_if_counting(tx, [s for s in left if s.header.author in roots], source)
        left = [s for s in left if s.header.author not in roots]
    _admit_if_counting(tx, left, source)


def _admit_if_counting(tx: Transaction, signed: list[Signed], source: str) -> None:
    admission.admit(tx, [s for s in signed if tx.trust.judge(s.op.op_id, s.header) is None], source)


def save_changes(tx: Transaction) -> None:
    erasures = filter(tx.changes.ops.get, tx.trust.erasures)
    _save(tx, [*filter(tx.changes.trust_ops.get, tx.changes.trust_ops), *erasures])
    _save_pins(tx)


def _save(tx: Transaction, ids: Sequence[bytes]) -> None:
    if not ids:
        return
    rows = (astuple(op) for op_id in ids if (op := ops.get(tx.db, op_id)))
    try:
        tx.trust_file.execute("BEGIN IMMEDIATE")
        with tx.trust_file:
            tx.trust_file.executemany("INSERT OR IGNORE INTO trust_ops VALUES (?, ?, ?)", rows)
    except sqlite3.Error as error:  # the ops are committed, and the next start copies them
        log.error("could not copy a change of trust to trust.db: %s", error)
