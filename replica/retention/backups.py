"""Copies of the database: making them, putting one back, and merging a rescued one."""

import logging
import sqlite3
from collections.abc import AsyncGenerator, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from crypto.statements import Scope
from replica.errors import ReplicaError
from replica.memory.contracts import Functions
from replica.node.node import Node
from replica.store import admission, ops
from replica.store.database import chunks, connect, copying, get_meta, scalar, set_meta
from replica.store.disk.file_guard import RESCUED
from replica.store.ledger import Ledger, check_within, new_epoch
from replica.store.transaction import Index, Snapshot
from replica.times import wall_clock_us
from sync.messages import Lane

log = logging.getLogger(__name__)

PROJECT = "project"
"""In `meta`: the one that a team's database is for."""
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
    with copying(db, target) as copy:
        new_epoch(copy)
        set_meta(copy, "complete_since", None)  # by the time it is restored, it will lack ops
        set_meta(copy, "was_lost", None)


@contextmanager
def opened_copy(source: Path, copy: Path, functions: Functions, index: Index) -> Iterator[Snapshot]:
    """Copy a backup, leaving it as it is, and open the copy as a replica would."""
    if not source.is_file():
        raise ReplicaError("invalid_file", f"{source}: there is no such file")
    try:
        with closing(sqlite3.connect(f"{source.absolute().as_uri()}?mode=ro", uri=True)) as db:
            cluster = get_meta(db, "cluster")
            copy_to(copy, db)
        with closing(connect(copy, writer=True)) as db:
            if (verdict := scalar(db, "PRAGMA quick_check(1)")) != "ok":
                raise sqlite3.DatabaseError(verdict)
            ledger = Ledger(db, cluster, wall_clock_us, functions, index)
            ledger.open()
            yield Snapshot(db, ledger.control, wall_clock_us())
    except sqlite3.Error as error:
        raise ReplicaError(
            "invalid_file",
            f"{source} is damaged, or is not a file from `replica backup` ({error}). "
            "A bundle goes in with `replica import`",
        ) from None


def project_of(backup: Path) -> str | None:
    """Any fault of the file is named when it is opened in full."""
    uri = f"{backup.absolute().as_uri()}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as db:
        return project if isinstance(project := get_meta(db, PROJECT), str) else None
    return None


def check_fits(copy: Path, scope: Scope) -> None:
    with closing(connect(copy, writer=False)) as db:
        check_within(db, scope, "the backup")


async def merge_rescued(node: Node) -> None:
    """Take back what the database held when another program replaced it under this replica."""
    if node.directory is None or not (path := node.directory / RESCUED).exists():
        return
    held, added = node.store.tries[Lane.OPS], 0
    try:
        with closing(connect(path, writer=False)) as db:
            lacking = (op for op in ops.by_rank(db, node.trust.roots.line) if op.op_id not in held)
            for chunk in chunks(lacking, ops.CHUNK):
                checked = await node.verifier.check(chunk)
                added += (await node.store.write(admission.admit, checked, RESCUED)).stored
    except sqlite3.Error as error:  # files that were overwritten in place leave little to save
        kept = path.replace(path.with_suffix(".damaged"))
        log.error("could not merge all of %s (%s); peers supply what they hold", kept, error)
        return
    await node.store.write(lambda tx: set_meta(tx.db, "was_lost", None))
    log.warning("merged %d ops from %s", added, path)
    path.unlink()
