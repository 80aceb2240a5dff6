"""Replaces the database's file with a copy that has no trace of deleted rows, while writes go on.

A reader makes the copy. Meanwhile, triggers on the writer's connection note which rows change, and
those are carried over in steps. Only the last step and the rename hold up writes. The old file is
complete until that rename, so a crash loses nothing but the copy.
"""

import os
import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

from crypto.keyfile import sync_directory
from replica.store.database import scalar
from replica.store.disk.file_guard import FileGuard

STEP_ROWS = 5000


@dataclass
class _Table:
    name: str
    key: list[str]
    columns: list[str]
    left: int | None = None
    """How many changes the last step left to carry over."""


@dataclass
class Rewrite:
    """All but `copy` and `release` run on the writer's connection, outside any transaction."""

    path: Path
    clean: Path
    _tables: list[_Table] = field(default_factory=list)
    _old_file: int | None = None

    def begin(self, db: sqlite3.Connection) -> None:
        listing = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB 'sqlite_*'"
        for (name,) in db.execute(listing).fetchall():
            found = db.execute("SELECT name, pk FROM pragma_table_info(?)", (name,)).fetchall()
            key = [column for column, place in found if place] or ["rowid"]
            self._tables.append(_Table(name, key, [*dict.fromkeys(key + [c for c, _ in found])]))
            named = ", ".join(f"{column} AS k{n}" for n, column in enumerate(key))
            db.execute(f"CREATE TEMP TABLE moved_{name} AS SELECT {named} FROM {name} WHERE 0")
            old, new = (f"({', '.join(f'{row}.{c}' for c in key)})" for row in ("old", "new"))
            for event, rows in (("INSERT", new), ("DELETE", old), ("UPDATE", f"{old}, {new}")):
                db.execute(
                    f"CREATE TEMP TRIGGER on_{event}_{name} AFTER {event} ON main.{name} "
                    f"BEGIN INSERT INTO moved_{name} VALUES {rows}; END"
                )

    def copy(self, reader: sqlite3.Connection) -> None:
        self.clean.touch(0o600)
        reader.execute("VACUUM INTO ?", (str(self.clean),))
        with self.clean.open("rb") as file:
            os.fsync(file.fileno())

    def carry_over(self, db: sqlite3.Connection) -> bool:
        """One step. Whether the copy is up to date."""
        db.execute("ATTACH ? AS clean", (str(self.clean),))
        try:
            db.execute("PRAGMA clean.journal_mode = MEMORY").close()
            db.execute("PRAGMA clean.synchronous = FULL")
            db.execute("BEGIN")
            with db:
                return all([_carry_over(db, table) for table in self._tables])  # noqa: C419
        finally:
            db.execute("DETACH clean")

    def swap(self, guard: FileGuard, db: sqlite3.Connection) -> None:
        """Call it with every reader closed. Old pages may remain until the WAL is emptied."""
        while not self.carry_over(db):
            pass
        self.end(db)
        if not self._rename(guard, db):
            with closing(sqlite3.connect(self.clean)) as clean:
                clean.backup(db)

    def _rename(self, guard: FileGuard, db: sqlite3.Connection) -> bool:
        """False where the file must be overwritten instead, which takes longer."""
        if self.path.is_symlink() or self.path.stat().st_nlink > 1:
            return False
        db.execute("PRAGMA busy_timeout = 0")
        try:
            # SQLite allows this only if no other connection has the file open.
            if scalar(db, "PRAGMA journal_mode = DELETE") != "delete":
                return False
        except sqlite3.OperationalError:
            return False
        with guard.closed():
            # Freeing a large file's blocks takes long, and waits for its last descriptor.
            self._old_file = os.open(self.path, os.O_RDONLY)
            try:
                self.clean.replace(self.path)
            except OSError:  # such as a file that is mounted on its own
                self.release()
                return False
            sync_directory(self.path.parent)
            return True

    def end(self, db: sqlite3.Connection) -> None:
        while self._tables:
            name = self._tables.pop().name
            for event in ("INSERT", "DELETE", "UPDATE"):
                db.execute(f"DROP TRIGGER IF EXISTS temp.on_{event}_{name}")
            db.execute(f"DROP TABLE IF EXISTS temp.moved_{name}")

    def release(self) -> None:
        if (descriptor := self._old_file) is not None:
            self._old_file = None
            with suppress(OSError):
                os.close(descriptor)


def _carry_over(db: sqlite3.Connection, table: _Table) -> bool:
    name, log, columns = table.name, f"temp.moved_{table.name}", ", ".join(table.columns)
    if (first := scalar(db, f"SELECT min(rowid) FROM {log}")) is None:
        return True
    # What came since the last step goes too, or writes could outrun the steps for ever.
    last = scalar(db, f"SELECT max(rowid) FROM {log}")
    table.left = max(0, (last - first + 1 if table.left is None else table.left) - STEP_ROWS)
    step = f"{log} WHERE rowid <= {last - table.left}"
    moved = f"({', '.join(table.key)}) IN (SELECT * FROM {step})"
    db.execute(f"DELETE FROM clean.{name} WHERE {moved}")
    # A row that this replaces has itself changed since, and is further down the log.
    rows = f"SELECT {columns} FROM main.{name} WHERE {moved}"
    db.execute(f"INSERT OR REPLACE INTO clean.{name} ({columns}) {rows}")
    db.execute(f"DELETE FROM {step}")
    return not table.left
