"""The quarantine table: ops that don't count, or don't reach the views, and why."""

import sqlite3
from collections.abc import Iterable
from hashlib import sha256
from typing import Literal, NamedTuple

import msgspec

from crypto.envelope import Header, Op, Reason
from replica import limits
from replica.store.database import get_meta, set_meta

Standing = Literal["junk", "evicted", "held"]
"""Never in the op-set; once in it; or in it now, and kept from the views. Only junk is capped."""

TRUST_REASONS = (Reason.UNKNOWN_KEY, Reason.NOT_PERMITTED, Reason.REVOKED_KEY)
"""The reasons of ops that are correctly signed, and that a change of trust could let in."""

_ROW_OVERHEAD_BYTES = 384
_KEPT_BY_A_TRIM = 0.9


class Suspect(NamedTuple):
    op: Op
    header: Header | None
    reason: Reason
    received_us: int


def item_id(op: Op) -> bytes:
    return sha256(msgspec.msgpack.encode([op.op_id, op.signature, op.content])).digest()


def put(
    db: sqlite3.Connection,
    suspects: Iterable[Suspect],
    standing: Standing,
    source: str,
    now_us: int,
) -> None:
    rows = [
        (
            item_id(op),
            op.op_id,
            header and header.author,
            header.kind if header and header.namespace is None else None,
            reason.value,
            standing,
            source,
            now_us,
            received_us,
            len(op.op_id) + len(op.signature) + len(op.content) + _ROW_OVERHEAD_BYTES,
            op.signature,
            op.content,
        )
        for op, header, reason, received_us in suspects
    ]
    if not rows:
        return
    db.executemany(
        "INSERT INTO quarantine VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?) "
        "ON CONFLICT (id) DO UPDATE SET count = count + 1, reason = excluded.reason",
        rows,
    )
    if standing == "junk":
        _trim(db, sum(row[9] for row in rows))


def _trim(db: sqlite3.Connection, added_bytes: int) -> None:
    """`junk_bytes` only grows until it passes the cap. Then the junk is counted, and cut back."""
    if (total := get_meta(db, "junk_bytes") + added_bytes) > limits.MAX_JUNK_BYTES:
        total = 0
        query = "SELECT n, size FROM quarantine WHERE standing = 'junk' ORDER BY n DESC"
        for n, size in db.execute(query).fetchall():
            if total + size > limits.MAX_JUNK_BYTES * _KEPT_BY_A_TRIM:
                db.execute("DELETE FROM quarantine WHERE standing = 'junk' AND n <= ?", (n,))
                break
            total += size
    set_meta(db, "junk_bytes", total)


def unhold(db: sqlite3.Connection, op_ids: Iterable[bytes]) -> None:
    query = "DELETE FROM quarantine WHERE op_id = ? AND +standing = 'held'"
    db.executemany(query, ((op_id,) for op_id in op_ids))
