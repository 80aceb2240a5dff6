"""The log that watchers follow. It holds ids and namespaces, and no other content."""

import sqlite3
from collections import Counter
from collections.abc import AsyncGenerator, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from msgspec.structs import replace

from crypto.ids import to_text
from crypto.patterns import fits
from replica.api.reads import STALE_EVENTS, Event, EventType, WatchQuery
from replica.errors import ReplicaError, invalid
from replica.facts.reading import Reading
from replica.facts.rows import ANY_KEY, JOIN_OPS
from replica.limits import MAX_EVENTS, MAX_WATCHERS
from replica.memory.records import Claim, Key, Retraction
from replica.node.node import Node
from replica.store import ops
from replica.store.database import get_meta, insert_all, scalar, sweep
from replica.store.transaction import Snapshot

_TYPES: tuple[EventType, ...] = get_args(EventType)
"""Rows store positions in this list, so it is only ever appended to."""
_CODES = {name: code for code, name in enumerate(_TYPES)}
_ABOUT_THEIR_OP: tuple[EventType, ...] = ("claim", "retraction", *STALE_EVENTS)
_TRIM_EVERY = 1024
_PAGE = 64
_KEPT_FOR_THE_SOCKET = 32
_HEARTBEAT_S = 15.0
_GONE = f"NOT EXISTS (SELECT 1 FROM {ops.VIEW} WHERE id = op_id)"
_IS_NAMELESS = "substr(events.namespace, 1, 1) IN ('', char(10))"

Patterns = Collection[str]


class Note(NamedTuple):
    type: EventType
    namespace: str
    key_id: int | None
    op_id: bytes | None


def append(db: sqlite3.Connection, notes: Sequence[Note]) -> None:
    if not notes:
        return
    rows = [(_CODES[note[0]], *note[1:]) for note in notes]
    insert_all(db, "INSERT OR FAIL INTO events (type, namespace, key, op_id)", rows)
    if (newest := _newest(db)) % _TRIM_EVERY < len(notes):
        db.execute("DELETE FROM events WHERE n <= ?", (newest - MAX_EVENTS,))


def forget_purged(db: sqlite3.Connection, watched: Patterns) -> Iterator[None]:
    """An emptied namespace's name goes too. The tokens' patterns that it fitted stand in."""
    some, added = (
        "n BETWEEN ?1 AND ?2",
        f"type IN {tuple(_CODES[name] for name in _ABOUT_THEIR_OP)}",
    )
    in_use = f"EXISTS (SELECT 1 FROM keys WHERE {ANY_KEY} AND keys.namespace = events.namespace)"
    emptied = f"{some} AND key IS NULL AND NOT {_IS_NAMELESS} AND NOT {in_use} AND {_GONE}"
    for bounds in sweep(db, "events", "n"):
        for statement in (
            # The newest row stays, so that numbers are never used twice.
            f"DELETE FROM events WHERE {some} AND {added} AND n < {_newest(db)} AND {_GONE}",
            f"UPDATE events SET key = NULL WHERE {some} AND key NOT IN (SELECT id FROM keys)",
        ):
            db.execute(statement, bounds)
        for n, name in db.execute(
            f"SELECT n, namespace FROM events WHERE {emptied}", bounds
        ).fetchall():
            left = "".join(f"\n{pattern}" for pattern in sorted(watched) if fits([pattern], name))
            db.execute("UPDATE events SET namespace = ? WHERE n = ?", (left, n))
        yield


def _newest(db: sqlite3.Connection) -> int:
    return int(scalar(db, "SELECT max(n) FROM events") or 0)


def head(snapshot: Snapshot) -> str:
    return f"{get_meta(snapshot.db, 'epoch')}-{_newest(snapshot.db)}"


