"""Keeps the index's documents equal to the database's live values, one step at a time."""

import sqlite3
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import msgspec

from replica.facts import changes
from replica.facts.changes import Handle, Value
from replica.search import texts, words
from replica.search.file import COMPARED, REWORD, SPACE_SHIFT
from replica.search.rivals import pairs
from replica.store import ops
from replica.store.bodies import ClaimAdded
from replica.store.database import get_meta, insert_all, scalar, set_meta
from replica.store.transaction import Snapshot

STEP = 2000
_TO_THE_END = -1


class Place(msgspec.Struct, frozen=True):
    """How far the index has followed which database."""

    epoch: str
    change: int
    scanned: int
    to_scan: int
    """A new index first reads the claims up to this seq, which are older than its `change`."""
    newest: tuple[int, bytes | None]
    """The last op then. A copy of the database that lacks it is older than the index."""


class Step(NamedTuple):
    values: list[Value]
    place: Place
    left: int


def load_place(db: sqlite3.Connection) -> Place | None:
    stored = get_meta(db, "place")
    place = msgspec.msgpack.decode(stored, type=Place) if stored else None
    if place and get_meta(db, REWORD):  # a document whose terms stay the same keeps its vector
        return msgspec.structs.replace(place, scanned=0, to_scan=_TO_THE_END)
    return place


def first_place(snapshot: Snapshot) -> Place:
    db = snapshot.db
    return Place(get_meta(db, "epoch"), changes.span(db)[1], 0, changes.newest_claim(db), (0, None))


def can_follow(snapshot: Snapshot, place: Place) -> bool:
    first, last = changes.span(snapshot.db)
    return place.epoch == get_meta(snapshot.db, "epoch") and first <= place.change <= last


def is_of_this_copy(snapshot: Snapshot, place: Place) -> bool:
    return ops.id_at(snapshot.db, place.newest[0]) == place.newest[1]


def backlog(snapshot: Snapshot, place: Place) -> int:
    to_scan = changes.newest_claim(snapshot.db) if place.to_scan == _TO_THE_END else place.to_scan
    return max(0, changes.span(snapshot.db)[1] - place.change) + to_scan - place.scanned


def next_step(snapshot: Snapshot, place: Place) -> Step | None:
    """Read from the database. None if the index can't go on from that place."""
    if not can_follow(snapshot, place):
        return None
    if place.to_scan == _TO_THE_END:
        place = msgspec.structs.replace(place, to_scan=changes.newest_claim(snapshot.db))
    db, change, scanned = snapshot.db, place.change, place.scanned
    if scanned < place.to_scan:
        values, scanned = changes.scan(db, scanned, STEP)
        scanned = min(scanned, place.to_scan) if values else place.to_scan
    else:
        values, change = changes.since(db, change, STEP)
    place = Place(place.epoch, change, scanned, place.to_scan, (ops.newest(db), ops.newest_id(db)))
    return Step(values, place, backlog(snapshot, place))


_of_predicate = lru_cache(maxsize=1024)(words.distinct)


def terms_of(parts: texts.Parts) -> str:
    subject, predicate, value = parts
    return f"{words.distinct(subject)}\t{_of_predicate(predicate)}\t{words.distinct(value)}"


class _Stored(NamedTuple):
    n: int
    space: int
    terms: str


def apply(db: sqlite3.Connection, step: Step) -> None:
    stored = _stored(db, [value.handle for value in step.values])
    gone, new = list[_Stored](), list[tuple[int, int, int, bytes, int, int | None, str]]()
    spaces: dict[str, int] = {}
    n = scalar(db, "SELECT seq FROM sqlite_sequence WHERE name = 'documents'") or 0
    for handle, entry, starts_us in step.values:
        old = stored.get(handle)
        if entry and isinstance(body := entry.body, ClaimAdded):
            if (space := spaces.get(entry.namespace)) is None:
                space = spaces[entry.namespace] = _space(db, entry.namespace)
            observed = entry.time_us if body.timestamp is None else body.timestamp
            terms = terms_of(texts.parts(body))
            if old and (old.space, old.terms) == (space, terms):  # so it keeps its vector
                update = "UPDATE documents SET observed = ?, starts = ? WHERE n = ?"
                db.execute(update, (observed, starts_us, old.n))
                pairs.said_again(db, old.n)
                continue
            new.append((n := n + 1, space, *handle, observed, starts_us, terms))
        if old:
            gone.append(old)
    insert_all(db, "INSERT OR FAIL INTO documents", new)
    db.executemany("DELETE FROM documents WHERE n = ?", ((old.n,) for old in gone))
    pairs.drop(db, [old.n for old in gone])
    pairs.reopen(db, {old.space for old in gone if not old.terms.strip()})
    _post(db, gone, [_Stored(row[0], row[1], row[-1]) for row in new])
    set_meta(db, "place", msgspec.msgpack.encode(step.place))
    set_meta(db, REWORD, 0)


