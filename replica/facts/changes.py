"""The log of values that gained or lost a live claim. Search follows it at its own pace."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from crypto.ids import from_text
from replica.errors import ReplicaError
from replica.facts.reading import Reading
from replica.facts.rows import ACTIVE, JOIN_OPS, QUALIFIED, SELECT_RECORDS, Rows
from replica.limits import MAX_TOLD
from replica.memory import contexts
from replica.memory.contexts import Context
from replica.memory.records import Claim, Key, agent_of, is_valid_at
from replica.store import ops
from replica.store.bodies import ClaimAdded, Entry, to_entry
from replica.store.database import insert_all, scalar
from replica.store.transaction import Transaction

log = logging.getLogger(__name__)

Handle = tuple[int, bytes]
"""A key's id, and the hash of one of its values. For a branch's claim, its seq, negated."""

_STEP_BYTES = 2 * 1024 * 1024
_LOOK_BACK = 20_000


class Value(NamedTuple):
    """`entry` is its newest live claim, if it has any."""

    handle: Handle
    entry: Entry | None = None
    starts_us: int | None = None
    """When the first of its claims becomes valid, unless one always is."""


def append(db: sqlite3.Connection, handles: Sequence[Handle]) -> None:
    insert_all(db, "INSERT OR FAIL INTO changes (key, value)", handles)


def span(db: sqlite3.Connection) -> tuple[int, int]:
    """The positions from which the log can be followed."""
    query = "SELECT (SELECT min(n) FROM changes), (SELECT max(n) FROM changes)"
    first, last = db.execute(query).fetchone()
    return first, last


def trim(tx: Transaction, upto: int) -> None:
    if upto > span(tx.db)[0]:
        tx.db.execute("DELETE FROM changes WHERE n < ?", (upto,))
        tx.db.execute("UPDATE changes SET key = 0, value = x'' WHERE n = ?", (upto,))


def since(db: sqlite3.Connection, after: int, most: int) -> tuple[list[Value], int]:
    """Some values that changed, as they are now, and the position after them."""
    return _values(db, "SELECT n, key, value FROM changes WHERE n > ?1", after, most)


def scan(db: sqlite3.Connection, after: int, most: int) -> tuple[list[Value], int]:
    """As `since`, but over all the claims, by seq."""
    return _values(db, "SELECT seq AS n, key, value FROM claims WHERE seq > ?1", after, most)


def now(db: sqlite3.Connection, handle: Handle) -> Value:
    source = "SELECT ?1 AS n, ?3 AS key, ?4 AS value"
    return _values(db, source, 0, 1, *handle)[0][0]


def newest_claim(db: sqlite3.Connection) -> int:
    return int(scalar(db, "SELECT max(seq) FROM claims") or 0)


def _values(
    db: sqlite3.Connection, source: str, after: int, most: int, *more: object
) -> tuple[list[Value], int]:
    newest = (
        f"SELECT max(seq) FROM claims WHERE key = c.key AND state = {ACTIVE} AND value = c.value"
    )
    found: dict[Handle, Value] = {}
    size = 0
    for n, key_id, value, *row in db.execute(
        f"SELECT n, key, value, seq, id, content FROM ({source} ORDER BY 1 LIMIT ?2) AS c "
        f"LEFT JOIN {ops.VIEW} ON seq = ({newest}) ORDER BY n",
        (after, most, *more),
    ):
        after = n
        if (handle := (key_id, value)) not in found:
            found[handle] = _value(db, handle, row)
            if (size := size + len(row[2] or b"")) > _STEP_BYTES:
                break
    return list(found.values()), after


def _value(db: sqlite3.Connection, handle: Handle, row: list[Any]) -> Value:
    try:
        return Value(handle, to_entry(*row)) if row[0] else _timed(db, handle)
    except ReplicaError as error:  # one damaged op must not stop every search
        log.error("%s", error)
        return Value(handle)


def _timed(db: sqlite3.Connection, handle: Handle) -> Value:
    newest, starts = None, []
    for row in db.execute(
        f"SELECT seq, id, content FROM claims {JOIN_OPS} "
        f"WHERE key = ? AND state = {QUALIFIED} AND value = ? ORDER BY seq",
        handle,
    ):
        if isinstance(body := (newest := to_entry(*row)).body, ClaimAdded):
            starts.append(body.valid_from)
    return Value(
        handle, newest, None if None in starts else min(filter(None, starts), default=None)
    )


def claim_of(reading: Reading, handle: Handle, context: Context | None = None) -> Claim | None:
    """The newest claim of a value that holds now."""
    valid = claims_of(reading, handle)
    return next((c for c in valid if contexts.overlap(c.context, context or {})), None)


def claims_of(reading: Reading, handle: Handle) -> Iterator[Claim]:
    rows = reading.rows
    if handle[0] < 0:  # a branch's claim stands for itself, by its seq
        own = rows.by_seq([-handle[0]], Claim).values()
        return (c for c in own if is_valid_at(c, reading.valid_at) and not reading.is_retracted(c))
    found: Iterable[tuple[int]] = rows.db.execute(
        f"SELECT seq FROM claims {JOIN_OPS} WHERE key = ? AND value = ? "
        f"AND state IN ({ACTIVE}, {QUALIFIED}) ORDER BY op.id DESC",
        handle,
    )
    claims = (rows.by_seq([seq], Claim)[seq] for (seq,) in found)
    return (c for c in claims if is_valid_at(c, reading.valid_at) and not rows.is_withdrawn(c))


def values_of(rows: Rows, key: Key, most: int) -> list[Handle]:
    query = f"SELECT DISTINCT key, value FROM claims WHERE key = ? AND state >= {ACTIVE} LIMIT ?"
    return rows.db.execute(query, (rows.key_id(key), most)).fetchall()


def handle_of(db: sqlite3.Connection, claim: Claim) -> Handle:
    query = f"SELECT key, value FROM claims {JOIN_OPS} WHERE op.id = ?"
    found: Handle | None = db.execute(query, (from_text(claim.claim_id),)).fetchone()
    return found or (-seq_of(db, claim), b"")


def seq_of(db: sqlite3.Connection, claim: Claim) -> int:
    query = f"SELECT seq FROM {ops.VIEW} WHERE id = ?"
    return int(scalar(db, query, (from_text(claim.claim_id),)))


def written_since(reading: Reading, seq: int, author: str, agent: str) -> list[Claim]:
    """By one agent of one member, among the latest claims."""
    after = max(seq, newest_claim(reading.db) - _LOOK_BACK)
    fits = "seq > ? AND author = ? AND instr(content, ?)"
    query = f"{SELECT_RECORDS} claims {JOIN_OPS} WHERE {fits} ORDER BY seq DESC LIMIT {MAX_TOLD}"
    found = reading.rows.records(reading.db.execute(query, (after, author, agent.encode())), Claim)
    added = (c for c in reading.rows.added() if c.author == author and seq_of(reading.db, c) > seq)
    return [claim for claim in (*reversed(found.values()), *added) if agent_of(claim) == agent]


def same_value(reading: Reading, claim: Claim) -> Iterator[Claim]:
    """Its value's claims in its context, the newest first. A key's other values are not read."""
    found = claims_of(reading, handle_of(reading.db, claim))
    return (other for other in found if other.context == claim.context)
