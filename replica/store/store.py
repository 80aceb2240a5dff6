"""The store as asyncio sees it: one writer that commits requests together, and readers."""

import asyncio
import logging
import os
import sqlite3
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar, TypeVarTuple

from replica import limits
from replica.errors import ReplicaError
from replica.store import admission, eviction, ops, quarantine
from replica.store.committing import Outcome, Work, commit
from replica.store.database import (
    Connect,
    Database,
    Pool,
    set_meta,
    storage_error,
    uninterrupted,
)
from replica.store.disk import room
from replica.store.disk.file_guard import FileGuard
from replica.store.disk.rewriting import Rewrite
from replica.store.ledger import Ledger
from replica.store.transaction import Changes, Snapshot, Transaction
from sync.digest import IdTrie
from sync.messages import Lane

log = logging.getLogger(__name__)

T = TypeVar("T")
Args = TypeVarTuple("Args")

Reader = Literal["api", "peers", "search", "bulk"]
"""Each has its own connections, so that no long read delays an agent or a peer."""

_READERS: dict[Reader, int] = {"bulk": 1, "search": 1, "peers": 1, "api": 4}
_MAX_GROUP = 256


class Priority(Enum):
    """How a write fits in among the others. All are taken in the order in which they came."""

    SHARED = auto()
    """For agents and peers: one commit with whatever else is waiting, even between the steps of
    an eviction. The work may run more than once, and only its last run counts."""
    PROMPT = auto()
    """As early, but it runs once and commits alone. So it may change `trust.db`."""
    SETTLED = auto()
    """As `PROMPT`, but it sees no eviction half done, and waits for any that it begins."""


_Committed = tuple[list[Outcome], list[Changes]]


class _Waiting(NamedTuple):
    work: Work
    priority: Priority
    done: asyncio.Future[Any]


def _try_writing(tx: Transaction) -> None:
    set_meta(tx.db, "probe", os.urandom(limits.MAX_OP_BYTES))


