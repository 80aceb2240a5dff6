"""`trust.db`: a second copy of the trust ops, which restoring the database leaves alone.

Without it, a backup would bring back every key that was retired or revoked after it was made.
"""

import logging
import sqlite3
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from msgspec.structs import astuple

from crypto.envelope import Op, Signed, check
from replica.errors import ReplicaError
from replica.store import admission, ops, schema
from replica.store.database import connect, select_in
from replica.store.transaction import Transaction

log = logging.getLogger(__name__)

Open = Callable[[], sqlite3.Connection]


def open_file(path: Path | None = None) -> sqlite3.Connection:
    try:
        db = connect(path, writer=True)
        schema.migrate(db, schema.TRUST_MIGRATIONS)
    except sqlite3.Error as error:
        raise ReplicaError(
            "storage",
            f"{path} can't be opened ({error}). If it is damaged, move it aside: "
            "only invitations and tokens are lost",
        ) from error
    return db


def reconcile(tx: Transaction, held: Collection[bytes]) -> None:
    """Give the file and the database each the trust ops that only the other has."""
    saved = {op_id for (op_id,) in tx.trust_file.execute("SELECT id FROM trust_ops")}
    save(tx, [op_id for op_id in held if op_id not in saved])
    query = "SELECT id, signature, content FROM trust_ops WHERE id IN (?)"
    rows = select_in(tx.trust_file, query, sorted(saved.difference(held)))
    admit_kept(tx, [Op(*row) for row in rows], "trust.db")


def admit_kept(tx: Transaction, kept: Iterable[Op], source: str) -> None:
    """An operator may have dropped a revoked op from quarantine, and it is to stay away."""
    root = tx.trust.cluster
    signed = [op for op in (check(op, root) for op in kept) if isinstance(op, Signed)]
    admission.admit(tx, [s for s in signed if s.header.author == root], source)
    counting = [s for s in signed if tx.trust.judge(s.op.op_id, s.header) is None]
    admission.admit(tx, counting, source)


def save(tx: Transaction, ids: Sequence[bytes]) -> None:
    if not ids:
        return
    rows = (astuple(op) for op_id in ids if (op := ops.get(tx.db, op_id)))
    try:
        tx.trust_file.execute("BEGIN IMMEDIATE")
        with tx.trust_file:
            tx.trust_file.executemany("INSERT OR IGNORE INTO trust_ops VALUES (?, ?, ?)", rows)
    except sqlite3.Error as error:  # the ops are committed, and the next start copies them
        log.error("could not copy a change of trust to trust.db: %s", error)
