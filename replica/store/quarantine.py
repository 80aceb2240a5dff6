"""The quarantine table: ops that don't count, or don't reach the views, and why."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Literal, NamedTuple

import msgspec

from crypto.envelope import Header, Op, Reason
from replica import limits
from replica.store.database import get_meta, scalar, select_in, set_meta, where
from replica.store.transaction import Transaction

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


class Item(NamedTuple):
    """A row, without its op. `control_kind` is None for a data op."""

    n: int
    id: bytes
    op_id: bytes
    author: bytes | None
    control_kind: str | None
    reason: str
    standing: Standing
    source: str
    first_seen: int
    sightings: int


_SELECT_ITEMS = f"SELECT {', '.join(Item._fields[:-1])}, count FROM quarantine"


def item_id(op: Op) -> bytes:
    return sha256(msgspec.msgpack.encode([op.op_id, op.signature, op.content])).digest()


def put(tx: Transaction, suspects: Iterable[Suspect], standing: Standing, source: str) -> None:
    rows, added_bytes = [], 0
    for op, header, reason, received_us in suspects:
        kind = header.kind if header and header.namespace is None else None
        about = item_id(op), op.op_id, header and header.author, kind, reason.value, standing
        size = len(op.op_id) + len(op.signature) + len(op.content) + _ROW_OVERHEAD_BYTES
        rows.append((*about, source, tx.now_us, received_us, size, op.signature, op.content))
        added_bytes += size
    if not rows:
        return
    tx.db.executemany(
        "INSERT INTO quarantine VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?) "
        "ON CONFLICT (id) DO UPDATE SET count = count + 1, reason = excluded.reason",
        rows,
    )
    if standing == "junk":
        _trim(tx.db, added_bytes)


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


def delete(db: sqlite3.Connection, numbers: Iterable[int]) -> int:
    return db.executemany("DELETE FROM quarantine WHERE n = ?", zip(numbers)).rowcount


def delete_junk(db: sqlite3.Connection) -> int:
    return db.execute("DELETE FROM quarantine WHERE standing = 'junk'").rowcount


def having(
    db: sqlite3.Connection, column: Literal["op_id", "author"], values: Iterable[bytes]
) -> list[Item]:
    return [Item(*row) for row in select_in(db, f"{_SELECT_ITEMS} WHERE {column} IN (?)", values)]


def between(db: sqlite3.Connection, low: bytes, high: bytes) -> Iterator[Item]:
    """Those whose own id, or whose op's id, is in a range."""
    query = f"{_SELECT_ITEMS} WHERE id BETWEEN ?1 AND ?2 OR op_id BETWEEN ?1 AND ?2"
    return (Item(*row) for row in db.execute(query, (low, high)))


def ops_of(db: sqlite3.Connection, items: Iterable[Item]) -> list[Op]:
    query = "SELECT op_id, signature, content FROM quarantine WHERE n IN (?)"
    return [Op(*row) for row in select_in(db, query, (item.n for item in items))]


def page(
    db: sqlite3.Connection, reason: str | None, authors: Sequence[bytes], after: int, limit: int
) -> tuple[list[Item], int]:
    """Oldest first, and how many fit the filters in all."""
    condition, values = where(reason=reason)
    if authors:
        condition += f" AND author IN ({', '.join('?' * len(authors))})"
        values += authors
    query = f"{_SELECT_ITEMS} WHERE {condition} AND n > ? ORDER BY n LIMIT ?"
    items = [Item(*row) for row in db.execute(query, (*values, after, limit))]
    return items, scalar(db, f"SELECT count(*) FROM quarantine WHERE {condition}", values)


def count_by_author(
    db: sqlite3.Connection, reason: Reason, kinds: Sequence[str] = ()
) -> dict[bytes, int]:
    """With `kinds`, only control ops of those."""
    of_kinds = f"control_kind IN ({', '.join('?' * len(kinds))}) AND +" if kinds else ""
    query = f"SELECT author, count(*) FROM quarantine WHERE {of_kinds}reason = ? GROUP BY author"
    return dict(db.execute(query, (*kinds, reason.value)))
