"""`search.db`. It follows from the database, so one that can't be used is started afresh."""

import sqlite3
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from crypto.keyfile import sync_directory
from replica.errors import ReplicaError
from replica.search import words
from replica.store.database import (
    Connect,
    Pool,
    connect,
    get_meta,
    scalar,
    set_meta,
    storage_error,
    sweep,
)
from replica.store.disk import room

T = TypeVar("T")
Args = TypeVarTuple("Args")

NAME = "search.db"
SPACE_SHIFT = 36
"""A document's id is its namespace's id above its own number, so a namespace is a range of ids."""
NUMBER = (1 << SPACE_SHIFT) - 1

WORDLESS = "terms = '\t\t'"
"""A condition on documents, such as links, that no list shows."""

EMBEDDED, COMPARED = "embedded", "compared"
"""In `meta`: the last document that each stage of later work has seen."""
REWORD = "reword"
"""In `meta`: terms are now made otherwise, so every claim is to be read again."""
_READERS = 2
_COPIED = (
    "meta",
    "spaces",
    "documents",
    "vectors",
    "suspects",
    "pairs",
    "calls",
    "conversations",
    "sqlite_sequence",
)
_DOCUMENTS = """
CREATE TABLE meta (name TEXT PRIMARY KEY, value) WITHOUT ROWID;

-- Namespaces. `length` is the sum of their documents' lengths.
CREATE TABLE spaces (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    size INTEGER NOT NULL,
    length INTEGER NOT NULL
);

-- One for each live value of a key. `terms` has the subject's, the predicate's and the value's,
-- with tabs between. `starts` is set if it is valid only from then on.
CREATE TABLE documents (
    n INTEGER PRIMARY KEY AUTOINCREMENT,
    space INTEGER NOT NULL,
    key INTEGER NOT NULL,
    value BLOB NOT NULL,
    observed INTEGER NOT NULL,
    starts INTEGER,
    terms TEXT NOT NULL
);
CREATE INDEX documents_by_value ON documents (key, value);
CREATE INDEX documents_in_time ON documents (space, observed);
CREATE INDEX documents_to_start ON documents (space, starts) WHERE starts IS NOT NULL;

CREATE VIRTUAL TABLE postings USING fts5 (
    terms, content='', columnsize=0, detail=none, tokenize="ascii tokenchars '.+#'"
);

CREATE TABLE vectors (id INTEGER PRIMARY KEY, vector BLOB NOT NULL);

-- Pairs of documents that may disagree, by number, the older first.
CREATE TABLE suspects (
    a INTEGER NOT NULL,
    b INTEGER NOT NULL,
    space INTEGER NOT NULL,
    score REAL NOT NULL,
    PRIMARY KEY (a, b)
) WITHOUT ROWID;
CREATE INDEX suspects_by_b ON suspects (b);
CREATE INDEX suspects_in_order ON suspects (space, score DESC);
"""
_REVIEW = f"""
CREATE INDEX IF NOT EXISTS wordless ON documents (space) WHERE {WORDLESS};
ALTER TABLE suspects ADD COLUMN judged_by TEXT;

-- Pairs of documents that are near each other, or that someone has seen together. See `pairs`.
CREATE TABLE pairs (
    a INTEGER NOT NULL,
    b INTEGER NOT NULL,
    space INTEGER NOT NULL,
    score REAL NOT NULL,
    writer INTEGER NOT NULL,
    kept INTEGER NOT NULL,
    state INTEGER NOT NULL,
    PRIMARY KEY (a, b)
) WITHOUT ROWID;
CREATE INDEX pairs_by_b ON pairs (b);
CREATE INDEX pairs_to_review ON pairs (writer, space, score DESC, state) WHERE state <= 1;
CREATE INDEX pairs_linked ON pairs (space) WHERE state = 2;

-- When the judging model was called, within the last hour.
CREATE TABLE calls (at INTEGER NOT NULL);
"""
_CONVERSATIONS = """
CREATE TABLE conversations (id TEXT PRIMARY KEY, state BLOB NOT NULL);
"""
_STEPS = _DOCUMENTS, _REVIEW, _CONVERSATIONS
"""An older file takes those that it lacks, since vectors are slow to make again."""
SCHEMA = "".join(_STEPS)