def _read(snapshot: Snapshot, cursor: str, query: WatchQuery) -> tuple[list[Event], str, bool]:
    """Some events after a cursor, the cursor after them, and whether there may be more."""
    db, reading = snapshot.db, Reading(snapshot)
    epoch, newest = get_meta(db, "epoch"), _newest(db)
    theirs, _, number = cursor.partition("-")
    if cursor == "start":
        after = max(0, newest - MAX_EVENTS)
    elif not (number.isascii() and number.isdigit() and len(number) < 19):
        raise invalid("`cursor` is not one that a watch gave out")
    elif theirs != epoch or not newest - MAX_EVENTS <= (after := int(number)) <= newest:
        raise ReplicaError(
            "cursor_expired",
            f"events were missed: only the last {MAX_EVENTS:,} of this database are kept. "
            "Read the view again, and watch without a cursor",
        )
    found = db.execute(
        "SELECT n, type, events.namespace, op_id, subject, predicate "
        "FROM events LEFT JOIN keys ON keys.id = key "
        "WHERE n > ?1 AND (?2 IS NULL OR events.namespace = ?2 "
        # Erasure took these withdrawals' namespace, so they may concern any watcher.
        f"OR ({_IS_NAMELESS} AND type IN (?4, ?5))) ORDER BY n LIMIT ?3",
        (after, query.namespace, _PAGE, _CODES["claim_withdrawn"], _CODES["retraction_withdrawn"]),
    ).fetchall()
    events = []
    for n, code, space, op_id, subject, predicate in found:
        name, *patterns = space.split("\n")
        is_ours = (
            fits(query.within, name) if name else not {*patterns}.isdisjoint(query.within or ())
        )
        if query.within and not is_ours:
            continue
        key = None if subject is None else Key(name, subject, predicate)
        event = Event(f"{epoch}-{n}", _TYPES[code], name, key, op_id and to_text(op_id))
        events.append(_with_details(reading, event, op_id))
    more = len(found) == _PAGE
    return events, f"{epoch}-{found[-1][0] if more else newest}", more


def _with_details(reading: Reading, event: Event, op_id: bytes) -> Event:
    rows = reading.rows
    if event.type == "retraction":
        return replace(event, retraction=next(iter(rows.by_id([op_id], Retraction)), None))
    if event.type == "conflict_opened":
        if op_id:  # the link that made it
            query = f"SELECT seq FROM links {JOIN_OPS} WHERE op.id = ?"
            found = reading.disputes_by(seq for (seq,) in rows.db.execute(query, (op_id,)))
        else:
            found = [*reading.state(event.key).conflicts] if event.key else []
        return replace(event, conflict=next(iter(found), None))
    if event.type in ("claim", *STALE_EVENTS):
        claims = rows.by_id([op_id], Claim)
        return replace(event, claim=next(iter(claims), None), stale=reading.stale(claims))
    return event


@dataclass
class Watchers:
    node: Node
    connected: int = 0
    _by_token: Counter[str] = field(default_factory=Counter)

    @contextmanager
    def seat(self, token: str) -> Iterator[None]:
        """A token gets at most half of what is free, and some places are kept for the socket."""
        if self._by_token[token] >= MAX_WATCHERS - _KEPT_FOR_THE_SOCKET - self.connected:
            raise ReplicaError("busy", "this token has its share of the watchers")
        self._by_token[token] += 1
        try:
            yield
        finally:
            self._by_token -= Counter([token])

    async def watch(self, query: WatchQuery) -> AsyncGenerator[tuple[list[Event], str], None]:
        """Pages of events, each with the cursor after it. The first comes at once.

        A watcher reads from the stored log at its own pace, so a stalled one holds nothing up.
        """
        node = self.node
        if self.connected >= MAX_WATCHERS:
            raise ReplicaError("busy", f"{MAX_WATCHERS} watchers are already connected")
        self.connected += 1
        try:
            if not (cursor := query.cursor):
                yield [], (cursor := await node.store.read(head))
            while not node.closing:
                seen = node.changed.count
                found, cursor, more = await node.store.read(_read, cursor, query)
                yield found, cursor
                if not more:
                    await node.changed.wait(_HEARTBEAT_S, since=seen)
        finally:
            self.connected -= 1
