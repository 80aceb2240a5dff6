"""Keeps the search index up with the database: behind writes, and ahead of every search."""

import asyncio
import logging
import sqlite3
from collections.abc import Awaitable, Callable
from contextlib import closing
from itertools import zip_longest
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from replica.errors import ReplicaError
from replica.facts import changes
from replica.facts.reads import apply_clock
from replica.node.jobs import AT_ONCE, IDLE, Job
from replica.node.node import Node
from replica.node.signal import Signal
from replica.search import documents, file
from replica.search.documents import Place
from replica.search.file import DamagedError, SearchFile
from replica.store.database import Connect, connect, uninterrupted
from replica.store.store import Priority
from replica.store.transaction import Snapshot

log = logging.getLogger(__name__)

T = TypeVar("T")
Args = TypeVarTuple("Args")

_PAUSE_S = 0.25
_RETRY_S = 5.0
_BULK, _BULK_READS = 200, 2
"""More changes than this in one pause, or more reads for peers, are no light stream."""
_GIVE_WAY_S = 10.0
_REST = 5
_BUSY = 4
_MAX_BACKLOG = 200_000
"""Indexing gives way to a bulk of writes only while a search could make up for it in seconds."""
_TRIM_EVERY = 2000
_TRIM_STEP = 50_000


