"""The store as asyncio sees it: one writer that commits requests together, and readers."""

import asyncio
import logging
import os
import sqlite3
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, Literal, NamedTuple, Protocol, Self, TypeVar, TypeVarTuple

from replica import limits
from replica.errors import ReplicaError
from replica.store import admission, eviction, ops, quarantine
from replica.store.database import (
    Connect,
    Database,
    Pool,
    empty_wal,
    set_meta,
    storage_error,
    uninterrupted,
)
from replica.store.file_guard import FileGuard
from replica.store.ledger import Ledger
from replica.store.rewriting import Rewrite
from replica.store.transaction import Changes, Snapshot, Transaction
from sync.digest import IdTrie
from sync.messages import Lane

log = logging.getLogger(__name__)

T = TypeVar("T")
Answer_co = TypeVar("Answer_co", covariant=True)
Args = TypeVarTuple("Args")

Reader = Literal["api", "peers", "search", "bulk"]
"""Each has its own connections, so that no long read delays an agent or a peer."""

_READERS: dict[Reader, int] = {"bulk": 1, "search": 1, "peers": 1, "api": 4}
_MAX_GROUP = 256
_MAX_WAL_BYTES = 64 * 1024 * 1024


class Job(Protocol[Answer_co]):
    """A write in two steps, so that the ops of a whole group are admitted between them."""

    def stage(self, tx: Transaction) -> None: ...

    def answer(self, tx: Transaction) -> Answer_co: ...


@dataclass
class _Alone(Generic[T]):
    """Work that sees all the writes before it."""

    work: Callable[[Transaction], T]
    after_evictions: bool = False

    def stage(self, tx: Transaction) -> None:
        admission.flush(tx)
        if self.after_evictions:
            eviction.finish(tx)  # one may have begun while this waited in line
        self._result = self.work(tx)
        admission.flush(tx)

    def answer(self, tx: Transaction) -> T:
        return self._result


class _Outcome(NamedTuple):
    result: Any = None
    error: Exception | None = None


