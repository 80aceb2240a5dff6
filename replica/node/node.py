"""What every handler works with. The daemon, embedded use and the simulator all run this."""

import asyncio
import logging
import tempfile
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import InitVar, dataclass
from pathlib import Path
from typing import Any

from crypto.envelope import Signed
from crypto.patterns import fits, reaches
from crypto.trust import Trust
from replica.errors import ReplicaError
from replica.node.catch_up import Completeness
from replica.node.jobs import Job
from replica.node.replication import Replication
from replica.node.signal import Signal
from replica.node.verifier import Verifier
from replica.store.signer import Signer, why_not_a_member
from replica.store.store import Store
from replica.store.transaction import Changes
from sync.session import Identity

log = logging.getLogger(__name__)

SCRATCH_PREFIX = "scratch-"


@dataclass(eq=False)
class Node:
    given_name: str
    """Without the suffix that tells it from a namesake, and even if its grant is undone."""
    store: Store
    signer: Signer
    verifier: Verifier
    identity: InitVar[Callable[[], Identity]]
    directory: Path | None

    def __post_init__(self, identity: Callable[[], Identity]) -> None:
        store = self.store
        self.clock_us = store.clock_us
        self.evicting = Signal()
        """Fires after a commit that leaves an eviction unfinished."""
        self.changed = Signal()
        """Fires after every commit."""
        self.trust_changed = Signal()
        self.purged = Signal()
        self.jobs: list[Job] = []
        self.mark = 0
        """Of the latest local act."""
        self.on_local_act: Callable[[], None] = lambda: None
        self.on_control: Callable[[list[Signed]], None] = lambda entered: None
        self.failed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        """Set if a background task dies of a bug, after which the node is not to be trusted."""
        self.closing = False
        self._tasks: dict[asyncio.Task[None], None] = {}
        self._trust = self.trust
        self.replication = Replication(store, self.signer, identity, self.verifier, self.spawn)
        self.peers, self.wait_until = self.replication.peers, self.replication.wait_until
        self.completeness = Completeness(store, self.replication)
        store.on_commit = self._committed

    @property
    def trust(self) -> Trust:
        return self.store.control.trust

    @property
    def name(self) -> str:
        return self.trust.label(self.signer.member.public) or self.given_name

    @property
    def is_retired(self) -> bool:
        standing = self.trust.members.keys.get(self.signer.member.public)
        return standing is not None and standing.revoked and standing.is_retired

    def check_scope(self, request: object) -> None:
        """An empty answer would look as if nothing were stored there."""
        if (scope := self.replication.reads) is None:
            return
        namespace, under = getattr(request, "namespace", None), getattr(request, "under", "")
        within = getattr(request, "within", None) or ("*",)
        if not (
            (namespace is None or fits(scope, namespace))
            and reaches(scope, getattr(request, "prefix", ""))
            and any(reaches(scope, pattern.partition("*")[0]) for pattern in within)
            and (not under or fits(scope, under) or reaches(scope, f"{under}/"))
        ):
            raise ReplicaError(
                "not_permitted",
                f"that is outside this replica's scope, which is {', '.join(scope)}; "
                "ask a replica that holds it",
            )

    def start(self, *jobs: Job) -> None:
        for job in jobs:
            self.jobs.append(job)
            self.spawn(job.run())

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks[task] = None
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        del self._tasks[task]
        if not task.cancelled() and (error := task.exception()) and not self.failed.done():
            log.critical("a background task failed", exc_info=error)
            self.failed.set_result(error)

    def _committed(self, changes: Changes) -> None:
        self.replication.committed(changes)
        self.on_control(changes.control)
        if self.trust is not self._trust:
            key = self.signer.member.public
            if self._trust.members.is_active(key) and (
                problem := why_not_a_member(self.trust, key)
            ):
                log.error("%s", problem.message)
            self._trust = self.trust
            self.trust_changed.fire()
        if changes.mark:
            self.mark = changes.mark
            self.on_local_act()
        if changes.purged:
            self.purged.fire()
        if self.store.is_evicting:
            self.evicting.fire()
        self.changed.fire()

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A private folder on the database's own disk, since what goes in it may be as secret."""
        with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=self.directory) as path:
            yield Path(path)

    def end_watches(self) -> None:
        self.closing = True
        self.changed.fire()

    async def close(self) -> None:
        self.end_watches()
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(list(self._tasks))
        self.store.on_commit = lambda _: None
        self.replication.stop_timer()
        await self.verifier.close()
        await self.store.close()
