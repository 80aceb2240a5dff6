"""The asyncio shell around the protocol: it carries out effects, and keeps the timer."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

from crypto.envelope import Forged, Op, Signed
from crypto.trust import Trust
from replica import limits
from replica.errors import ReplicaError
from replica.node import peers as view
from replica.node.clock import ClockWatch
from replica.node.links import Port, Route
from replica.node.scope_tries import ScopeTries
from replica.node.signal import Signal
from replica.node.verifier import Verifier
from replica.store import admission, ops, quarantine
from replica.store.signer import Signer
from replica.store.store import Priority, Store
from replica.store.transaction import Changes, Snapshot, Transaction
from sync.answers import Load
from sync.frames import Frame
from sync.link import Link
from sync.messages import Aside, Lane, Note
from sync.peers import FOREVER, NEVER, Path, Peer
from sync.protocol import Deliver, JoinReceived, NoteReceived, Protocol, Told
from sync.session import Identity, Publish

log = logging.getLogger(__name__)

_BATCH_OPS = 3000
_LOOK_AGAIN_S = 0.1
_LONG_LIST_BYTES = 16 * 1024
"""An op of this size may purge hundreds, so it ends its batch."""

_Batch = list[tuple[Protocol, Deliver]]
Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


@dataclass(eq=False)
class Replication:
    """What the links serve. A new key starts a new run, and so a new `protocol`."""

    _store: Store
    _signer: Signer
    _identity: Callable[[], Identity]
    _verifier: Verifier
    _spawn: Spawn

    def __post_init__(self) -> None:
        self.wanted_online = True
        self.was_complete = self.complete = False
        """What peers are told of the database. See `Completeness`."""
        self.heard = Signal()
        """Fires when what is known of peers may have changed."""
        self.told = Signal()
        """Fires when what a peer says of itself has changed, or `has_lost_own_ops`."""
        self.on_note: Callable[[view.Peer, Note], None] = lambda peer, note: None
        self.on_join: Callable[[Frame], Coroutine[Any, Any, None]] | None = None
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self.routes: Mapping[Path, Route] = {}
        self._serving: dict[Path, tuple[Link, asyncio.Task[None]]] = {}
        self._brokers = b""
        self._switching = asyncio.Lock()
        self._arrived: deque[tuple[Protocol, Deliver]] = deque()
        self._intake: asyncio.Task[None] | None = None
        self.pulled_from: set[bytes] = set()
        """As `Puller.pulled_from`, since the daemon started, and so across rotations."""
        self.first_online_at = FOREVER
        self._started_us = self._store.clock_us()
        self._clock = ClockWatch(self.now(), self._started_us, self._store.last_received_us)
        self.aside_for: Callable[[bytes], Aside | None] = lambda key: None
        self.has_lost_own_ops = False
        """Whether peers have brought back what this home signed after its database ends."""
        self.reads = self._identity().reads
        self.scopes = ScopeTries(self._store, self.reads, self._scopes_are_ready)
        self.protocol = self._new_protocol()

    def _scopes_are_ready(self) -> None:
        self.protocol.changed(self._store.control.trust, (), self.now(), removed=0)
        self.pump()

    def _new_protocol(self) -> Protocol:
        store = self._store
        flags = lambda: self._signer.is_admin(store.control.trust), lambda: self.complete
        about = self._identity(), store.control.trust, store.tries, store.clock_us
        protocol = Protocol(*about, *flags, self._wants_excluded, self.scopes.tries)
        protocol.puller.pulled_from = self.pulled_from
        protocol.session.aside_for = lambda key: self.aside_for(key)
        protocol.session.brokers = self._brokers
        return protocol

    def _wants_excluded(self, peer: Peer) -> bool:
        trust = self._store.control.trust
        muted = peer.key in self._store.reports.muted and not trust.members.is_active(peer.key)
        is_ready = self._signer.is_admin(trust) and not self._store.is_evicting
        return is_ready and not muted and self.has_room_for_reports(peer.key, peer.name)

    def has_room_for_reports(self, key: bytes, name: str) -> bool:
        """A revoked key can sign any number of ops, and hand them to us or to an unwary peer."""
        trust, spent = self._store.control.trust, self._store.reports.bytes_by_source
        total = limits.MAX_REPORTED_BYTES // (1 if trust.members.is_active(key) else 2)
        own = spent.get(_source(trust, key, name), 0)
        return own < limits.MAX_REPORTED_BYTES_PER_PEER and sum(spent.values()) < total

    def now(self) -> float:
        return self._loop.time()

    async def set_online(self, online: bool) -> None:
        self.wanted_online = online
        await self.relink()

    async def relink(self, *, anew: bool = False) -> None:
        """Bring the links in line with `routes` and `wanted_online`, and the run with the key."""
        async with self._switching:
            stale = self.protocol.session.identity.key is not self._signer.member
            wanted = {p: route.link for p, route in self.routes.items() if self.wanted_online}
            serving = self._serving.items()
            ending = {
                p: t for p, (link, t) in serving if stale or anew or wanted.get(p) is not link
            }
            for task in ending.values():
                task.cancel()
            if ending:
                await asyncio.wait(ending.values())
            self._serving = {path: held for path, held in serving if path not in ending}
            if stale:
                self.protocol = self._new_protocol()
            for path, link in wanted.items():
                if path not in self._serving:
                    self._serving[path] = link, self._spawn(self._serve(path, link))

    async def _serve(self, path: Path, link: Link) -> None:
        # The first hello needs the digest of every id, and reads should not wait for that.
        for _ in self._store.tries[Lane.OPS].hash_in_steps():
            await asyncio.sleep(0)
        await link.serve(Port(self.protocol, path, self.now, self.pump))

    # What the replica calls

    def peers(self) -> view.Peers:
        now, clock_us = self.now(), self._store.clock_us()
        session = self.protocol.session
        heard = (p for p in session.peers.values() if p.contact_at > NEVER and session.is_member(p))
        return view.look(
            self.protocol,
            now,
            clock_us,
            clock=self._clock.look(now, clock_us, (peer.clock_minus_now_s for peer in heard)),
            routes=self.routes,
            is_complete=self.complete,
            first_online_at=self.first_online_at,
        )

    async def wait_until(
        self,
        condition: Callable[[], object],
        timeout: float,
        next_look: Callable[[], float] = lambda: FOREVER,
    ) -> bool:
        """False if time ran out. It looks at each frame and commit, and now and then between."""
        deadline = self.now() + timeout
        while not condition():
            if (now := self.now()) >= deadline:
                return False
            await self.heard.wait(min(now + _LOOK_AGAIN_S, next_look(), deadline) - now)
        return True

    def publish(self, to: bytes | None, frame: bytes, only: Path | None = None) -> None:
        for path, (link, _) in self._serving.items():
            if only in (None, path) and link.state.is_connected:
                link.publish(to, frame)

    def tell_of_brokers(self, digest: bytes) -> None:
        if digest != self._brokers:
            self._brokers = self.protocol.session.brokers = digest
            self.announce()

    def send(self, run: bytes, note: Note) -> None:
        if peer := self.protocol.session.peers.get(run):
            self.protocol.session.send(peer, note)
            self.pump()

    def ping(self, some: Iterable[view.Peer]) -> None:
        session = self.protocol.session
        for peer in filter(None, (session.peers.get(each.run) for each in some)):
            session.challenge(peer, self.now())
        self.pump()

    def announce(self) -> None:
        if self.protocol.online:
            self.protocol.session.announce(self.now())
            self.pump()

    def hurry(self) -> None:
        """Pull without the usual rests."""
        self.protocol.puller.hurry(self.now())
        self.pump()

    def fetch_again(self) -> None:
        """Ops were taken out here that peers still hold."""
        self.protocol.puller.forget_roots()
        self.hurry()

    def committed(self, changes: Changes) -> None:
        if (
            changes.ops
            or changes.excluded
            or self._store.control.trust is not self.protocol.session.trust
        ):
            self.scopes.committed(changes)
            removed = len(changes.ops) - sum(changes.ops.values())
            trust = self._store.control.trust
            self.protocol.changed(trust, changes.local, self.now(), removed=removed)
            self.pump()

    def pump(self) -> None:
        """Carry out whatever the protocol wants done. Call it after any input."""
        protocol = self.protocol
        self.first_online_at = min(self.first_online_at, self.now() if protocol.online else FOREVER)
        for effect in protocol.poll(self.now()):
            match effect:
                case Publish(to, frame, path):
                    self.publish(to, frame, path)
                case Deliver():
                    self._arrived.append((protocol, effect))
                    if self._intake is None or self._intake.done():
                        self._intake = self._spawn(self._take_in())
                case Load():
                    self._spawn(self._load(protocol, effect))
                case NoteReceived(peer, note):
                    self.on_note(
                        view.look_at(protocol, peer, self.now(), self._store.clock_us()), note
                    )
                case Told():
                    self.told.fire()
                case JoinReceived(frame) if self._signer.admin and self.on_join:
                    self._spawn(self.on_join(frame))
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
            batch: _Batch = []
            unchecked: list[Op] = []
            while self._arrived and len(unchecked) < _BATCH_OPS:
                batch.append(self._arrived.popleft())
                unchecked += (arrived := batch[-1][1].ops)
                if any(len(op.content) > _LONG_LIST_BYTES for op in arrived):
                    break
            checked = await self._verifier.check(unchecked)
            if committing:
                await committing
            committing = self._spawn(self._commit(batch, checked))

    async def _commit(self, batch: _Batch, checked: Sequence[Signed | Forged]) -> None:
        own = self._signed_in_the_gap(checked) if self.was_complete else []
        try:
            stored = await self._store.write(_admit, batch, checked, priority=Priority.SHARED)
        except ReplicaError as error:
            log.warning("could not store ops from peers: %s", error)
            stored = [None] * len(batch)
        if any(op_id in self._store.tries[Lane.OPS] for op_id in own):
            self.has_lost_own_ops = True
            self.told.fire()
        for (protocol, delivery), count in zip(batch, stored, strict=True):
            protocol.admitted(delivery, count, self.now())
        self.pump()

    def _signed_in_the_gap(self, checked: Sequence[Signed | Forged]) -> list[bytes]:
        """With our keys, between the database's last op and this start."""
        keys = {key.public for key in (self._signer.member, self._signer.admin) if key}
        since_us, held = (
            self._store.last_received_us or self._started_us,
            self._store.tries[Lane.OPS],
        )
        return [
            op.op.op_id
            for op in checked
            if isinstance(op, Signed) and op.header.author in keys
            if since_us < op.header.time_us < self._started_us and op.op.op_id not in held
        ]

    async def _load(self, protocol: Protocol, load: Load) -> None:
        found = None
        try:
            found = await self._store.read(_read_ops, load, reader="peers")
        except ReplicaError as error:
            log.warning("could not read ops for a peer: %s", error)
        protocol.loaded(load, found)
        self.pump()


