"""Watchers, who follow the log of events."""

from collections import Counter
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from msgspec.structs import replace

from crypto.ids import to_text
from crypto.patterns import fits
from replica.api.reads import STALE_EVENTS, Event, WatchQuery
from replica.errors import ReplicaError, invalid
from replica.facts.branches.doubts import Doubts
from replica.facts.branches.reading import reading_in
from replica.facts.events import CODES, IS_NAMELESS, TYPES, head, newest_event
from replica.facts.reading import Reading
from replica.facts.rows import JOIN_OPS
from replica.limits import MAX_EVENTS, MAX_WATCHERS
from replica.memory.records import Claim, Key, Retraction
from replica.node.node import Node
from replica.store.database import get_meta
from replica.store.transaction import Snapshot

_PAGE = 64
_KEPT_FOR_THE_SOCKET = 32
_HEARTBEAT_S = 15.0


def _read(
    snapshot: Snapshot, cursor: str, query: WatchQuery, doubts: Doubts | None
) -> tuple[list[Event], str, bool]:
    """Some events after a cursor, the cursor after them, and whether there may be more."""
    db, reading = snapshot.db, reading_in(snapshot, query.branch)
    epoch, newest = get_meta(db, "epoch"), newest_event(db)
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
        "WHERE n > ?1 AND (branch IS NULL OR branch = ?6) AND (?2 IS NULL OR events.namespace = ?2 "
        # Erasure took these withdrawals' namespace, so they may concern any watcher.
        f"OR ({IS_NAMELESS} AND type IN (?4, ?5))) ORDER BY n LIMIT ?3",
        (
            after,
            query.namespace,
            _PAGE,
            CODES["claim_withdrawn"],
            CODES["retraction_withdrawn"],
            query.branch,
        ),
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
        event = Event(f"{epoch}-{n}", TYPES[code], name, key, op_id and to_text(op_id))
        events.append(_with_details(reading, event, op_id))
    more = len(found) == _PAGE
    cursor = f"{epoch}-{found[-1][0] if more else newest}"
    return doubts.follow(snapshot, events, cursor) if doubts else events, cursor, more


def _start(snapshot: Snapshot, query: WatchQuery) -> tuple[str, Doubts | None]:
    return query.cursor or head(snapshot), Doubts(snapshot, query) if query.branch else None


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
        event = replace(event, key=claims[0].key) if claims and not event.key else event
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
            cursor, doubts = await node.store.read(_start, query)
            if not query.cursor:
                yield [], cursor
            while not node.closing:
                seen = node.changed.count
                found, cursor, more = await node.store.read(_read, cursor, query, doubts)
                yield found, cursor
                if not more:
                    await node.changed.wait(_HEARTBEAT_S, since=seen)
        finally:
            self.connected -= 1
