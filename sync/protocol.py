"""The sync protocol as a state machine without I/O.

Frames, local changes and the time go in. `poll` returns what to do, and `deadline` says when to
poll again. The broker is assumed to lose, repeat, reorder and replay anything.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from crypto.envelope import Op
from crypto.statements import Scope
from crypto.trust import Trust
from sync import frames, limits
from sync.answers import Load, answer_ask, answer_load, plan_load
from sync.digest import IdTrie
from sync.frames import BadFrameError, Fault, Frame, Kind
from sync.messages import (
    Ask,
    Digests,
    Feature,
    Lane,
    Message,
    Note,
    Ops,
    Piece,
    Ping,
    Pong,
    Push,
    Refused,
    Request,
    State,
    Want,
    WantPiece,
)
from sync.pacing import FrameSize, TokenBucket
from sync.peers import FOREVER, NEVER, Path, Peer
from sync.pull import Pull
from sync.puller import Puller
from sync.session import Identity, Publish, Session


@dataclass(frozen=True)
class Deliver:
    """Unchecked ops from a peer. The caller admits them, then calls `Protocol.admitted`."""

    ops: Sequence[Op]
    peer: Peer
    size: int
    pull: Pull | None


@dataclass(frozen=True)
class NoteReceived:
    peer: Peer
    note: Note


class Told:
    """What a peer says of itself has changed: its features, its pin, its aside or its brokers."""


@dataclass(frozen=True)
class JoinReceived:
    frame: Frame


_FEATURES = sum(feature.value for feature in Feature)

Effect = Publish | Deliver | Load | NoteReceived | Told | JoinReceived


class Protocol:
    def __init__(
        self,
        identity: Identity,
        trust: Trust,
        tries: Mapping[Lane, IdTrie],
        clock_us: Callable[[], int],
        is_admin: Callable[[], bool],
        is_complete: Callable[[], bool],
        wants_excluded: Callable[[Peer], bool] = lambda peer: False,
        shares: Mapping[Scope, IdTrie] | None = None,
    ) -> None:
        """The caller keeps `tries` equal to what is committed, and calls `changed` when it does.

        `shares` has, for other members' scopes, the ids of the ops that both they and we may read.
        """
        self.online = False
        self.online_since = NEVER
        self.dropped: Counter[Fault] = Counter()
        self.newer_version_at = NEVER
        self._effects: list[Effect] = []
        self._clock_us = clock_us
        self._is_admin = is_admin
        self._is_complete = is_complete
        self._size = FrameSize()
        self.session = Session(identity, trust, self._state, self._effects.append)
        self.puller = Puller(
            self.session, tries, self._size, wants_excluded, {} if shares is None else shares
        )
        self._used: set[Path] = set()
        self._recent: dict[int, Path] = {}
        self._joins = TokenBucket(limits.JOINS_PER_S)
        self._backlog_bytes = 0
        self._loads = 0
        self._unpushed: list[Op] = []
        self._unpushed_bytes = 0
        self._next_push_at = NEVER
        self._large_push: tuple[int, float] | None = None
        """The size of a push that the broker has yet to echo, and when to give up on it."""

    def _state(self, peer: Peer | None) -> State:
        puller, trust = self.puller, self.session.trust
        roots = puller.root(Lane.TRUST), puller.root(Lane.OPS, peer)
        ops, excluded = len(puller.trie(Lane.OPS, peer) or ()), puller.trie(Lane.EXCLUDED, peer)
        flags = self._is_admin(), self._is_complete(), _FEATURES
        pin = None if trust.roots.pin.key == trust.cluster else trust.roots.pin.key
        return State(roots, ops, self._clock_us(), *flags, excluded.root if excluded else None, pin)

    # Inputs

    def connected(self, path: Path, now: float) -> None:
        if not self.online or path not in self._used:  # one that comes and goes brings nobody new
            self.online_since = now
        self.online = True
        self._used.add(path)
        self.session.connected(path, now)

    def disconnected(self, path: Path, now: float) -> None:
        self.session.disconnected(path, now)
        self.online = bool(self.session.paths)
        self._give_up_large_push()

    def changed(self, trust: Trust, local: Sequence[Op], now: float, *, removed: int) -> None:
        """The op-set changed. `local` are the new ops that were signed here."""
        if trust is not self.session.trust:
            if not trust.purges.keys() >= self.session.trust.purges.keys():
                self.puller.forget_pulls(now)
            self.session.set_trust(trust, now)
        if removed:
            self.puller.removed(removed, now)
        if removed or self.puller.current is None:
            self.puller.look(now)
        if not self.online:
            return
        self.session.announce(now)
        size = sum(len(op.content) for op in local)
        if self._unpushed_bytes + size <= limits.MAX_PUSH_BYTES:
            self._unpushed.extend(local)
            self._unpushed_bytes += size

    def admitted(self, delivery: Deliver, added: int | None, now: float) -> None:
        """`added` of the delivered ops were new, or None if they could not be stored."""
        self._backlog_bytes -= delivery.size
        if delivery.pull is not None:
            delivery.pull.admitted(added or 0, now)
            if added is None:
                delivery.pull.failure = "its ops could not be stored here"

    def loaded(self, load: Load, ops: Sequence[Op | None] | None) -> None:
        """The ops that a `Load` asked for, or None if they could not be read."""
        self._loads -= 1
        peer = self.session.peers.get(load.run)
        if peer is not None:
            # Checked again, since the peer may have been revoked while storage was read.
            if ops is not None and self._may_fetch(peer, load.request.lane) is not None:
                self.session.send(peer, answer_load(load, ops), peer.answer_by)
            else:
                self.session.send(peer, Refused(load.request.request))

    def receive(self, raw: bytes, path: Path, now: float) -> None:
        try:
            frame = frames.parse(raw)
            if frame.sender == self.session.run:
                self._receive_echo(frame, len(raw), path, now)
            elif frame.kind is Kind.HELLO or not self._came_by_another(raw, path):
                self._receive_frame(frame, path, now)
        except BadFrameError as bad:
            self.dropped[bad.fault] += 1
            if bad.fault is Fault.NEWER_VERSION:
                self.newer_version_at = now

    def _came_by_another(self, raw: bytes, path: Path) -> bool:
        if len(self.session.connections) < 2:
            return False
        first = self._recent.setdefault(hash(raw), path)
        if len(self._recent) > limits.MAX_RECENT_FRAMES:
            del self._recent[next(iter(self._recent))]
        return first != path

    def _receive_echo(self, frame: Frame, size: int, path: Path, now: float) -> None:
        """It shows what the broker lets through."""
        self._size.delivered(size)
        if self._large_push and size >= self._large_push[0]:
            self._large_push = None
        self.session.receive_echo(frame, path, now)

    def _receive_frame(self, frame: Frame, path: Path, now: float) -> None:
        if frame.kind is Kind.HELLO:
            self.puller.heard(peer := self.session.receive_hello(frame, path, now), now)
            self._note_what_it_told(peer)
        elif frame.kind is Kind.JOIN:
            if not self._joins.take(now):
                raise BadFrameError(Fault.OVER_LIMIT)
            self._effects.append(JoinReceived(frame))
        elif frame.kind is Kind.WELCOME:
            raise BadFrameError(Fault.MALFORMED)
        else:
            peer, message = self.session.open(frame, path, now)
            if isinstance(message, Request):
                peer.answer_by = path
            self._receive_message(peer, message, now)
            self._note_what_it_told(peer)

    def _note_what_it_told(self, peer: Peer) -> None:
        told = peer.state.features, peer.state.pin, peer.aside, peer.brokers
        if told != peer.told and peer.contact_at > NEVER:
            peer.told = told
            self._effects.append(Told())

    def _receive_message(self, peer: Peer, message: Message, now: float) -> None:
        match message:
            case Push():
                if self._backlog_bytes > limits.MAX_BACKLOG_BYTES:
                    raise BadFrameError(Fault.OVER_LIMIT)
                self._deliver([frames.op_from_wire(wire) for wire in message.ops], peer, None)
            case Digests() | Ops() | Piece() | Refused():
                pull = self.puller.current
                if pull is None or pull.run != peer.run:
                    raise BadFrameError(Fault.STALE)
                self._deliver(pull.receive(message, now), peer, pull)
            case Pong():
                self.session.receive_pong(peer, message, now)
                self.puller.heard(peer, now)
            case Ping() | Ask() | Want() | WantPiece():
                if not peer.answers.take(now):
                    raise BadFrameError(Fault.OVER_LIMIT)
                self._answer(peer, message, now)
            case _:
                if not peer.notes.take(now):
                    raise BadFrameError(Fault.OVER_LIMIT)
                self._effects.append(NoteReceived(peer, message))

    def _deliver(self, ops: Sequence[Op], peer: Peer, pull: Pull | None) -> None:
        if ops:
            size = sum(len(op.signature) + len(op.content) for op in ops)
            self._backlog_bytes += size
            self._effects.append(Deliver(ops, peer, size, pull))
            if pull is not None:
                pull.unadmitted += 1

    def _may_fetch(self, peer: Peer, lane: Lane) -> IdTrie | None:
        # Trust goes to anyone with a grant chain. Our own knowledge may be the stale one, and a
        # revoked replica must learn to stop taking writes.
        is_allowed = lane is Lane.TRUST or self.session.is_member(peer)
        return self.puller.trie(lane, peer) if is_allowed else None

    def _answer(self, peer: Peer, request: Ping | Request, now: float) -> None:
        if isinstance(request, Ping):
            opset = self._may_fetch(peer, Lane.OPS)
            holds = opset is not None and all(op_id in opset for op_id in request.probe)
            self.session.receive_ping(peer, request, holds, now)
            self.puller.heard(peer, now)
        elif (trie := self._may_fetch(peer, request.lane)) is None:
            self.session.send(peer, Refused(request.request))
        elif isinstance(request, Ask):
            self.session.send(peer, answer_ask(trie, request), peer.answer_by)
        elif self._loads >= limits.MAX_LOADS:
            raise BadFrameError(Fault.OVER_LIMIT)
        else:
            self._loads += 1
            self._effects.append(plan_load(trie, peer.run, request))

    # Outputs

    @property
    def deadline(self) -> float:
        if not self.online:
            return FOREVER
        push_at = self._next_push_at if self._unpushed else FOREVER
        return min(self.session.deadline, self.puller.deadline, push_at)

    def poll(self, now: float) -> list[Effect]:
        if self.online:
            self._push(now)
            self.session.tick(now)
        self.puller.advance(now, may_ask=self._backlog_bytes <= limits.MAX_BACKLOG_BYTES)
        effects = [e for e in self._effects if self.online or not isinstance(e, Publish)]
        self._effects.clear()
        return effects

    def _push(self, now: float) -> None:
        """Broadcast new local ops. Whatever this skips or loses, the next pull brings."""
        if self._large_push and now >= self._large_push[1]:
            self._give_up_large_push()
        if not self._unpushed or now < self._next_push_at:
            return
        unpushed, self._unpushed, self._unpushed_bytes = self._unpushed, [], 0
        # Every push costs each peer a commit, so a larger cluster coalesces for longer.
        self._next_push_at = now + limits.PUSH_GAP_S * self.session.audience
        for push in self._batches(unpushed):
            size = self.session.broadcast(push)
            least = self._large_push[0] if self._large_push else limits.MIN_FRAME_BYTES
            if size > least and self.session.identity.reads is None:  # or it hears no echo
                self._large_push = size, now + limits.ECHO_TIMEOUT_S
        for peer in self.session.peers.values():  # a scoped member has no push key
            if peer.reads and peer.is_present(now) and (share := self._may_fetch(peer, Lane.OPS)):
                for push in self._batches([op for op in unpushed if op.op_id in share]):
                    self.session.send(peer, push)

    def _batches(self, ops: Sequence[Op]) -> list[Push]:
        budget, room, batches = self._size.budget, 0, list[list[bytes]]()
        for wire in map(frames.op_to_wire, ops):
            if (size := len(wire) + 5) <= budget:
                if size > room:
                    batches.append([])
                    room = budget
                batches[-1].append(wire)
                room -= size
        return [Push(tuple(batch)) for batch in batches]

    def _give_up_large_push(self) -> None:
        if self._large_push:
            self._size.lost(self._large_push[0])
            self._large_push = None
