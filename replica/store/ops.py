"""The tables of ops and of their authors."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

from crypto.envelope import Op, Reason, Signed, read_header
from crypto.ids import ID_BYTES, prefix_range, to_text
from crypto.trust import Trust
from replica.errors import invalid
from replica.store.database import chunks, insert_all, scalar, select_in
from replica.store.quarantine import Suspect
from sync.digest import IdTrie

CHUNK = 2000

VIEW = (
    "(SELECT seq, id, content, NOT held AND NOT control AS shown, "
    "(SELECT label FROM authors WHERE authors.id = author) AS author FROM ops) AS op"
)
"""What an index may join. An op is `shown` if it is a data op that reaches the views."""

LISTING = (
    "SELECT ops.id, control, held, key, label FROM ops "
    "LEFT JOIN authors ON authors.id = author ORDER BY ops.id"
)
"""Equal in any two databases that admitted the same ops."""

_BY = "author = (SELECT id FROM authors WHERE key = ?)"
_CHUNK_BYTES = 4 * 1024 * 1024
_LOAD_CHUNK = 16384
_HEAD_BYTES = 1024
_FEW, _SMALL = 32, 2048

_SELECT_STORED = "SELECT seq, id, signature, content, held, received FROM ops"


class Stored(NamedTuple):
    seq: int
    signed: Signed
    held: bool
    received_us: int

    def suspect(self, reason: Reason) -> Suspect:
        return Suspect(self.signed.op, self.signed.header, reason, self.received_us)


def _stored(rows: Sequence[tuple[int, bytes, bytes, bytes, int, int]]) -> list[Stored]:
    # An op without a header was damaged on disk. `verify` reports and repairs those.
    return [
        Stored(seq, Signed(Op(op_id, signature, content), header), bool(held), at)
        for seq, op_id, signature, content, held, at in rows
        if (header := read_header(content))
    ]


def scan(db: sqlite3.Connection, condition: str, *parameters: object) -> Iterator[list[Stored]]:
    """The ops that meet a condition, in chunks. The table may be changed between chunks."""
    query, after = f"{_SELECT_STORED} WHERE {condition} AND seq > ? ORDER BY seq LIMIT {CHUNK}", 0
    while rows := _some(db.execute(query, (*parameters, after))):
        after = rows[-1][0]
        yield _stored(rows)


def _some(cursor: sqlite3.Cursor) -> list[Any]:
    rows, size = [], 0
    with closing(cursor):
        for row in cursor:
            rows.append(row)
            if (size := size + len(row[3])) > _CHUNK_BYTES:
                break
    return rows


def scan_ids(db: sqlite3.Connection, ids: Sequence[bytes]) -> Iterator[list[Stored]]:
    """As `by_id`, in chunks of bounded size."""
    chunk, size = [], 0
    for op_id, length in select_in(db, "SELECT id, length(content) FROM ops WHERE id IN (?)", ids):
        chunk.append(op_id)
        if (size := size + length) > _CHUNK_BYTES:
            yield by_id(db, chunk)
            chunk, size = [], 0
    yield by_id(db, chunk)


def received(db: sqlite3.Connection, ids: Iterable[bytes]) -> dict[bytes, int]:
    return dict(select_in(db, "SELECT id, received FROM ops WHERE id IN (?)", ids))


def by_id(db: sqlite3.Connection, ids: Sequence[bytes]) -> list[Stored]:
    return _stored(select_in(db, f"{_SELECT_STORED} WHERE id IN (?)", ids))


def newest_by(
    db: sqlite3.Connection, key: bytes, below: int, most: int
) -> tuple[list[int], list[Stored]]:
    """The seqs of a key's last ops before `below`, in order, and those ops if undamaged."""
    query = f"{_SELECT_STORED} WHERE {_BY} AND seq < ? ORDER BY seq DESC LIMIT ?"
    rows = _some(db.execute(query, (key, below, most)))[::-1]
    return [row[0] for row in rows], _stored(rows)


def authored(db: sqlite3.Connection, key: bytes) -> dict[bytes, int]:
    """When each op of a key was received here, in the order of their ids."""
    return dict(sorted(db.execute(f"SELECT id, received FROM ops WHERE {_BY}", (key,))))


def received_in(db: sqlite3.Connection, key: bytes, from_us: int, until_us: int) -> list[bytes]:
    """The ids of a key's ops that arrived in a period, in no order."""
    query = f"SELECT id FROM ops WHERE {_BY} AND received >= ? AND received < ?"
    return [op_id for (op_id,) in db.execute(query, (key, from_us, until_us))]


def present(db: sqlite3.Connection, ids: Iterable[bytes]) -> set[bytes]:
    return {op_id for (op_id,) in select_in(db, "SELECT id FROM ops WHERE id IN (?)", ids)}


def get(db: sqlite3.Connection, op_id: bytes) -> Op | None:
    row = db.execute("SELECT id, signature, content FROM ops WHERE id = ?", (op_id,)).fetchone()
    return row and _as_op(*row)