class SearchIndex:
    def __init__(self, node: Node) -> None:
        self.node, self._store = node, node.store
        self.file = SearchFile(self._store.path and self._store.path.with_name(file.NAME))
        harm = "search may miss recent claims"
        self.job = Job("indexing for search", self._follow, Signal(node.changed), harm=harm)
        self._gives_way_until = 0.0
        self.changed = Signal()
        """Fires when documents came or went."""
        self.generation = 0
        """Grows whenever the file is made anew, after which what was read from it is void."""
        self._place: Place | None = None
        self._turn = asyncio.Lock()
        self._commits = -1
        """How many of the node's commits it is known to have followed."""
        self._trimmed = 0
        self._is_copying = False

    async def open(self, connect: Connect) -> None:
        await self.file.open(connect)
        try:
            self._place = await self.file.read(documents.load_place)
        except DamagedError:
            await self._reset()
        if self._place and not await self._store.read(documents.is_of_this_copy, self._place):
            await self._reset()

    async def _follow(self) -> float:
        """It gives way to a bulk of writes, or a peer that is catching up, but never for good."""
        loop, store = asyncio.get_running_loop(), self._store
        seen, served, before = self._traffic(), store.reads["peers"], await self.backlog()
        self._gives_way_until = self._gives_way_until or loop.time() + _GIVE_WAY_S
        await asyncio.sleep(_PAUSE_S)
        backlog = await self.backlog()
        is_in_one_long_commit = store.is_writing and backlog == before
        is_serving = store.reads["peers"] - served > _BULK_READS
        is_busy = backlog - before > _BULK or is_in_one_long_commit or is_serving
        if backlog <= documents.STEP:
            await self.catch_up()
        elif is_busy and backlog <= _MAX_BACKLOG and loop.time() < self._gives_way_until:
            return AT_ONCE
        else:
            _, backlog = await self._advance()
            while backlog > _MAX_BACKLOG or (backlog and self._is_quiet_since(seen)):
                _, backlog = await self._advance()
        self._gives_way_until = 0.0
        await self._trim(_TRIM_EVERY)
        return IDLE if self._commits == self.node.changed.count else AT_ONCE

    def _traffic(self) -> int:
        """A peer that is catching up needs this host's time as much as a writer does."""
        return self.node.changed.count + self._store.reads["peers"]

    def _is_quiet_since(self, traffic: int) -> bool:
        return traffic == self._traffic() and not self._store.is_writing

    async def backlog(self) -> int:
        place = self._place or await self._store.read(documents.first_place, reader="search")
        return await self._store.read(documents.backlog, place, reader="search")

    async def catch_up(self) -> None:
        """Index what was committed before this call."""
        commits = self.node.changed.count
        if commits == self._commits:
            return
        goal = None
        while True:
            place, left = await self._advance()
            done = place.scanned + place.change
            if goal is None or goal[0] != self.generation:
                goal = self.generation, done + left
            if not left or done >= goal[1]:
                break
        self._commits = max(self._commits, commits)

    async def _advance(self) -> tuple[Place, int]:
        async with self._turn:
            try:
                return await self._step()
            except DamagedError as error:
                log.warning("%s, and is being built again", error)
                await self._reset()
                return await self._step()

    async def _step(self) -> tuple[Place, int]:
        step = None
        while step is None:
            self._place = self._place or await self._store.read(documents.first_place)
            step = await self._store.read(documents.next_step, self._place, reader="search")
            if step is None:
                await self._reset()
        if step.place != self._place:
            # If this is cancelled after its commit, the step is taken again, to the same effect.
            await self.file.write(documents.apply, step)
            self._place = step.place
            self.changed.fire()
        return step.place, step.left

    async def _reset(self, copy: Path | None = None) -> None:
        async def replace() -> None:
            await self.file.reset(copy)
            self._place = await self.file.read(documents.load_place)

        self._place, self._commits, self._trimmed = None, -1, 0
        self.generation += 1
        self.job.wake.fire()
        await uninterrupted(replace())

    async def _trim(self, least: int) -> None:
        # A copy will go on from its own place in the log.
        if (
            not self._is_copying
            and (place := self._place)
            and place.change - self._trimmed >= least
        ):
            first, _ = await self._store.read(_span)
            for upto in (*range(first + _TRIM_STEP, place.change, _TRIM_STEP), place.change):
                await self._store.write(changes.trim, upto, priority=Priority.SHARED)
            self._trimmed = place.change

    async def refresh(self) -> None:
        """Make sure that it has every acknowledged write, as far as the disk allows."""
        await apply_clock(self.node)
        try:
            await self.catch_up()
        except ReplicaError as error:  # searches go on while writes fail, which status reports
            if error.code != "storage_full":
                raise
            self.job.fail(error)
            self.job.wake.fire()

    async def read(self, work: Callable[[sqlite3.Connection, *Args], T], *args: *Args) -> T:
        """Run `work` on an index that has every acknowledged write."""
        while True:
            await self.refresh()
            generation = self.generation
            result = await self.read_now(work, *args)
            if generation == self.generation:
                return result

    async def read_now(self, work: Callable[[sqlite3.Connection, *Args], T], *args: *Args) -> T:
        generation = self.generation
        try:
            return await self.file.read(work, *args)
        except DamagedError as error:
            async with self._turn:
                if generation == self.generation:
                    log.warning("%s, and is being built again", error)
                    await self._reset()
            return await self.file.read(work, *args)

    async def write(
        self, generation: int, work: Callable[[sqlite3.Connection, *Args], None], *args: *Args
    ) -> None:
        """Store what was worked out from that generation, unless it is void."""
        async with self._turn:
            if generation == self.generation:
                try:
                    await self.file.write(work, *args)
                except DamagedError:
                    await self._reset()

    async def in_the_background(self, step: Callable[[], Awaitable[T]]) -> T:
        """Take a step, and then rest for longer than it took if the replica is in use."""
        loop = asyncio.get_running_loop()
        while await self.backlog() > documents.STEP:
            await self.changed.wait(_RETRY_S)
        traffic, reads, started = self._traffic(), self._store.reads["api"], loop.time()
        result = await step()
        if reads != self._store.reads["api"] or not self._is_quiet_since(traffic):
            await asyncio.sleep(min(_RETRY_S, _REST * (loop.time() - started)))
        while self._traffic() - traffic > _BUSY and loop.time() - started < _RETRY_S:
            traffic = self._traffic()
            await asyncio.sleep(_PAUSE_S)
        return result

    async def scrub(self) -> None:
        """Keep no trace of claims that are gone, here or in the log. Searches go on meanwhile."""
        await self.catch_up()
        await self._trim(1)
        if self.file.path is None:
            return await self.file.scrub_in_memory()
        with self.node.scratch() as folder:
            copy: Path | None = folder / file.NAME
            self._is_copying = True
            try:
                try:
                    await uninterrupted(self.file.clean_copy_to(folder / file.NAME))
                except DamagedError:
                    copy = None
                async with self._turn:
                    await self._reset(copy)
            finally:
                self._is_copying = False


def _span(snapshot: Snapshot) -> tuple[int, int]:
    return changes.span(snapshot.db)


def is_sound(copy: Path, snapshot: Snapshot) -> bool:
    """Whether a copy of the index, brought up to a later snapshot, equals one made from that."""
    try:
        with (
            closing(connect(copy, writer=True)) as ours,
            closing(connect(copy.with_suffix(".fresh"), writer=True)) as fresh,
        ):
            for db in (ours, fresh):
                file.prepare(db)
                db.execute("PRAGMA synchronous = OFF")
                if not follow(db, snapshot):
                    return True  # the replica finds that by itself, and starts afresh
            pairs = zip(documents.listings(ours), documents.listings(fresh), strict=True)
            return all(a == b for pair in pairs for a, b in zip_longest(*pair))
    except sqlite3.DatabaseError:
        return False


def follow(db: sqlite3.Connection, snapshot: Snapshot) -> bool:
    """Bring an index up to a snapshot in one go. False if it can't follow that database."""
    place = documents.load_place(db) or documents.first_place(snapshot)
    while step := documents.next_step(snapshot, place):
        db.execute("BEGIN")
        with db:
            documents.apply(db, step)
        if not step.left:
            return True
        place = step.place
    return False
