"""The log that watchers follow. It holds ids and namespaces, and no other content."""

import sqlite3
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, get_args

from crypto.patterns import fits
from replica.api.reads import STALE_EVENTS, EventType
from replica.facts.rows import ANY_KEY
from replica.limits import MAX_EVENTS
from replica.store import ops
from replica.store.bodies import Entry
from replica.store.database import get_meta, insert_all, scalar, sweep
from replica.store.transaction import Snapshot

TYPES: tuple[EventType, ...] = get_args(EventType)
"""Rows store positions in this list, so it is only ever appended to."""
CODES = {name: code for code, name in enumerate(TYPES)}
_ABOUT_THEIR_OP: tuple[EventType, ...] = ("claim", "retraction", *STALE_EVENTS)
_TRIM_EVERY = 1024
_OF_A_GONE_BRANCH = "branch NOT NULL AND branch NOT IN (SELECT name FROM branches)"
_GONE = f"NOT EXISTS (SELECT 1 FROM {ops.VIEW} WHERE id = op_id)"
IS_NAMELESS = "substr(events.namespace, 1, 1) IN ('', char(10))"

Patterns = Collection[str]


class Note(NamedTuple):
    type: EventType
    namespace: str
    key_id: int | None
    op_id: bytes | None


def append(db: sqlite3.Connection, notes: Sequence[Note]) -> None:
    if not notes:
        return
    rows = [(CODES[note[0]], *note[1:]) for note in notes]
    insert_all(db, "INSERT OR FAIL INTO events (type, namespace, key, op_id)", rows)
    _trim(db, len(notes))


def append_of_branches(
    db: sqlite3.Connection, entries: Sequence[Entry], types: Mapping[type, EventType]
) -> None:
    rows = [
        (CODES[kind], e.namespace, e.op_id, e.branch)
        for e in entries
        if (kind := types.get(type(e.body)))
    ]
    insert_all(db, "INSERT OR FAIL INTO events (type, namespace, op_id, branch)", rows)
    _trim(db, len(rows))


def _trim(db: sqlite3.Connection, added: int) -> None:
    if (newest := newest_event(db)) % _TRIM_EVERY < added:
        db.execute("DELETE FROM events WHERE n <= ?", (newest - MAX_EVENTS,))


def forget_purged(db: sqlite3.Connection, watched: Patterns) -> Iterator[None]:
    """An emptied namespace's name goes too. The tokens' patterns that it fitted stand in."""
    some, added = (
        "n BETWEEN ?1 AND ?2",
        f"type IN {tuple(CODES[name] for name in _ABOUT_THEIR_OP)}",
    )
    in_use = f"EXISTS (SELECT 1 FROM keys WHERE {ANY_KEY} AND keys.namespace = events.namespace)"
    emptied = f"{some} AND key IS NULL AND NOT {IS_NAMELESS} AND NOT {in_use} AND {_GONE}"
    for bounds in sweep(db, "events", "n"):
        for statement in (
            # The newest row stays, so that numbers are never used twice.
            f"DELETE FROM events WHERE {some} AND {added} AND n < {newest_event(db)} AND {_GONE}",
            f"UPDATE events SET key = NULL WHERE {some} AND key NOT IN (SELECT id FROM keys)",
            f"UPDATE events SET branch = '' WHERE {some} AND {_OF_A_GONE_BRANCH}",
        ):
            db.execute(statement, bounds)
        for n, name in db.execute(
            f"SELECT n, namespace FROM events WHERE {emptied}", bounds
        ).fetchall():
            left = "".join(f"\n{pattern}" for pattern in sorted(watched) if fits([pattern], name))
            db.execute("UPDATE events SET namespace = ? WHERE n = ?", (left, n))
        yield


def newest_event(db: sqlite3.Connection) -> int:
    return int(scalar(db, "SELECT max(n) FROM events") or 0)


def head(snapshot: Snapshot) -> str:
    return f"{get_meta(snapshot.db, 'epoch')}-{newest_event(snapshot.db)}"