def _source(trust: Trust, key: bytes, name: str) -> str:
    kind = "peer" if trust.members.is_active(key) else "outsider"
    return f"{kind} {trust.label(key) or name}"


def _admit(tx: Transaction, batch: _Batch, checked: Sequence[Signed | Forged]) -> list[int | None]:
    """How many ops each delivery added. Neighbours from one pull are admitted as one."""
    remaining = iter(checked)
    stored: list[int | None] = []
    for _, group in groupby((delivery for _, delivery in batch), lambda d: (d.peer.run, d.pull)):
        run = list(group)
        arriving = list(islice(remaining, sum(len(delivery.ops) for delivery in run)))
        source, pull = _source(tx.trust, run[0].peer.key, run[0].peer.name), run[0].pull
        reported = pull is not None and pull.lane is Lane.EXCLUDED
        stored += [admission.admit(tx, arriving, source, reported=reported).stored]
        stored += [0] * (len(run) - 1)
    return stored


def _read_ops(snapshot: Snapshot, load: Load) -> list[Op | None]:
    db, found, size = snapshot.db, [], 0
    stored: Iterator[Op | None]
    if load.request.lane is Lane.EXCLUDED:
        stored = (quarantine.get_excluded(db, op_id) for op_id in load.ids)
    else:
        stored = ops.get_each(db, load.ids)
    for op in stored:
        found.append(op)
        if (size := size + (len(op.content) if op else 0)) > load.max_bytes:
            break
    return found