def prepare(db: sqlite3.Connection) -> bool:
    """Make or complete its tables. False if it is of a later version."""
    db.execute("PRAGMA cache_size = -4096")
    was = get_meta(db, "version") if scalar(db, "SELECT 1 FROM sqlite_master") else "0"
    steps, _, wording = str(was).partition(" ")
    if not steps.isdecimal() or int(steps) > len(_STEPS):
        return False
    if was != (version := f"{len(_STEPS)} {words.VERSION}"):
        db.executescript(f"BEGIN; {''.join(_STEPS[int(steps) :])}")
        with db:
            set_meta(db, "version", version)
            if _REVIEW in _STEPS[int(steps) :]:
                set_meta(db, COMPARED, 0)
            if wording not in ("", words.VERSION):
                set_meta(db, REWORD, 1)
    return True


def _transact(db: sqlite3.Connection, begin: str, work: Callable[[], T]) -> T:
    db.execute(begin)
    with db:
        return work()


class SearchFile:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._writer = Pool(path, writer=True)
        self._readers = Pool(path) if path else self._writer

    async def open(self, connect: Connect) -> None:
        try:
            try:
                await self._writer.grow(connect)
            except sqlite3.DatabaseError:
                self._delete()
                await self._writer.grow(connect)
            try:
                is_usable = await self._writer.run(prepare)
            except sqlite3.DatabaseError:
                is_usable = False
            if not is_usable:
                await self.reset()
            for _ in range(_READERS if self.path else 0):
                await self._readers.grow(connect)
        except sqlite3.Error as error:
            raise storage_error(error) from error

    async def close(self) -> None:
        for pool in dict.fromkeys((self._readers, self._writer)):
            await pool.close()

    async def reset(self, copy: Path | None = None) -> None:
        """Replace it with an empty file, or with a copy."""
        async with AsyncExitStack() as readers:
            if self.path:
                await readers.enter_async_context(self._readers.detached())
            async with self._writer.detached():
                self._delete()
                if copy and self.path:
                    copy.replace(self.path)
                    sync_directory(self.path.parent)
            await self._run(self._writer, prepare)

    def _delete(self) -> None:
        for suffix in ("-wal", "-shm", "") if self.path else ():
            Path(f"{self.path}{suffix}").unlink(missing_ok=True)

    async def read(self, work: Callable[[sqlite3.Connection, *Args], T], *args: *Args) -> T:
        return await self._run(
            self._readers, lambda db: _transact(db, "BEGIN", lambda: work(db, *args))
        )

    async def write(self, work: Callable[[sqlite3.Connection, *Args], T], *args: *Args) -> T:
        def write(db: sqlite3.Connection) -> T:
            try:
                return _transact(db, "BEGIN IMMEDIATE", lambda: work(db, *args))
            finally:
                if self.path:
                    room.keep_wal_small(db, self.path)

        return await self._run(self._writer, write)

    async def copy_to(self, target: Path) -> None:
        await self._run(
            self._readers, lambda db: db.execute("VACUUM INTO ?", (str(target),)).close()
        )

    async def clean_copy_to(self, target: Path) -> None:
        """A copy with no trace of what was deleted."""
        await self._run(self._readers, partial(_clean_copy, target))

    async def scrub_in_memory(self) -> None:
        clean = "INSERT INTO postings (postings) VALUES ('optimize'); VACUUM"
        await self._run(self._writer, lambda db: db.executescript(clean).close())

    async def _run(self, pool: Pool, work: Callable[[sqlite3.Connection], T]) -> T:
        try:
            return await pool.run(work)
        except sqlite3.Error as error:
            failure = storage_error(error)
            if failure.code == "damaged":
                raise DamagedError("storage", f"{NAME} is damaged ({error})") from error
            raise ReplicaError(failure.code, f"{NAME} can't be used: {error}") from error


class DamagedError(ReplicaError):
    """The index must be built again."""


def _clean_copy(target: Path, db: sqlite3.Connection) -> None:
    """FTS5 only marks a deletion, and keeps the words. So the postings are made anew."""
    with closing(connect(target, writer=True)) as new:
        prepare(new)
        new.execute("PRAGMA journal_mode = DELETE").close()
    db.execute("ATTACH ? AS clean", (str(target),))
    try:
        db.execute("BEGIN")
        with db:
            for table in _COPIED:
                db.execute(f"DELETE FROM clean.{table}")
                db.execute(f"INSERT INTO clean.{table} SELECT * FROM main.{table}")
            post = (
                f"INSERT INTO clean.postings (rowid, terms) SELECT space << {SPACE_SHIFT} | n, "
                "terms FROM main.documents WHERE n BETWEEN ? AND ? ORDER BY 1"
            )
            db.executemany(post, [*sweep(db, "main.documents", "n")])
    finally:
        db.execute("DETACH clean")
