"""Connections, and the small SQL helpers that the rest of the store shares."""

import asyncio
import re
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from functools import cache, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, Protocol, TypeVar

import aiosqlite

from crypto.keyfile import sync_directory
from replica.errors import ReplicaError

T = TypeVar("T")
Connection = sqlite3.Connection

_WRITER_CACHE_KIB = 32 * 1024
_READER_CACHE_KIB = 2 * 1024
_IDLE_WAL_BYTES = 32 * 1024 * 1024
_CHECKPOINT_PAGES = 4000
_VARIABLES = 512
_INSERT_ROWS = (256, 16, 1)
SWEEP_ROWS = 10_000


class Database(Protocol):
    """A connection that runs whole functions, one at a time."""

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T: ...

    async def close(self) -> None: ...


class ThreadedDatabase(aiosqlite.Connection):
    """Each hop to aiosqlite's thread costs more than a query, so a whole transaction takes one."""

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        result: T = await self._execute(work, self._conn)  # type: ignore[no-untyped-call]
        return result


Connect = Callable[..., Awaitable[Database]]


class Pool:
    """Connections to one file, so that one slow read delays no other."""

    def __init__(self, path: Path | None, *, writer: bool = False) -> None:
        self._path, self._writer = path, writer
        self._all: list[Database] = []
        self._idle: list[Database] = []  # the last has a warm cache
        self._free = asyncio.Semaphore(0)  # unlike a queue, it serves those who wait in order
        self._detached: set[Database] = set()
        self._is_closed = False

    async def grow(self, connect: Connect) -> None:
        self._all.append(await connect(self._path, writer=self._writer))
        self._give_back(self._all[-1])

    async def _take(self) -> Database:
        await self._free.acquire()
        if self._is_closed:
            self._free.release()  # so that the next in line hears it too
            raise ReplicaError("shutting_down", "the replica is shutting down")
        return self._idle.pop()

    def _give_back(self, database: Database) -> None:
        self._idle.append(database)
        self._free.release()

    async def run(self, work: Callable[[sqlite3.Connection], T]) -> T:
        database = await self._take()
        try:
            if database in self._detached:
                await database.run(partial(reconnect, path=self._path, writer=self._writer))
                self._detached.remove(database)
            return await database.run(work)
        finally:
            self._give_back(database)

    @asynccontextmanager
    async def detached(self) -> AsyncIterator[None]:
        """Let go of the file, so that it can be replaced. Work waits, and then opens it again."""
        taken = []
        try:
            for _ in self._all:
                taken.append(await self._take())
            self._detached.update(taken)
            for database in taken:
                await database.run(partial(reconnect, path=None, writer=False))
            yield
        finally:
            for database in taken:
                self._give_back(database)

    async def close(self) -> None:
        """Work that is under way ends first. Any that comes later is refused."""
        for _ in () if self._is_closed else self._all:
            await (await self._take()).close()
        self._is_closed = True
        self._free.release()


async def uninterrupted(work: Awaitable[T]) -> T:
    """A cancellation waits for `work` to end, so that no lock around it is given up early."""
    task = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(task)
    finally:
        await asyncio.wait([task])


async def open_threaded(path: Path | None, *, writer: bool) -> Database:
    database = ThreadedDatabase(lambda: connect(path, writer=writer), iter_chunk_size=64)
    try:
        await database
    except Exception:
        # Left to itself, its thread would report its end to a loop that has closed by then.
        await asyncio.to_thread(database._thread.join)
        raise
    return database


def connect(path: Path | None, *, writer: bool) -> sqlite3.Connection:
    """None opens a database in memory."""
    return reconnect(sqlite3.Connection(":memory:"), path, writer=writer)


def reconnect(db: sqlite3.Connection, path: Path | None, *, writer: bool) -> sqlite3.Connection:
    """Open a file anew in the same object, so that whatever holds that goes on working."""
    db.close()
    if path is not None and writer and not path.exists():
        path.touch(0o600)
    sqlite3.Connection.__init__(db, path or ":memory:", isolation_level=None, cached_statements=256)
    try:
        db.execute(f"PRAGMA cache_size = -{_WRITER_CACHE_KIB if writer else _READER_CACHE_KIB}")
        # SQLite's temporary files would take copies of pages out of the home.
        db.execute("PRAGMA temp_store = MEMORY")
        if writer:
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA synchronous = FULL")
            db.execute("PRAGMA fullfsync = ON")  # without it, macOS does not flush the drive
            db.execute(f"PRAGMA journal_size_limit = {_IDLE_WAL_BYTES}")
            db.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
    except sqlite3.Error:
        db.close()
        raise
    return db


