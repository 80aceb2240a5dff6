"""One replica's parts, wired together. The daemon, embedded use and the simulator all run this."""

import asyncio
import logging
import shutil
import tempfile
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from crypto.envelope import Forged, Reason, Signed, check
from crypto.trust import Trust
from replica.daemon import config as config_file
from replica.daemon.completeness import Completeness
from replica.daemon.config import Config
from replica.daemon.keyring import Keyring, key_path
from replica.daemon.plugins import installed_functions
from replica.daemon.replication import Replication
from replica.daemon.rotation import Rotation
from replica.daemon.setup import locked
from replica.daemon.verification import Verifier, default_workers
from replica.daemon.waking import Signal
from replica.errors import ReplicaError
from replica.home import Home
from replica.memory.contracts import Functions
from replica.store import purging, receipts
from replica.store.database import open_threaded
from replica.store.opset import Changes
from replica.store.signer import Signer, why_not_a_member
from replica.store.store import Connect, Store
from replica.times import parse_duration, wall_clock_us
from sync.link import Link
from sync.messages import Lane
from sync.mqtt import MqttLink

log = logging.getLogger(__name__)

_TICK_S = 1.0
_EXPIRE_RECEIPTS_EVERY = 300
_SCRATCH_PREFIX = "scratch-"


@dataclass(frozen=True)
class Parts:
    """What a node is made of. Without a path, its database lives in memory."""

    keyring: Keyring
    config: Config = field(default_factory=Config)
    database: Path | None = None
    link: Link | None = None
    functions: Functions = field(default_factory=Functions)
    clock_us: Callable[[], int] = wall_clock_us
    connect: Connect = open_threaded
    workers: int = 0


class Node:
    def __init__(self, parts: Parts, store: Store) -> None:
        keyring = self.keyring = parts.keyring
        self.given_name = keyring.chain()[1].body.name
        """Without the suffix that tells it from a namesake, and even if its grant is undone."""
        self.config = parts.config
        self.functions = parts.functions
        self.clock_us = parts.clock_us
        self.store = store
        self.changed = Signal()
        """Fires after every commit."""
        self.failed: asyncio.Future[BaseException] = asyncio.get_running_loop().create_future()
        """Set if a background task dies of a bug, after which the node is not to be trusted."""
        self.closing = False
        self._tasks: dict[asyncio.Task[None], None] = {}
        self._trust = store.control.trust
        self._scrub_due = True
        self.signer = Signer(keyring.member.key, keyring.admin.key if keyring.admin else None)
        self.verifier = Verifier(keyring.cluster, parts.workers)
        self.replication = Replication(
            store, keyring, self.signer, self.verifier, parts.link, self.clock_us, self.spawn
        )
        self.completeness = Completeness(store, self.replication)
        after_s = parse_duration(self.config.rotate_after) if self.config.rotate_after else None
        self.rotation = Rotation(
            store,
            keyring,
            self.signer,
            self.replication,
            self.completeness,
            self.clock_us,
            after_s,
            self.spawn,
        )
        self.replication.on_note = self.rotation.receive
        store.on_commit = self._committed

    @property
    def trust(self) -> Trust:
        return self.store.control.trust

    @property
    def name(self) -> str:
        return self.trust.label(self.signer.member.public) or self.given_name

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
        self._scrub_due |= changes.purged
        if self.trust is not self._trust:
            key = self.signer.member.public
            if self._trust.members.is_active(key) and (
                problem := why_not_a_member(self.trust, key)
            ):
                log.error("%s", problem)
            self._trust = self.trust
            self.rotation.wake.fire()
        self.changed.fire()

    async def scrub(self) -> bool:
        """Finish any purge that is still to be scrubbed from the files. False if that must wait."""
        self._scrub_due, done = False, False
        try:
            done = await self.store.run(purging.scrub, None)
        finally:
            self._scrub_due |= not done
        return done

    async def apply_clock(self) -> None:
        """Let claims lapse and future-dated ops through, if their time has come."""
        if self.store.clock_is_due(self.clock_us()):
            await self.store.write(lambda ledger: None)

    async def _keep_house(self) -> None:
        ticks, last_error = 0, None
        while True:
            try:
                await self.apply_clock()
                if self._scrub_due:
                    await self.scrub()
                if ticks % _EXPIRE_RECEIPTS_EVERY == 0:
                    await self.store.write(lambda ledger: receipts.expire(ledger.db, ledger.now_us))
                await self.verifier.release_if_idle()
            except ReplicaError as error:
                if error.message != last_error:
                    log.error("housekeeping failed, and will be tried again: %s", error)
                last_error = error.message
            ticks += 1
            await asyncio.sleep(_TICK_S)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A private folder on the database's own disk, since what goes in it may be as secret."""
        with tempfile.TemporaryDirectory(
            prefix=_SCRATCH_PREFIX, dir=self.keyring.directory
        ) as path:
            yield Path(path)

    async def start(self) -> None:
        # The key files' grants let a replica that lost its database write, and be heard.
        lacking = [op for op in self.keyring.grants if op.op_id not in self.store.tries[Lane.OPS]]
        checked = [check(op, self.keyring.cluster) for op in lacking]
        if grants := [op for op in checked if not self._is_revoked(op)]:
            await self.store.write(lambda ledger: ledger.admit(grants, "key file"))
        await self.completeness.load()
        if self.keyring.take_first_start():
            await self.completeness.declare()
        await self.rotation.promote_granted()
        await self.replication.relink()
        self.spawn(self.completeness.run())
        self.spawn(self.rotation.run())
        self.spawn(self._keep_house())

    def _is_revoked(self, op: Signed | Forged) -> bool:
        """An operator may have dropped such an op from quarantine, and it is to stay away."""
        return (
            isinstance(op, Signed)
            and self.trust.judge(op.op.op_id, op.header) is Reason.REVOKED_KEY
        )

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


@asynccontextmanager
async def run_node(parts: Parts) -> AsyncIterator[Node]:
    parts.keyring.chain()  # a damaged key file is found before anything is opened
    cluster = parts.keyring.cluster
    store = await Store.open(
        parts.database, cluster, parts.clock_us, parts.functions, parts.connect
    )
    node = Node(parts, store)
    try:
        await node.start()
        yield node
    finally:
        await node.close()


@contextmanager
def parts_of(home: Home) -> Iterator[Parts]:
    """Lock a home, and read its config and keys."""
    if not home.config.exists() and not key_path(home.path, "member").exists():
        raise ReplicaError(
            "not_found",
            f"there is no replica in {home.path}; "
            "make one with `replica init` or `replica join`, or name another with --home",
        )
    with locked(home):
        config, keyring = config_file.load(home.config), Keyring.load(home.path)
        link = MqttLink(config.broker.access(home.path), keyring.cluster) if config.broker else None
        for left_by_a_crash in home.path.glob(_SCRATCH_PREFIX + "*"):
            shutil.rmtree(left_by_a_crash)
        functions = installed_functions()
        yield Parts(keyring, config, home.database, link, functions, workers=default_workers())
