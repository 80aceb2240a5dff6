"""A disk that is nearly full must not be filled by a WAL, and one that is full must allow a start.

A WAL can be emptied only into a database that has room to grow. And opening a database makes files.
"""

import logging
import os
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from replica.store.database import empty_wal

log = logging.getLogger(__name__)

RESERVE = "reserve"
_RESERVE_BYTES = 1024 * 1024
_SMALL_WAL_BYTES = 128 * 1024
_MAX_WAL_BYTES = 64 * 1024 * 1024
_PATIENCE_MS = 250


def checkpoint(db: sqlite3.Connection) -> bool:
    """Readers that always overlap keep SQLite from starting the WAL over, so wait for them."""
    try:
        return empty_wal(db, _PATIENCE_MS)
    except sqlite3.Error as error:
        log.debug("could not checkpoint: %s", error)
        return False


def keep_wal_small(db: sqlite3.Connection, path: Path) -> None:
    """To a quarter of the room that is left for it."""
    with suppress(OSError):
        size = Path(f"{path}-wal").stat().st_size
        if size > _SMALL_WAL_BYTES and size > min(_MAX_WAL_BYTES, _free(path.parent) // 3):
            checkpoint(db)


def make_room(db: sqlite3.Connection, home: Path) -> bool:
    """After a write failed. Whether the WAL is empty now."""
    if checkpoint(db):
        return True
    spend_reserve(home)
    try:
        return checkpoint(db)
    finally:
        fill_reserve(home)


def spend_reserve(home: Path) -> None:
    with suppress(OSError):
        if _free(home) < _RESERVE_BYTES:
            (home / RESERVE).unlink()


def fill_reserve(home: Path) -> None:
    """As far as there is room. The bytes are random, since some file systems compress."""
    with suppress(OSError):
        file = os.open(home / RESERVE, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        try:
            if (lacking := _RESERVE_BYTES - os.fstat(file).st_size) > 0:
                os.write(file, os.urandom(lacking))
        finally:
            os.close(file)


def _free(folder: Path) -> int:
    return shutil.disk_usage(folder).free