@dataclass(eq=False)
class Store:
    path: Path | None
    tries: dict[Lane, IdTrie]
    """The ids that are committed, in each lane."""
    _ledger: Ledger
    _writer: Database
    _readers: dict[Reader, Pool]
    """Empty for a database in memory, which has one connection."""
    _guard: FileGuard | None
    reports: quarantine.Reports
    last_received_us: int | None
    """Of the ops that were here at the start."""

    def __post_init__(self) -> None:
        ledger = self._ledger
        self.control = ledger.control
        self.is_evicting = False
        """Whether the op-set still has ops that may no longer count."""
        self._failure: ReplicaError | None = None
        self.on_commit: Callable[[Changes], None] = lambda _: None
        self.reads = Counter[Reader]()
        self.clock_us, self.functions, self.index = ledger.clock_us, ledger.functions, ledger.index
        self._waiting: deque[_Waiting] = deque()
        self._committer: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()
        self._closed = False
        self._wal_bytes = 0

    @property
    def failure(self) -> ReplicaError | None:
        """Why writes fail, if the last one did."""
        return (self._guard.failure if self._guard else None) or self._failure

    @property
    def is_writing(self) -> bool:
        return self._committer is not None and not self._committer.done()

    @classmethod
    async def open(
        cls, path: Path | None, make: Callable[[sqlite3.Connection], Ledger], connect: Connect
    ) -> Self:
        if path:
            room.spend_reserve(path.parent)
        async with AsyncExitStack() as stack:
            try:
                writer = await connect(path, writer=True)
                stack.push_async_callback(writer.close)
                ledger = await writer.run(make)
                stack.push_async_callback(writer.run, lambda _: ledger.trust_db.close())
                tries = {Lane.TRUST: IdTrie(await writer.run(lambda _: ledger.open()))}
                tries[Lane.OPS] = await writer.run(ops.load_ids)
                tries[Lane.EXCLUDED] = await writer.run(quarantine.load_excluded)
                reports = await writer.run(quarantine.reports)
                guard = await writer.run(partial(FileGuard, path)) if path else None
                readers = {name: Pool(path) for name in _READERS if path}
                for name, pool in readers.items():
                    stack.push_async_callback(pool.close)
                    for _ in range(_READERS[name]):
                        await pool.grow(connect)
            except sqlite3.Error as error:
                raise storage_error(error) from error
            stack.pop_all()
        return cls(path, tries, ledger, writer, readers, guard, reports, ledger.last_received_us)

    async def close(self) -> None:
        self._closed = True
        if self._committer:
            await self._committer
        await self._writer.run(lambda _: self._ledger.trust_db.close())
        for pool in self._readers.values():
            await pool.close()
        await self._writer.close()
        if self.path:
            room.fill_reserve(self.path.parent)

    async def read(
        self, work: Callable[[Snapshot, *Args], T], *args: *Args, reader: Reader = "api"
    ) -> T:
        """Run `work` on one snapshot."""

        def in_snapshot(db: sqlite3.Connection) -> T:
            db.execute("BEGIN")
            try:
                return work(Snapshot(db, self.control, self.clock_us()), *args)
            finally:
                db.rollback()

        self.reads[reader] += 1
        return await self.run(in_snapshot, reader)

    async def run(self, work: Callable[[sqlite3.Connection], T], reader: Reader | None) -> T:
        """Run `work` on a bare connection: without a reader, the writer's, for upkeep of files."""
        self._check_open()
        try:
            if reader:
                return await self._readers.get(reader, self._writer).run(work)
            return await self._writer.run(partial(self._guarded, work))
        except sqlite3.Error as error:
            if reader:
                await self.check_files()  # which may be the cause
            raise storage_error(error) from error

    def _guarded(self, work: Callable[[sqlite3.Connection], T], db: sqlite3.Connection) -> T:
        if self._guard is None:
            return work(db)
        self._guard.before_writing()
        try:
            return work(db)
        finally:
            self._guard.after_writing()

    async def check_files(self) -> None:
        """Raises if they were replaced, which an idle replica would otherwise not notice."""
        if self._guard:
            await self.run(lambda _: None, None)

    async def swap(self, rewrite: Rewrite) -> None:
        """Finish a rewrite. Reads that are under way end first, the longest kind before others."""
        assert self._guard
        async with AsyncExitStack() as stack:
            for pool in self._readers.values():
                await stack.enter_async_context(pool.detached())
            # Or a reader could open the old file again.
            await uninterrupted(self.run(partial(rewrite.swap, self._guard), None))

    async def write(
        self,
        work: Callable[[Transaction, *Args], T],
        *args: *Args,
        priority: Priority = Priority.SETTLED,
    ) -> T:
        """Run `work` in a transaction, and return once that is durable."""
        is_settled = priority is Priority.SETTLED

        def run(tx: Transaction) -> T:
            if is_settled:
                eviction.finish(tx)  # one may have begun while this waited in line
            return work(tx, *args)

        if is_settled:
            await self.finish_evicting()
        self._check_open()
        if len(self._waiting) >= limits.MAX_WAITING_WRITES:
            raise ReplicaError(
                "busy", f"{limits.MAX_WAITING_WRITES:,} writes are already waiting; try again soon"
            )
        done: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append(_Waiting(run, priority, done))
        if not self.is_writing:
            self._committer = asyncio.create_task(self._commit_waiting())
        result = await done
        if is_settled:
            await self.finish_evicting()
        return result

    async def can_write(self) -> bool:
        """After a failure it tries, since no other write may come to show that it has passed."""
        if self._failure:
            with suppress(ReplicaError):
                await self.write(_try_writing, priority=Priority.PROMPT)
                await self.write(
                    lambda tx: set_meta(tx.db, "probe", None), priority=Priority.PROMPT
                )
                self._failure = None
        return self.failure is None

    async def keep_room(self) -> None:
        if path := self.path:
            await self.run(partial(room.keep_wal_small, path=path), None)
            room.fill_reserve(path.parent)

    async def finish_evicting(self) -> None:
        while self.is_evicting:  # every transaction takes a step
            await self.write(admission.flush, priority=Priority.SHARED)

    async def apply_clock(self) -> None:
        """Let claims lapse and future-dated ops through, if their time has come."""
        is_due = self._ledger.clock_is_due(self.clock_us())
        while is_due:
            await self.write(admission.flush, priority=Priority.SHARED)
            is_due = self._ledger.has_more_to_review(self.clock_us())

    async def check_digests(self, *, repair: bool) -> bool:
        """Whether the op-set's trie matches the stored ids. It takes its turn among commits."""
        async with self._turn:
            stored = await self.run(ops.load_ids, None)
            matches = stored.root == self.tries[Lane.OPS].root
            if repair and not matches:
                self.tries[Lane.OPS] = stored
            return matches

    def _check_open(self) -> None:
        if self._closed:
            raise ReplicaError("shutting_down", "the replica is shutting down")

    def _next_group(self) -> list[_Waiting]:
        shared = takewhile(lambda waiting: waiting.priority is Priority.SHARED, self._waiting)
        size = sum(1 for _ in islice(shared, _MAX_GROUP))
        return [self._waiting.popleft() for _ in range(max(1, size))]

    async def _commit_waiting(self) -> None:
        while self._waiting:
            group = self._next_group()
            async with self._turn:
                outcomes, commits = await self._writer.run(partial(self._commit_guarded, group))
                # Published first, so that a writer that has its answer finds its op everywhere.
                self.control, self.is_evicting = self._ledger.control, self._ledger.is_evicting
                for changes in commits:
                    self._publish(changes)
            for waiting, (result, error) in zip(group, outcomes, strict=True):
                if waiting.done.cancelled():
                    continue
                if error is None:
                    waiting.done.set_result(result)
                else:
                    waiting.done.set_exception(error)

    def _publish(self, changes: Changes) -> None:
        lanes = {
            Lane.OPS: changes.ops,
            Lane.TRUST: changes.trust_ops,
            Lane.EXCLUDED: changes.excluded,
        }
        for lane, ids in lanes.items():
            if ids:
                self.tries[lane].add([op_id for op_id, present in ids.items() if present])
                self.tries[lane].remove([op_id for op_id, present in ids.items() if not present])
        self.on_commit(changes)

    def _commit_guarded(self, group: Sequence[_Waiting], db: sqlite3.Connection) -> _Committed:
        try:
            return self._guarded(partial(self._commit, group), db)
        except (ReplicaError, sqlite3.Error) as error:
            failure = storage_error(error) if isinstance(error, sqlite3.Error) else error
            return [Outcome(error=failure)] * len(group), []

    def _commit(self, group: Sequence[_Waiting], db: sqlite3.Connection) -> _Committed:
        outcomes, commits = commit(self._ledger, [waiting.work for waiting in group])
        failed = [n for n, each in enumerate(outcomes) if isinstance(each.error, sqlite3.Error)]
        has_room = bool(failed and self.path and room.make_room(db, self.path.parent))
        if has_room and group[0].priority is Priority.SHARED:
            again, more = commit(self._ledger, [group[n].work for n in failed])
            commits += more
            for n, outcome in zip(failed, again, strict=True):
                outcomes[n] = outcome
        if any(changes.excluded for changes in commits):
            with suppress(sqlite3.Error):  # what was committed must be published all the same
                self.reports = quarantine.reports(db)
        if any(changes.ops for changes in commits):
            self._failure = None
            if self.path and self._guard and self._wal_bytes != self._guard.wal_bytes:
                self._wal_bytes = self._guard.wal_bytes
                room.keep_wal_small(db, self.path)
        return [*map(self._note_failure, outcomes)], commits

    def _note_failure(self, outcome: Outcome) -> Outcome:
        if not isinstance(outcome.error, sqlite3.Error):
            return outcome
        if self._failure is None:
            log.error("a commit failed: %s", outcome.error)
        self._failure = storage_error(outcome.error)
        return Outcome(error=self._failure)
