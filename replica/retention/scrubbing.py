"""Scrubbing: rewriting the database and the search index, so that they keep no trace of purged ops.

The row `scrub_due` is cleared last, so a scrub that a crash cuts short starts over.
"""

import asyncio
import errno
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import chain
from pathlib import Path

from replica.errors import ReplicaError
from replica.facts import index as key_index
from replica.facts.events import Patterns
from replica.facts.writing import receipts
from replica.node.jobs import IDLE, Job
from replica.node.node import Node
from replica.search.index import SearchIndex
from replica.store.database import empty_wal, get_meta, set_meta
from replica.store.disk.rewriting import Rewrite

_UNDER_WAY, _COPIED = 2, 3
"""Values of `scrub_due`. A purge sets it to 1, so one that comes during a scrub gets another."""
_TICK_S = 1.0
_AT_LEAST_EVERY = 60
_PATIENCE_MS = 50
_HARM = "what was erased or compacted may still be in this home's files"


class Scrubber:
    def __init__(self, node: Node, search: SearchIndex, watched: Callable[[], Patterns]) -> None:
        """`watched` gives the patterns of the tokens that may be watching."""
        self._watched, self._clean_at = watched, -1
        self._node, self._store, self._search = node, node.store, search
        self._turn = asyncio.Lock()
        self.job = Job("scrubbing", self._step, node.purged, (1.0, 30.0), _HARM)

    async def _step(self) -> float:
        # A large purge comes as many ops, and one scrub after the last does for all.
        for _ in range(_AT_LEAST_EVERY):
            seen = self._node.purged.count
            await asyncio.sleep(_TICK_S)
            if seen == self._node.purged.count:
                break
        if not await self.scrub():
            raise ReplicaError(
                "busy", "a long read, or another program, keeps old pages in the WAL"
            )
        return IDLE

    async def load(self) -> None:
        if not await self._store.read(lambda snapshot: get_meta(snapshot.db, "scrub_due")):
            self._clean_at = self._node.purged.count

    @property
    def is_clean(self) -> bool:
        return self._clean_at == self._node.purged.count

    async def scrub(self) -> bool:
        """Finish any purge that is still to be scrubbed from the files. False if that must wait."""
        async with self._turn:
            store, purges = self._store, self._node.purged.count
            try:
                if await store.run(_begin, None):
                    await self._scrub()
                if is_done := await store.run(_end, None):
                    self._clean_at = purges
                return is_done
            except OSError as error:
                raise ReplicaError(
                    "storage_full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "storage",
                    f"no copy of the database can be made in the home ({error.strerror}), so "
                    "purged ops are not yet scrubbed; it is tried again until it works",
                ) from error

    async def _scrub(self) -> None:
        store = self._store
        steps = await store.run(partial(_forgetting, self._watched()), None)
        while await store.run(partial(_step, steps), None):
            pass
        await self._search.scrub()
        if store.path is None:
            await store.run(_vacuum_in_memory, None)
        else:
            with self._node.scratch() as folder:
                await self._rewrite(store.path, folder / "clean.db")

    async def _rewrite(self, path: Path, clean: Path) -> None:
        store, rewrite = self._store, Rewrite(path, clean)
        try:
            await store.run(rewrite.begin, None)
            await store.run(partial(_copy, rewrite), "bulk")
            while not await store.run(rewrite.carry_over, None):
                pass
            await store.swap(rewrite)
        finally:
            with suppress(ReplicaError):  # the store has failed, and takes no more writes
                await store.run(rewrite.end, None)
            await asyncio.to_thread(rewrite.release)


def _begin(db: sqlite3.Connection) -> bool:
    if is_due := get_meta(db, "scrub_due") not in (None, 0, _COPIED):
        set_meta(db, "scrub_due", _UNDER_WAY)
    return is_due


def _forgetting(watched: Patterns, db: sqlite3.Connection) -> Iterator[None]:
    return chain(key_index.forget_purged(db, watched), receipts.forget_purged(db))


def _step(steps: Iterator[None], db: sqlite3.Connection) -> bool:
    db.execute("BEGIN IMMEDIATE")
    with db:
        return next(steps, False) is None


def _copy(rewrite: Rewrite, reader: sqlite3.Connection) -> None:
    rewrite.copy(reader)
    with closing(sqlite3.connect(rewrite.clean, isolation_level=None)) as clean:
        _mark_clean(clean)


def _vacuum_in_memory(db: sqlite3.Connection) -> None:
    db.execute("VACUUM")
    _mark_clean(db)


def _mark_clean(db: sqlite3.Connection) -> None:
    if get_meta(db, "scrub_due") == _UNDER_WAY:
        set_meta(db, "scrub_due", _COPIED)
        set_meta(db, "unscrubbed", 0)


def _end(db: sqlite3.Connection) -> bool:
    """False while another program's read keeps the old pages alive."""
    if get_meta(db, "scrub_due") == _COPIED:
        if not empty_wal(db, _PATIENCE_MS):
            return False
        set_meta(db, "scrub_due", 0)
    return True
