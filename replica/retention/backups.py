"""Copies of the database."""

import sqlite3
from collections.abc import AsyncGenerator
from contextlib import closing
from functools import partial
from pathlib import Path

from replica.node.node import Node
from replica.store.database import set_meta
from replica.store.ledger import new_epoch

_PIECE_BYTES = 1024 * 1024


async def backup(node: Node) -> AsyncGenerator[bytes, None]:
    with node.scratch() as folder:
        copy = folder / "backup.db"
        await node.store.run(partial(copy_to, copy), "bulk")
        with copy.open("rb") as file:
            while piece := file.read(_PIECE_BYTES):
                yield piece


def copy_to(target: Path, db: sqlite3.Connection) -> None:
    """Copy the database as of one instant, while writes go on."""
    target.touch(0o600)
    with closing(sqlite3.connect(target, isolation_level=None)) as copy:
        db.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")
        new_epoch(copy)
        set_meta(copy, "complete_since", None)  # by the time it is restored, it will lack ops
