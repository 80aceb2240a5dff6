"""Notices when another program replaces the database's files under a running replica.

SQLite would go on writing to the files that it has open, and those writes would be gone after a
restart. Everything here runs on the writer's thread.
"""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from replica.errors import ReplicaError
from replica.store import ops
from replica.store.database import copying, reconnect, scalar

log = logging.getLogger(__name__)

RESCUED = "rescued.db"

_REPLACED = (
    "another program replaced or overwrote replica.db or its WAL while the replica was running, so "
    "it takes no more writes. Keep the home out of folder-sync tools, and restart the daemon"
)


class _Sight(NamedTuple):
    inodes: tuple[int, ...]
    stamps: tuple[tuple[int, int], ...]


class FileGuard:
    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.failure: ReplicaError | None = None
        self._paths = path, Path(f"{path}-wal")
        self._db = db
        self._is_closed = False
        self._accept_files()

    @contextmanager
    def closed(self) -> Iterator[None]:
        """For the replica's own change of files. If they can't be opened, the next write tries."""
        self._db.close()
        self._is_closed = True
        try:
            yield
        finally:
            self._reopen()

    def _reopen(self) -> None:
        if self._is_closed:
            reconnect(self._db, self._paths[0], writer=True)
            self._accept_files()
            self._is_closed = False

    def _accept_files(self) -> None:
        """The replica itself has just opened them."""
        self._version = self._data_version()
        self._newest = ops.newest_id(self._db)
        self._seen = self._look()

    def _look(self) -> _Sight:
        try:
            found = [path.stat() for path in self._paths]
        except FileNotFoundError:
            return _Sight((), ())
        return _Sight(
            tuple(s.st_ino for s in found), tuple((s.st_size, s.st_mtime_ns) for s in found)
        )

    def _data_version(self) -> int:
        return int(scalar(self._db, "PRAGMA data_version"))

    @property
    def wal_bytes(self) -> int:
        return self._seen.stamps[1][0]

    def before_writing(self) -> None:
        self._reopen()
        if self.failure is None and (sight := self._look()) != self._seen:
            if sight.inodes == self._seen.inodes and self._is_intact():
                self._seen = sight
            else:
                self._give_up()
        self._raise_failure()

    def _is_intact(self) -> bool:
        """Another connection's write or checkpoint is harmless. An older copy is not."""
        try:
            self._db.execute("PRAGMA shrink_memory")  # so that what follows reads the files
            was, self._version = self._version, self._data_version()
            return (self._newest is None or bool(ops.present(self._db, [self._newest]))) and (
                was != self._version or scalar(self._db, "PRAGMA quick_check(1)") == "ok"
            )
        except sqlite3.Error:
            return False

    def after_writing(self) -> None:
        """Call it before any answer is given, whether or not the write succeeded."""
        if self.failure is None and not self._is_closed:
            if (sight := self._look()).inodes == self._seen.inodes:
                self._seen, self._newest = sight, ops.newest_id(self._db)
            else:
                self._give_up()
        self._raise_failure()

    def _raise_failure(self) -> None:
        if self.failure:
            raise ReplicaError(self.failure.code, self.failure.message)

    def _give_up(self) -> None:
        """What was acknowledged may now exist only in the open files, so it is saved first."""
        self.failure = ReplicaError("database_replaced", _REPLACED)
        log.error("%s", _REPLACED)
        target = self._paths[0].with_name(RESCUED)
        try:
            with copying(self._db, target):
                log.warning("saving what it held in %s, which the next start merges", target)
        except (sqlite3.Error, OSError) as error:
            log.error("could not save what the database held: %s", error)
