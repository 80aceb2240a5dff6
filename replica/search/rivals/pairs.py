"""The two local lists of pairs: suspects, and the pairs to review.

Each document keeps its two nearest others, so there are at most two pairs to review for each, in
whatever order they came. A pair's `kept` says which of its sides keep it, and its `writer` which
member made the later claim. A pair that was seen stays on record while both its sides live.
"""

import sqlite3
from collections.abc import Collection, Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import msgspec

from replica.api.reads import ReviewQuery, SuspectsQuery
from replica.facts.changes import Handle
from replica.limits import MAX_EXACT_TOTAL, MAX_LOOK_ALIKES
from replica.store.database import in_namespaces, scalar

UNKNOWN_WRITER = 0
_FOR_EACH = 2
_JUDGED_SCORE = 2.0
"""Above every guess."""
_SIDES = "JOIN documents AS first ON first.n = a JOIN documents AS second ON second.n = b"

Position = tuple[float, int, int]
Sides = tuple[Handle, Handle]


class State(IntEnum):
    """The indexes in `file` name these by number."""

    OPEN = 0
    PASSED_OVER = 1
    """The judging model gave no verdict, and is not asked again."""
    LINKED = 2
    SEEN = 3
    """By the writer of one side, or by the judging model."""
    CLEARED = 4
    """Someone said that both hold, so they are no suspects either."""


class Neighbour(NamedTuple):
    handle: Handle
    score: float
    writer: int = UNKNOWN_WRITER


class Row(NamedTuple):
    position: Position
    older: Handle
    newer: Handle
    writer: int = UNKNOWN_WRITER
    judged_by: str | None = None


def _find(db: sqlite3.Connection, handle: Handle) -> tuple[int, int] | None:
    """A document's number and space."""
    query = "SELECT n, space FROM documents WHERE key = ? AND value = ?"
    found: tuple[int, int] | None = db.execute(query, handle).fetchone()
    return found


def _numbered(db: sqlite3.Connection, sides: Sides) -> tuple[int, int, int] | None:
    """Its `a`, `b` and `space`, if both sides are still here."""
    ours, theirs = (_find(db, side) for side in sides)
    if not (ours and theirs) or ours == theirs:
        return None
    return min(ours[0], theirs[0]), max(ours[0], theirs[0]), ours[1]


# Filling


def add_suspect(db: sqlite3.Connection, sides: Sides, score: float) -> None:
    if (pair := _numbered(db, sides)) and _state(db, pair) != State.CLEARED:
        db.execute("INSERT OR IGNORE INTO suspects VALUES (?, ?, ?, ?, NULL)", (*pair, score))


def add_judged_suspect(db: sqlite3.Connection, sides: Sides, model: str) -> None:
    if (pair := _numbered(db, sides)) and _state(db, pair) != State.CLEARED:
        row = *pair, _JUDGED_SCORE, model
        db.execute("INSERT OR REPLACE INTO suspects VALUES (?, ?, ?, ?, ?)", row)


def _state(db: sqlite3.Connection, pair: tuple[int, int, int]) -> int | None:
    state: int | None = scalar(db, "SELECT state FROM pairs WHERE a = ? AND b = ?", pair[:2])
    return state


def add_neighbours(db: sqlite3.Connection, handle: Handle, nearest: Iterable[Neighbour]) -> None:
    """It and each of them keeps the other, if that is nearer than one of the two that it has."""
    if not (ours := _find(db, handle)):
        return
    for other in nearest:
        if theirs := _find(db, other.handle):
            for n, by in ((ours[0], theirs[0]), (theirs[0], ours[0])):
                _offer(db, n, by, ours[1], other)


def _offer(db: sqlite3.Connection, n: int, other: int, space: int, near: Neighbour) -> None:
    held = db.execute(
        "SELECT score, a, b, 1 FROM pairs WHERE a = ?1 AND kept & 1 UNION ALL "
        "SELECT score, a, b, 2 FROM pairs WHERE b = ?1 AND kept & 2",
        (n,),
    ).fetchall()
    pair = min(n, other), max(n, other)
    if any(row[1:3] == pair for row in held):
        return
    if len(held) == _FOR_EACH:
        score, *farthest, side = min(held)
        if score >= near.score:
            return
        db.execute("UPDATE pairs SET kept = kept & ~? WHERE a = ? AND b = ?", (side, *farthest))
        unwanted = f"NOT kept AND state < {State.SEEN}"
        db.execute(f"DELETE FROM pairs WHERE a = ? AND b = ? AND {unwanted}", farthest)
    db.execute(
        f"INSERT INTO pairs VALUES (?, ?, ?, ?, ?, ?, {State.OPEN}) ON CONFLICT (a, b) "
        "DO UPDATE SET kept = kept | excluded.kept, score = excluded.score",
        (*pair, space, near.score, near.writer, 1 if n < other else 2),
    )