def get_each(db: sqlite3.Connection, ids: Sequence[bytes]) -> Iterator[Op | None]:
    """In order, and only a little further than the caller reads."""
    small = f"SELECT id, signature, content FROM ops WHERE id IN (?) AND length(content) < {_SMALL}"
    for some in chunks(ids, _FEW):
        found = {row[0]: _as_op(*row) for row in select_in(db, small, some)}
        yield from (found.get(op_id) or get(db, op_id) for op_id in some)


def between(db: sqlite3.Connection, low: bytes, high: bytes | None = None) -> Iterator[Op]:
    query = "SELECT id, signature, content FROM ops WHERE id BETWEEN ? AND ? ORDER BY id"
    return (Op(*row) for row in db.execute(query, (low, high or b"\xff" * ID_BYTES)))


def by_rank(db: sqlite3.Connection, roots: Sequence[bytes]) -> Iterator[Op]:
    """Roots', the last first; admins'; and members'. So each comes after the ops that it needs."""
    ids = [scalar(db, "SELECT id FROM authors WHERE key = ?", (key,)) or 0 for key in roots[::-1]]
    others = f"control AND author NOT IN ({','.join(map(str, ids))})"
    for condition in (*(f"author = {root}" for root in dict.fromkeys(ids)), others, "NOT control"):
        rows = db.execute(f"SELECT id, signature, content FROM ops WHERE {condition}")
        yield from (_as_op(*row) for row in rows)


def _as_op(*columns: Any) -> Op:
    if type(columns[0]) is type(columns[1]) is type(columns[2]) is bytes:
        return Op(*columns)
    return Op(*(value if isinstance(value, bytes) else b"" for value in columns))


def load_ids(db: sqlite3.Connection) -> IdTrie:
    trie, after = IdTrie(), b""
    some = f"SELECT id FROM ops WHERE id > ? ORDER BY id LIMIT {_LOAD_CHUNK}"
    # As one value for each chunk, which is many times quicker than a row for each id.
    query = f"SELECT count(*), CAST(group_concat(id, '') AS BLOB) FROM ({some})"
    while (found := db.execute(query, (after,)).fetchone())[0]:
        count, packed = found
        if len(packed or b"") == count * ID_BYTES:
            ids, after = [packed], packed[-ID_BYTES:]
        else:  # SQLite does not promise to go on past a zero byte
            ids = [op_id for (op_id,) in db.execute(some, (after,))]
            after = ids[-1]
        trie.add_sorted(ids)
    return trie


def namespaces_after(db: sqlite3.Connection, after: bytes) -> list[tuple[bytes, str | None]]:
    """The next ids in order, each with its namespace. One that is damaged gets an empty one."""
    query = (
        f"SELECT id, substr(content, 1, {_HEAD_BYTES}) FROM ops WHERE id > ? ORDER BY id LIMIT ?"
    )
    found = []
    for op_id, head in db.execute(query, (after, CHUNK)).fetchall():
        header = read_header(head) or ((op := get(db, op_id)) and read_header(op.content))
        found.append((op_id, header.namespace if header else ""))
    return found


def id_range(text: str, field: str) -> tuple[bytes, bytes]:
    try:
        return prefix_range(text.strip().lower())
    except ValueError as error:
        raise invalid(f"`{field}` is not an id: {error}") from None


def insert(db: sqlite3.Connection, ops: Sequence[Stored], trust: Trust) -> None:
    authors, rows = dict[bytes, int](), []
    for seq, signed, held, at in ops:
        op, key, control = signed.op, signed.header.author, signed.header.namespace is None
        author = authors.get(key) or authors.setdefault(key, _author_id(db, key, trust))
        rows.append((seq, op.op_id, author, +control, +held, at, op.signature, op.content))
    insert_all(db, "INSERT OR FAIL INTO ops", rows)


def _author_id(db: sqlite3.Connection, key: bytes, trust: Trust) -> int:
    found = scalar(db, "SELECT id FROM authors WHERE key = ?", (key,))
    row = key, trust.label(key) or to_text(key)
    return found or db.execute("INSERT INTO authors VALUES (NULL, ?, ?)", row).lastrowid or 0


def relabel(db: sqlite3.Connection, trust: Trust) -> None:
    for author, key, was in db.execute("SELECT id, key, label FROM authors").fetchall():
        if (label := trust.label(key) or to_text(key)) != was:
            db.execute("UPDATE authors SET label = ? WHERE id = ?", (label, author))


def newest(db: sqlite3.Connection) -> int:
    return int(scalar(db, "SELECT max(seq) FROM ops") or 0)


def id_at(db: sqlite3.Connection, seq: int) -> bytes | None:
    found: bytes | None = scalar(db, "SELECT id FROM ops WHERE seq = ?", (seq,))
    return found


def newest_id(db: sqlite3.Connection) -> bytes | None:
    found: bytes | None = scalar(db, "SELECT id FROM ops ORDER BY seq DESC LIMIT 1")
    return found


def control_ops(db: sqlite3.Connection, since_us: int) -> list[tuple[int, bytes]]:
    """When each was received, with its id."""
    query = "SELECT received, id FROM ops WHERE control AND received >= ?"
    return db.execute(query, (since_us,)).fetchall()


def last_received(db: sqlite3.Connection) -> int | None:
    found: int | None = scalar(db, "SELECT received FROM ops ORDER BY seq DESC LIMIT 1")
    return found