_Committed = tuple[list[_Outcome], list[Changes]]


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

    def __post_init__(self) -> None:
        ledger = self._ledger
        self.control = ledger.control
        self.is_evicting = False
        """Whether the op-set still has ops that may no longer count."""
        self._failure: ReplicaError | None = None
        self.on_commit: Callable[[Changes], None] = lambda _: None
        self.reads = Counter[Reader]()
        self.scrub_due = True
        """Whether a purge may have left traces in the files."""
        self.clock_us, self.functions, self.index = ledger.clock_us, ledger.functions, ledger.index
        self._waiting: deque[tuple[Job[Any], asyncio.Future[Any]]] = deque()
        self._committer: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()
        self._closed = False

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
        return cls(path, tries, ledger, writer, readers, guard, reports)

    async def close(self) -> None:
        self._closed = True
        if self._committer:
            await self._committer
        await self._writer.run(lambda _: self._ledger.trust_db.close())
        for pool in self._readers.values():
            await pool.close()
        await self._writer.close()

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
        """Run `work` outside any transaction. Without a reader, it holds up writes meanwhile."""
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

    async def write(self, work: Callable[[Transaction, *Args], T], *args: *Args) -> T:
        """Run `work` in a transaction. It may run twice, and only the last run counts.

        It sees no eviction half done, and any that it begins has ended when this returns.
        """
        await self.finish_evicting()
        result = await self.submit(_Alone(lambda tx: work(tx, *args), after_evictions=True))
        await self.finish_evicting()
        return result

    async def write_now(self, work: Callable[[Transaction, *Args], T], *args: *Args) -> T:
        """As `write`, but between the steps of an eviction."""
        return await self.submit(_Alone(lambda tx: work(tx, *args)))

    async def on_trust_file(
        self, work: Callable[[sqlite3.Connection, *Args], T], *args: *Args
    ) -> T:
        """Run `work` once, on `trust.db` alone."""
        return await self.run(lambda _: work(self._ledger.trust_db, *args), None)

    async def can_write(self) -> bool:
        """After a failure it tries, since no other write may come to show that it has passed."""
        if self._failure:
            with suppress(ReplicaError):
                await self.write_now(_try_writing)
                await self.write_now(lambda tx: set_meta(tx.db, "probe", None))
                self._failure = None
        return self.failure is None

    async def finish_evicting(self) -> None:
        while self.is_evicting:  # every transaction takes a step
            await self.write_now(admission.flush)

    async def apply_clock(self) -> None:
        """Let claims lapse and future-dated ops through, if their time has come."""
        is_due = self._ledger.clock_is_due(self.clock_us())
        while is_due:
            await self.write_now(admission.flush)
            is_due = self._ledger.has_more_to_review(self.clock_us())

    def submit(self, job: Job[T]) -> Awaitable[T]:
        """The answer comes once the job's transaction is durable."""
        self._check_open()
        if len(self._waiting) >= limits.MAX_WAITING_WRITES:
            raise ReplicaError(
                "busy", f"{limits.MAX_WAITING_WRITES:,} writes are already waiting; try again soon"
            )
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._waiting.append((job, future))
        if self._committer is None or self._committer.done():
            self._committer = asyncio.create_task(self._commit_waiting())
        return future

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

    async def _commit_waiting(self) -> None:
        while self._waiting:
            group = [self._waiting.popleft() for _ in range(min(_MAX_GROUP, len(self._waiting)))]
            async with self._turn:
                jobs = [job for job, _ in group]
                outcomes, commits = await self._writer.run(partial(self._commit_guarded, jobs))
                # Published first, so that a writer that has its answer finds its op everywhere.
                self.control, self.is_evicting = self._ledger.control, self._ledger.is_evicting
                for changes in commits:
                    self._publish(changes)
            for (_, future), (result, error) in zip(group, outcomes, strict=True):
                if future.cancelled():
                    continue
                if error is None:
                    future.set_result(result)
                else:
                    future.set_exception(error)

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
        self.scrub_due |= changes.purged
        self.on_commit(changes)

    def _commit_guarded(self, jobs: Sequence[Job[Any]], db: sqlite3.Connection) -> _Committed:
        try:
            return self._guarded(partial(self._commit, jobs), db)
        except (ReplicaError, sqlite3.Error) as error:
            failure = storage_error(error) if isinstance(error, sqlite3.Error) else error
            return [_Outcome(error=failure)] * len(jobs), []

    def _commit(self, jobs: Sequence[Job[Any]], db: sqlite3.Connection) -> _Committed:
        try:
            with self._ledger.transaction() as tx:
                for job in jobs:
                    job.stage(tx)
                admission.flush(tx)
                outcomes = [_Outcome(job.answer(tx)) for job in jobs]
                reports = quarantine.reports(db) if tx.changes.excluded else self.reports
        except Exception as error:  # noqa: BLE001 - handed to the request that caused it
            if len(jobs) > 1:  # one job spoiled the group, so each gets a transaction of its own
                alone = [self._commit([job], db) for job in jobs]
                return [o for found, _ in alone for o in found], [c for _, cs in alone for c in cs]
            if not isinstance(error, sqlite3.Error):
                return [_Outcome(error=error)], []
            if self._failure is None:
                log.error("a commit failed: %s", error)
            self._failure = storage_error(error)
            self._checkpoint(db)
            return [_Outcome(error=self._failure)], []
        self.reports = reports
        if tx.changes.ops:
            self._failure = None
            if self._guard and self._guard.wal_bytes > _MAX_WAL_BYTES:
                self._checkpoint(db)
        return outcomes, [tx.changes]

    def _checkpoint(self, db: sqlite3.Connection) -> None:
        """Readers that always overlap keep SQLite from starting the WAL over, so wait for them."""
        try:
            empty_wal(db, 250)
        except sqlite3.Error as error:
            log.debug("could not checkpoint: %s", error)