@contextmanager
def copying(db: sqlite3.Connection, target: Path) -> Iterator[sqlite3.Connection]:
    """A copy as of one instant, to adjust. It appears at `target` once it is whole and on disk."""
    draft = target.with_name(f"{target.name}.partial")
    draft.unlink(missing_ok=True)
    draft.touch(0o600)
    try:
        with closing(sqlite3.connect(draft, isolation_level=None)) as copy:
            db.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
            yield copy
        draft.replace(target)
        sync_directory(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def empty_wal(db: sqlite3.Connection, patience_ms: int) -> bool:
    """False if a reader keeps it in use for longer than that."""
    db.execute(f"PRAGMA busy_timeout = {patience_ms}")
    return not scalar(db, "PRAGMA wal_checkpoint(TRUNCATE)")


def _without_text(error: sqlite3.Error) -> sqlite3.Error:
    """Python reports text that it can't decode by quoting it, and that would reach the log."""
    if isinstance(error, sqlite3.OperationalError) and str(error).startswith("Could not decode"):
        error.args, error.sqlite_errorname = ("it holds text that is not UTF-8",), "SQLITE_CORRUPT"
    return error


def storage_error(error: sqlite3.Error) -> ReplicaError:
    name = getattr(_without_text(error), "sqlite_errorname", "")
    if name in ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE"):
        return ReplicaError(
            "storage_full",
            f"the disk is full or refuses writes ({error}), so nothing was stored; "
            "free some space and try again",
        )
    if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        return ReplicaError(
            "damaged",
            f"the database is damaged ({error}); use `replica restore BACKUP`, "
            "or move it aside and let the replica fetch everything from its peers",
        )
    return ReplicaError("storage", f"the database failed: {error}")


def chunks(items: Iterable[T], size: int) -> Iterator[list[T]]:
    iterator = iter(items)
    while chunk := list(islice(iterator, size)):
        yield chunk


def select_in(db: sqlite3.Connection, query: str, values: Iterable[object]) -> list[Any]:
    """The rows of a query whose `IN (?)` stands for any number of values."""
    rows: list[Any] = []
    given = list(values)
    for at in range(0, len(given), _VARIABLES):
        chunk = given[at : at + _VARIABLES]
        # Padded to a power of two, so that few distinct statements are compiled.
        chunk += chunk[:1] * ((1 << (len(chunk) - 1).bit_length()) - len(chunk))
        rows += db.execute(query.replace("(?)", f"({','.join('?' * len(chunk))})"), chunk)
    return rows


def insert_all(db: sqlite3.Connection, into: str, rows: Sequence[Sequence[object]]) -> None:
    """Insert many rows a statement, since each one has to win the GIL back from other threads.

    `into` is the statement up to VALUES. With OR FAIL or OR IGNORE, it needs no undo log.
    """
    at = 0
    for size in _INSERT_ROWS:
        while len(rows) - at >= size:
            values = [*chain.from_iterable(rows[at : at + size])]
            db.execute(_inserting(into, len(rows[at]), size), values)
            at += size


@cache
def _inserting(into: str, columns: int, rows: int) -> str:
    return f"{into} VALUES " + ",".join([f"({','.join('?' * columns)})"] * rows)


def sweep(db: sqlite3.Connection, table: str, column: str) -> Iterator[tuple[int, int]]:
    """Ranges of an integer key that together cover a table, each with a bounded number of rows."""
    low, last = db.execute(
        f"SELECT (SELECT min({column}) FROM {table}), (SELECT max({column}) FROM {table})"
    ).fetchone()
    ahead = f"SELECT {column} FROM {table} WHERE {column} >= ? ORDER BY 1 LIMIT 1 OFFSET ?"
    while low is not None and low <= last:
        high = scalar(db, ahead, (low, SWEEP_ROWS - 1))
        yield low, (high := last if high is None else high)
        low = high + 1


def scalar(db: sqlite3.Connection, query: str, parameters: Sequence[object] = ()) -> Any:
    row = db.execute(query, parameters).fetchone()
    return row[0] if row else None


def where(**filters: object) -> tuple[str, list[object]]:
    """A condition that each named column equals its value, skipping those that are None."""
    given = {column: value for column, value in filters.items() if value is not None}
    return " AND ".join(f"{column} = ?" for column in given) or "1", list(given.values())


def in_namespaces(
    column: str, only: str | None, patterns: Sequence[str] | None
) -> tuple[str, list[object]]:
    """A condition for one namespace, or for those that fit a pattern, or else for all."""
    if only is not None or patterns is None:
        return where(**{column: only})
    globs: list[object] = [re.sub(r"[?\[]", r"[\g<0>]", pattern) for pattern in patterns]
    return f"({' OR '.join([f'{column} GLOB ?'] * len(globs)) or '0'})", globs


def end_of_prefix(prefix: str) -> str | bytes:
    """What sorts straight after all the texts that start with a prefix."""
    if not (stem := prefix.rstrip("\U0010ffff")):
        return b""  # in SQLite, bytes sort after any text
    last = ord(stem[-1]) + 1
    return stem[:-1] + chr(0xE000 if last == 0xD800 else last)


def get_meta(db: sqlite3.Connection, name: str) -> Any:
    return scalar(db, "SELECT value FROM meta WHERE name = ?", (name,))


def set_meta(db: sqlite3.Connection, name: str, value: object) -> None:
    db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (name, value))


def disk_bytes(db: sqlite3.Connection) -> int:
    return int(scalar(db, "PRAGMA page_count") * scalar(db, "PRAGMA page_size"))
