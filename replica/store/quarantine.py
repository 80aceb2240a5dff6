"""The quarantine table: ops that don't count, or don't reach the views, and why."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Literal, NamedTuple

import msgspec

from crypto.envelope import Header, Op, Reason, Signed, read_header
from crypto.ids import split_ids
from replica import limits
from replica.store.database import get_meta, scalar, select_in, set_meta, where
from replica.store.transaction import Transaction
from sync.digest import IdTrie

Standing = Literal["junk", "evicted", "reported", "held"]
"""Never in the op-set; once in it; fetched from a peer that holds it as excluded; or in the op-set
now, and kept from the views. Only junk is ever trimmed."""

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
    received: int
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
        if reason is Reason.REVOKED_KEY:
            tx.changes.excluded[op.op_id] = True
    if not rows:
        return
    tx.db.executemany(
        "INSERT INTO quarantine VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?) "
        "ON CONFLICT (id) DO UPDATE SET count = count + 1, reason = excluded.reason",
        rows,
    )
    if standing == "junk":
        _trim(tx, added_bytes)


def _trim(tx: Transaction, added_bytes: int) -> None:
    """`junk_bytes` only grows until it passes the cap. Then the junk is counted, and cut back."""
    db = tx.db
    if (total := get_meta(db, "junk_bytes") + added_bytes) > limits.MAX_JUNK_BYTES:
        total = 0
        query = "SELECT n, size FROM quarantine WHERE standing = 'junk' ORDER BY n DESC"
        for n, size in db.execute(query).fetchall():
            if total + size > limits.MAX_JUNK_BYTES * _KEPT_BY_A_TRIM:
                _delete(tx, "standing = 'junk' AND n <= ?", n)
                break
            total += size
    set_meta(db, "junk_bytes", total)


def unhold(db: sqlite3.Connection, op_ids: Iterable[bytes]) -> None:
    query = "DELETE FROM quarantine WHERE op_id = ? AND +standing = 'held'"
    db.executemany(query, ((op_id,) for op_id in op_ids))


def _delete(tx: Transaction, condition: str, *parameters: object, for_good: bool = False) -> int:
    rows = f"FROM quarantine WHERE {condition}"  # SQLite 3.34 has no RETURNING
    if gone := tx.db.execute(f"SELECT op_id, reason {rows}", parameters).fetchall():
        tx.db.execute(f"DELETE {rows}", parameters)
        set_meta(tx.db, "unscrubbed", 1)
    excluded = [op_id for op_id, reason in gone if reason == Reason.REVOKED_KEY]
    tx.changes.excluded.update(dict.fromkeys(excluded, for_good))
    if for_good:
        tx.db.executemany("INSERT OR IGNORE INTO dropped VALUES (?)", zip(excluded))
    return len(gone)


def delete(tx: Transaction, numbers: Iterable[int], *, for_good: bool = False) -> int:
    """What is deleted `for_good` is not fetched from peers again."""
    return sum(_delete(tx, "n = ?", n, for_good=for_good) for n in numbers)


def delete_purged(tx: Transaction, ids: Sequence[bytes]) -> None:
    delete(tx, [item.n for item in having(tx.db, "op_id", ids) if item.control_kind is None])


def load_excluded(db: sqlite3.Connection) -> IdTrie:
    query = "SELECT op_id FROM quarantine WHERE reason = ? UNION ALL SELECT op_id FROM dropped"
    return IdTrie(op_id for (op_id,) in db.execute(query, (Reason.REVOKED_KEY.value,)))


def get_excluded(db: sqlite3.Connection, op_id: bytes) -> Op | None:
    query = "SELECT op_id, signature, content FROM quarantine WHERE reason = ? AND op_id = ?"
    row = db.execute(query, (Reason.REVOKED_KEY.value, op_id)).fetchone()
    return row and Op(*row)


class Reports(NamedTuple):
    """What bounds an admin's fetching of excluded ops."""

    bytes_by_source: dict[str, int]
    muted: frozenset[bytes]
    """Keys whose ops an operator dropped wholesale. Their own hosts are asked for no more."""


def reports(db: sqlite3.Connection) -> Reports:
    query = "SELECT source, sum(size) FROM quarantine WHERE standing = 'reported' GROUP BY source"
    return Reports(dict(db.execute(query)), frozenset(split_ids(get_meta(db, "muted") or b"")))


def mute(db: sqlite3.Connection, keys: Iterable[bytes]) -> None:
    set_meta(db, "muted", b"".join(sorted(reports(db).muted.union(keys))))


def count_excluded(db: sqlite3.Connection) -> list[tuple[bytes, bool, int]]:
    """Each key, whether those of its ops were ever in the op-set here, and how many they are."""
    query = "SELECT author, standing = 'evicted', count(*) FROM quarantine WHERE reason = ?"
    return db.execute(f"{query} GROUP BY 1, 2", (Reason.REVOKED_KEY.value,)).fetchall()


def undone(db: sqlite3.Connection) -> list[Item]:
    """The control ops that a revocation excludes."""
    query = f"{_SELECT_ITEMS} WHERE control_kind NOT NULL AND +reason = ?"
    return [Item(*row) for row in db.execute(query, (Reason.REVOKED_KEY.value,))]


def successions(db: sqlite3.Connection, after: bytes) -> list[Signed]:
    """At least the correctly signed statements of roots that say they replace that one."""
    query = "SELECT op_id, signature, content FROM quarantine WHERE control_kind = 'RootReplaced'"
    rows = db.execute(
        f"{query} AND +reason IN (?, ?, ?) AND instr(content, ?)", (*map(str, TRUST_REASONS), after)
    )
    return [Signed(Op(*row), header) for row in rows if (header := read_header(row[2]))]


def scan_where(db: sqlite3.Connection, condition: str, values: Sequence[object]) -> Iterator[Op]:
    query = f"SELECT op_id, signature, content FROM quarantine WHERE {condition}"
    return (Op(*row) for row in db.execute(query, values))


def having(
    db: sqlite3.Connection,
    column: Literal["op_id", "author", "control_kind", "standing"],
    values: Iterable[bytes | str],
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


def count_by_author(db: sqlite3.Connection, reason: Reason) -> dict[bytes, int]:
    query = "SELECT author, count(*) FROM quarantine WHERE reason = ? GROUP BY author"
    return dict(db.execute(query, (reason.value,)))


def scan(db: sqlite3.Connection, kind: str) -> Iterator[Op]:
    """At least the correctly signed data ops of one kind."""
    query = (
        "SELECT op_id, signature, content FROM quarantine WHERE instr(content, ?) AND reason IN "
    )
    reasons = [*TRUST_REASONS, Reason.FUTURE_TIMESTAMP]
    rows = db.execute(f"{query} (?, ?, ?, ?)", (kind.encode(), *map(str, reasons)))
    return (Op(*row) for row in rows)
