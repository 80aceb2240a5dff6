"""Backups, and checking a database against its own ops."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path

from crypto.envelope import Forged, Op, Signed, check, from_parts
from crypto.ids import to_text
from replica.memory.contracts import Functions
from replica.store import quarantine
from replica.store.database import connect, get_meta, scalar, set_meta
from replica.store.ledger import Ledger, new_epoch
from replica.store.opset import CHUNK
from replica.store.quarantine import Suspect

_NAMED_OPS = 10

_INDEXES = {
    "op-set": "SELECT ops.id, control, held, key, label FROM ops "
    "LEFT JOIN authors ON authors.id = author ORDER BY ops.id",
    "claim index": "SELECT ops.id, namespace, subject, predicate, state, value FROM claims "
    "LEFT JOIN ops USING (seq) LEFT JOIN keys ON keys.id = key ORDER BY 1",
    "key index": "SELECT namespace, subject, predicate, live, disputed, review_at FROM keys "
    "WHERE live OR disputed ORDER BY 1, 2, 3",
    "retraction index": "SELECT handle, id FROM mentions LEFT JOIN ops USING (seq) ORDER BY 1, 2",
    "decision index": "SELECT id, namespace, scope, conflict_id FROM decisions "
    "LEFT JOIN ops USING (seq) ORDER BY 1",
    "search index": "SELECT term, doc, cnt FROM temp.terms ORDER BY term",
}
_HANDLES = "SELECT handle, id FROM claim_handles JOIN ops USING (seq) ORDER BY 1, 2"


def snapshot(db: sqlite3.Connection, target: Path) -> None:
    """Copy the database as of one instant, while writes go on."""
    target.touch(0o600)
    with closing(sqlite3.connect(target, isolation_level=None)) as copy:
        db.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")
        new_epoch(copy)
        set_meta(copy, "complete_since", None)  # by the time it is restored, it will lack ops


@dataclass
class Findings:
    ops: int = 0
    damaged: dict[bytes, bytes] = field(default_factory=dict)
    """Each stored id, with the id that its content implies: either one may be what was harmed."""
    problems: list[str] = field(default_factory=list)


def examine(copy: Path, functions: Functions, now_us: int) -> Findings:
    """Admit every op of a snapshot into an empty database, and compare the two."""
    with (
        closing(connect(copy, writer=True)) as db,
        closing(connect(copy.with_name("rebuilt.db"), writer=True)) as scratch,
    ):
        found = Findings(scalar(db, "SELECT count(*) FROM ops"))
        if (verdict := scalar(db, "PRAGMA integrity_check(1)")) != "ok":
            found.problems.append(f"SQLite finds the file damaged: {verdict}")
        cluster = get_meta(db, "cluster")
        scratch.execute("PRAGMA synchronous = OFF")
        rebuilt = Ledger(scratch, cluster, lambda: now_us, functions)
        rebuilt.open()
        # Root's ops come first, so that no op has to wait in a quarantine that has a cap.
        root = scalar(db, "SELECT id FROM authors WHERE key = ?", (cluster,)) or 0
        for condition in (f"author = {root}", f"control AND author != {root}", "NOT control"):
            rows = db.execute(f"SELECT id, signature, content FROM ops WHERE {condition}")
            while chunk := rows.fetchmany(CHUNK):
                checked = [check(_as_op(*row), cluster) for row in chunk]
                for op in (forged.op for forged in checked if isinstance(forged, Forged)):
                    found.damaged[op.op_id] = from_parts(op.signature, op.content).op_id
                with rebuilt.transaction():
                    rebuilt.admit([op for op in checked if isinstance(op, Signed)], "verify")
        if found.damaged:
            named = ", ".join(map(to_text, list(found.damaged)[:_NAMED_OPS]))
            found.problems.append(f"{len(found.damaged)} ops fail their id or signature: {named}")
        else:  # damaged ops would make every index differ, and a repair rebuilds them anyway
            # The snapshot is brought to the same instant, or a lapsing claim would look like harm.
            Ledger(db, cluster, lambda: now_us, functions).open()
            found.problems += _differences(db, scratch)
    return found


def _as_op(*columns: object) -> Op:
    return Op(*(value if isinstance(value, bytes) else b"" for value in columns))


def _differences(db: sqlite3.Connection, rebuilt: sqlite3.Connection) -> Iterator[str]:
    for connection in (db, rebuilt):
        connection.execute("CREATE VIRTUAL TABLE temp.terms USING fts5vocab (main, search, row)")
    for name, query in _INDEXES.items():
        if any(a != b for a, b in zip_longest(db.execute(query), rebuilt.execute(query))):
            yield f"the {name} differs from what the ops imply"
    stored = db.execute(_HANDLES)  # may hold more: a stale handle finds nothing, and is harmless
    if not all(row in stored for row in rebuilt.execute(_HANDLES)):
        yield "the ref index differs from what the ops imply"


def repair(ledger: Ledger, damaged: list[bytes]) -> None:
    """Move damaged ops to quarantine, so that peers supply them again, and rebuild the rest."""
    db = ledger.db
    for op_id in damaged:
        row = db.execute("SELECT id, signature, content FROM ops WHERE id = ?", (op_id,)).fetchone()
        if row and isinstance(forged := check(_as_op(*row), ledger.cluster), Forged):
            db.execute("DELETE FROM ops WHERE id = ?", (op_id,))
            quarantine.unhold(db, [op_id])
            suspect = Suspect(forged.op, forged.header, forged.reason, ledger.now_us)
            quarantine.put(db, [suspect], "junk", "verify", ledger.now_us)
            ledger.changes.ops[op_id] = ledger.changes.trust_ops[op_id] = False
    db.execute("REINDEX")
    ledger.rebuild()
    new_epoch(db)