def _stored(db: sqlite3.Connection, handles: Sequence[Handle]) -> dict[Handle, _Stored]:
    is_known = "EXISTS (SELECT 1 FROM documents WHERE key = asked.value)"
    query = f"SELECT value FROM json_each(?) AS asked WHERE {is_known}"
    keys = msgspec.json.encode([key_id for key_id, _ in handles]).decode()
    known = {key_id for (key_id,) in db.execute(query, (keys,))}
    one = "SELECT n, space, terms FROM documents WHERE key = ? AND value = ?"
    found = ((h, db.execute(one, h).fetchone()) for h in handles if h[0] in known)
    return {handle: _Stored(*row) for handle, row in found if row}


def _space(db: sqlite3.Connection, name: str) -> int:
    found = scalar(db, "SELECT id FROM spaces WHERE name = ?", (name,))
    return found or db.execute("INSERT INTO spaces VALUES (NULL, ?, 0, 0)", (name,)).lastrowid or 0


def _post(db: sqlite3.Connection, gone: Sequence[_Stored], new: Sequence[_Stored]) -> None:
    # FTS5 writes a new segment whenever row ids go down, so each kind goes in order.
    removed, added = (
        sorted((d.space << SPACE_SHIFT | d.n, d.terms) for d in some) for some in (gone, new)
    )
    db.executemany("INSERT INTO postings (postings, rowid, terms) VALUES ('delete', ?, ?)", removed)
    db.executemany("INSERT INTO postings (rowid, terms) VALUES (?, ?)", added)
    db.executemany("DELETE FROM vectors WHERE id = ?", ((row[0],) for row in removed))
    sizes, lengths = Counter[int](), Counter[int]()
    for sign, some in ((-1, gone), (1, new)):
        for document in some:
            sizes[document.space] += sign
            lengths[document.space] += sign * len(document.terms)
    update = "UPDATE spaces SET size = size + ?, length = length + ? WHERE id = ?"
    db.executemany(update, ((sizes[space], lengths[space], space) for space in sizes))
    db.executemany("DELETE FROM spaces WHERE id = ? AND size = 0", zip(sizes))


def after(db: sqlite3.Connection, mark: str, most: int) -> dict[int, Handle]:
    """Documents are numbered in order, so a stage of later work keeps its place in a `mark`."""
    query = f"SELECT space << {SPACE_SHIFT} | n, key, value FROM documents WHERE n > ? LIMIT ?"
    return {row[0]: row[1:] for row in db.execute(query, (get_meta(db, mark) or 0, most))}


def compare_again(db: sqlite3.Connection) -> None:
    pairs.drop_guesses(db)
    set_meta(db, COMPARED, 0)


def count_after(db: sqlite3.Connection, mark: str) -> int:
    """Exact if there are few, and otherwise it counts some that have gone too."""
    start = get_meta(db, mark) or 0
    some = f"SELECT 1 FROM documents WHERE n > ? LIMIT {STEP}"
    found: int = scalar(db, f"SELECT count(*) FROM ({some})", (start,))
    return found if found < STEP else scalar(db, "SELECT max(n) FROM documents") - start


def listings(db: sqlite3.Connection) -> list[sqlite3.Cursor]:
    """Each is equal in any two indexes that have followed one database to its end."""
    db.execute("CREATE VIRTUAL TABLE temp.vocabulary USING fts5vocab (main, postings, row)")
    queries = (
        "SELECT key, value, name, observed, starts, terms FROM documents "
        "LEFT JOIN spaces ON spaces.id = space ORDER BY key, value",
        "SELECT name, size, length FROM spaces ORDER BY name",
        "SELECT term, doc FROM temp.vocabulary ORDER BY term",
    )
    return [db.execute(query) for query in queries]