def mark(db: sqlite3.Connection, judged: Iterable[Sides], state: State) -> None:
    for pair in filter(None, (_numbered(db, sides) for sides in judged)):
        if state >= State.SEEN:
            db.execute("INSERT OR IGNORE INTO pairs VALUES (?, ?, ?, 0, 0, 0, ?)", (*pair, state))
        db.execute(
            "UPDATE pairs SET state = max(state, ?) WHERE a = ? AND b = ?", (state, *pair[:2])
        )
        if state == State.CLEARED:
            db.execute("DELETE FROM suspects WHERE a = ? AND b = ?", pair[:2])


def set_writers(db: sqlite3.Connection, rows: Iterable[Row]) -> None:
    changes = ((row.writer, *row.position[1:]) for row in rows)
    db.executemany("UPDATE pairs SET writer = ? WHERE a = ? AND b = ?", changes)


# Following the documents


def said_again(db: sqlite3.Connection, n: int) -> None:
    """Its newest claim may now be another member's."""
    db.execute(f"UPDATE pairs SET writer = {UNKNOWN_WRITER} WHERE a = ?1 OR b = ?1", (n,))


def drop(db: sqlite3.Connection, gone: Sequence[int]) -> None:
    for table in ("suspects", "pairs"):
        db.executemany(f"DELETE FROM {table} WHERE a = ?1 OR b = ?1", zip(gone))


def reopen(db: sqlite3.Connection, spaces: Iterable[int]) -> None:
    """A link has gone there. Those that are still linked will be found so again."""
    linked = f"space = ? AND state = {State.LINKED}"
    db.executemany(f"UPDATE pairs SET state = {State.OPEN} WHERE {linked}", zip(spaces))


def drop_guesses(db: sqlite3.Connection) -> None:
    """Another model will make them anew. What was seen or judged stays so."""
    db.execute("DELETE FROM suspects WHERE judged_by IS NULL")
    db.execute(f"DELETE FROM pairs WHERE state < {State.SEEN}")
    db.execute("UPDATE pairs SET kept = 0")


# Reading


def suspects(
    db: sqlite3.Connection, query: SuspectsQuery, after: Position | None, most: int
) -> tuple[list[Row], int]:
    """Some after a position, and how many there are in all."""
    inside, values = _inside("suspects", query)
    rows = _rows(db, "suspects", "0, judged_by", inside, values, after, most)
    return rows, scalar(db, f"SELECT count(*) FROM suspects WHERE {inside}", values)


def to_review(
    db: sqlite3.Connection,
    query: ReviewQuery,
    writers: Collection[int],
    upto: State,
    after: Position | None,
    most: int,
) -> tuple[list[Row], int]:
    inside, values = _inside("pairs", query)
    inside += f" AND state <= {State.PASSED_OVER} AND state <= ?"
    inside += " AND writer IN (SELECT value FROM json_each(?))"
    values += upto, msgspec.json.encode([UNKNOWN_WRITER, *writers]).decode()
    some = f"SELECT 1 FROM pairs WHERE {inside} LIMIT {MAX_EXACT_TOTAL}"
    rows = _rows(db, "pairs", "writer, NULL", inside, values, after, most)
    return rows, scalar(db, f"SELECT count(*) FROM ({some})", values)


def _inside(table: str, query: SuspectsQuery | ReviewQuery) -> tuple[str, list[object]]:
    named, values = in_namespaces("name", query.namespace, query.within)
    return f"{table}.space IN (SELECT id FROM spaces WHERE {named})", values


def _rows(
    db: sqlite3.Connection,
    table: str,
    columns: str,
    condition: str,
    values: list[object],
    after: Position | None,
    most: int,
) -> list[Row]:
    score, a, b = after or (float("inf"), 0, 0)
    found = db.execute(
        f"SELECT score, a, b, first.key, first.value, second.key, second.value, {columns} "
        f"FROM (SELECT * FROM {table} WHERE {condition} AND (-score, a, b) > (?, ?, ?) "
        f"ORDER BY score DESC, a, b LIMIT ?) {_SIDES} ORDER BY score DESC, a, b",
        (*values, -score, a, b, most),
    )
    return [Row(row[:3], row[3:5], row[5:7], *row[7:]) for row in found]


def suspects_of(db: sqlite3.Connection, handles: Iterable[Handle]) -> dict[Handle, list[Row]]:
    """The likeliest few of each, for those that have any."""
    if not scalar(db, "SELECT 1 FROM suspects"):
        return {}
    itself = "(SELECT n FROM documents WHERE key = ?1 AND value = ?2)"
    query = (
        "SELECT score, a, b, first.key, first.value, second.key, second.value, judged_by "
        f"FROM suspects {_SIDES} WHERE a = {itself} OR b = {itself} "
        f"ORDER BY score DESC, a, b LIMIT {2 * MAX_LOOK_ALIKES}"
    )
    found = {handle: db.execute(query, handle).fetchall() for handle in handles}
    return {
        handle: [Row(row[:3], row[3:5], row[5:7], judged_by=row[7]) for row in rows]
        for handle, rows in found.items()
        if rows
    }
