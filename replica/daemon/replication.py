"""The asyncio shell around the protocol: it carries out effects, and keeps the timer."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from itertools import groupby, islice
from typing import Any

from crypto.envelope import Forged, Op, Signed
from replica.daemon.keyring import Keyring
from replica.daemon.verification import Verifier
from replica.daemon.waking import Signal
from replica.errors import ReplicaError
from replica.store import enrolment
from replica.store.ledger import Ledger
from replica.store.opset import Changes
from replica.store.rows import Rows
from replica.store.signer import Signer
from replica.store.store import Store
from sync.answers import Load
from sync.frames import Frame
from sync.link import Link
from sync.messages import Note
from sync.peers import FOREVER, Peer
from sync.protocol import Deliver, JoinReceived, NoteReceived, Protocol
from sync.session import Publish

log = logging.getLogger(__name__)

_BATCH_OPS = 2000

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Replication:
    """The station that a link serves. A new key starts a new run, and so a new `protocol`."""

    def __init__(
        self,
        store: Store,
        keyring: Keyring,
        signer: Signer,
        verifier: Verifier,
        link: Link | None,
        clock_us: Callable[[], int],
        spawn: Spawn,
    ) -> None:
        self.link = link
        self.wanted_online = True
        self.complete = False
        """What peers are told of the database. See `Completeness`."""
        self.heard = Signal()
        """Fires when what is known of peers may have changed."""
        self.on_note: Callable[[Peer, Note], None] = lambda peer, note: None
        self._store = store
        self._keyring = keyring
        self._signer = signer
        self._verifier = verifier
        self._clock_us = clock_us
        self._spawn = spawn
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._serving: asyncio.Task[None] | None = None
        self._switching = asyncio.Lock()
        self._arrived: deque[tuple[Protocol, Deliver]] = deque()
        self._intake: asyncio.Task[None] | None = None
        self.protocol = self._new_protocol()

    def _new_protocol(self) -> Protocol:
        store = self._store
        return Protocol(
            self._keyring.identity(),
            store.control.trust,
            store.tries,
            self._clock_us,
            lambda: self._signer.is_admin(store.control.trust),
            lambda: self.complete,
        )

    def now(self) -> float:
        return self._loop.time()

    async def set_online(self, online: bool) -> None:
        self.wanted_online = online
        await self.relink()

    async def relink(self) -> None:
        """Bring the link in line with `wanted_online`, and the run with the keyring."""
        async with self._switching:
            stale = self.protocol.session.identity.key is not self._keyring.member.key
            if self._serving and (stale or not self.wanted_online):
                self._serving.cancel()
                await asyncio.wait([self._serving])
                self._serving = None
            if stale:
                self.protocol = self._new_protocol()
            if self.link and self.wanted_online and self._serving is None:
                self._serving = self._spawn(self.link.serve(self))

    # What the link calls

    @property
    def run(self) -> bytes:
        return self.protocol.session.run

    def farewell(self) -> bytes:
        return self.protocol.session.farewell()

    def connected(self) -> None:
        self.protocol.connected(self.now())
        self.pump()

    def disconnected(self) -> None:
        self.protocol.disconnected(self.now())
        self.pump()

    def receive(self, frame: bytes) -> None:
        try:
            self.protocol.receive(frame, self.now())
        except Exception:
            log.exception("dropped a frame that hit a bug")  # one frame must not stop a replica
        self.pump()

    # What the replica calls

    def committed(self, changes: Changes) -> None:
        if changes.ops:
            removed = len(changes.ops) - sum(changes.ops.values())
            trust = self._store.control.trust
            self.protocol.changed(trust, changes.local, self.now(), removed=removed)
            self.pump()

    def pump(self) -> None:
        """Carry out whatever the protocol wants done. Call it after any input."""
        protocol = self.protocol
        for effect in protocol.poll(self.now()):
            match effect:
                case Publish(to, frame) if self.link:
                    self.link.publish(to, frame)
                case Deliver():
                    self._arrived.append((protocol, effect))
                    if self._intake is None or self._intake.done():
                        self._intake = self._spawn(self._take_in())
                case Load():
                    self._spawn(self._load(protocol, effect))
                case NoteReceived(peer, note):
                    self.on_note(peer, note)
                case JoinReceived(frame) if self._signer.admin:
                    self._spawn(self._answer_join(frame))
        # A timer that is too early costs one idle poll, so only an earlier deadline moves it.
        deadline = protocol.deadline
        if deadline < (self._timer.when() if self._timer else FOREVER):
            if self._timer:
                self._timer.cancel()
            self._timer = self._loop.call_at(max(deadline, self.now() + 0.0005), self._on_timer)
        self.heard.fire()

    def _on_timer(self) -> None:
        self._timer = None
        self.pump()

    def stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    # Effects

    async def _take_in(self) -> None:
        """Verify one batch while the one before it commits."""
        committing: asyncio.Task[None] | None = None
        while self._arrived:
            batch: list[tuple[Protocol, Deliver]] = []
            ops: list[Op] = []
            while self._arrived and len(ops) < _BATCH_OPS:
                batch.append(self._arrived.popleft())
                ops += batch[-1][1].ops
            checked = await self._verifier.check(ops)
            if committing:
                await committing
            committing = self._spawn(self._commit(batch, checked))

    async def _commit(
        self, batch: Sequence[tuple[Protocol, Deliver]], checked: Sequence[Signed | Forged]
    ) -> None:
        runs = [[*run] for _, run in groupby(batch, lambda item: (item[1].peer.run, item[1].pull))]

        def admit(ledger: Ledger) -> list[int | None]:
            remaining = iter(checked)
            stored: list[int | None] = []
            for run in runs:
                ops = list(islice(remaining, sum(len(delivery.ops) for _, delivery in run)))
                peer = run[0][1].peer
                admitted = ledger.admit(ops, f"peer {ledger.trust.label(peer.key) or peer.name}")
                stored += [admitted.stored] + [0] * (len(run) - 1)
            return stored

        try:
            stored = await self._store.write(admit)
        except ReplicaError as error:
            log.warning("could not store ops from peers: %s", error)
            stored = [None] * len(batch)
        for (protocol, delivery), count in zip(batch, stored, strict=True):
            protocol.admitted(delivery, count, self.now())
        self.pump()

    async def _load(self, protocol: Protocol, load: Load) -> None:
        ops = None
        try:
            ops = await self._store.read(partial(_read_ops, load), "peers")
        except ReplicaError as error:
            log.warning("could not read ops for a peer: %s", error)
        protocol.loaded(load, ops)
        self.pump()

    async def _answer_join(self, frame: Frame) -> None:
        try:
            answer = await self._store.write(
                lambda ledger: enrolment.answer_join(ledger, self._signer, frame)
            )
        except ReplicaError as error:
            log.warning("could not answer a join request: %s", error)
            return
        if answer and self.link:
            self.link.publish(frame.sender, answer)


def _read_ops(load: Load, rows: Rows) -> list[Op | None]:
    ops: list[Op | None] = []
    size = 0
    for op_id in load.ids:
        query = "SELECT id, signature, content FROM ops WHERE id = ?"
        row = rows.db.execute(query, (op_id,)).fetchone()
        ops.append(row and Op(*row))
        size += len(row[2]) if row else 0
        if size > load.max_bytes:
            break
    return ops
