"""Scrubbing: rewriting the database, so that its files keep no trace of purged ops."""

import errno
import sqlite3
from functools import partial

from replica.errors import ReplicaError
from replica.facts import index as key_index
from replica.facts import receipts
from replica.node.node import Node
from replica.search import index as word_index
from replica.store.database import get_meta, set_meta, vacuum


async def scrub(node: Node) -> bool:
    """Finish any purge that is still to be scrubbed from the files. False if that must wait."""
    store = node.store
    store.scrub_due, done = False, False
    try:
        done = await store.run(partial(_scrub, node), None)
    finally:
        store.scrub_due |= not done
    return done


def _scrub(node: Node, db: sqlite3.Connection) -> bool:
    """Remove every trace of purged ops from the files. False if a reader kept the WAL alive."""
    if not get_meta(db, "scrub_due"):
        return True
    db.execute("BEGIN IMMEDIATE")
    with db:
        for owner in (key_index, receipts, word_index):
            owner.forget_purged(db)
    if node.store.path is None:
        db.execute("VACUUM")
    else:
        try:
            with node.scratch() as folder:
                vacuum(db, folder / "clean.db")
        except OSError as error:
            raise ReplicaError(
                "storage_full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "storage",
                f"purged ops are not yet scrubbed from the files, since no copy can be made in "
                f"the home ({error.strerror}); it is tried again until it works",
            ) from error
    db.execute("PRAGMA busy_timeout = 2000")
    if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        return False
    set_meta(db, "scrub_due", 0)
    set_meta(db, "unscrubbed", 0)
    return True
