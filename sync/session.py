"""One run's presence in a cluster: hellos, challenges, and the keys that frames travel under.

A hello proves who made it but not when. So a peer is present only while it keeps answering
nonces of ours: directly in a pong, or by echoing the nonce of one of our hellos in its own.

Each broker is a path with its own hellos and its own will, so a peer that is on one of them sees
what it would if there were no other.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from crypto.channel import Exchange, Opener, Sealer
from crypto.envelope import Op, read_header
from crypto.keys import SIGNATURE_BYTES, Domain, SecretKey, verify
from crypto.patterns import includes
from crypto.statements import Handover, Scope
from crypto.trust import Trust, find_chain
from sync import frames, limits
from sync.frames import BadFrameError, Fault, Frame, Kind
from sync.messages import (
    NONCE_BYTES,
    UNKNOWN,
    Aside,
    Feature,
    Hello,
    Lane,
    Message,
    Ping,
    Pong,
    Push,
    State,
)
from sync.pacing import TokenBucket
from sync.peers import FOREVER, NEVER, Path, Peer, Proof


@dataclass(frozen=True)
class Identity:
    cluster: bytes
    key: SecretKey
    chain: tuple[Op, Op]
    """Root's grant to an admin, and that admin's grant to this key."""
    reads: Scope = None


class Publish(NamedTuple):
    to: bytes | None
    """A run's id, or None for everyone."""
    frame: bytes
    path: Path | None = None
    """By default, every one."""


@dataclass
class Connection:
    number: int
    is_open: bool = False
    unechoed_since: float = FOREVER
    """When the oldest hello was sent that the broker has not yet delivered back to us."""


class _Challenge(NamedTuple):
    run: bytes
    asked_at: float
    probe: tuple[bytes, ...]
    push_key: bytes | None


def _unscoped(trust: Trust) -> set[bytes]:
    return {standing.key for standing in trust.members.active if standing.reads is None}


class Session:
    def __init__(
        self,
        identity: Identity,
        trust: Trust,
        state: Callable[[Peer | None], State],
        publish: Callable[[Publish], None],
    ) -> None:
        self.identity = identity
        self.trust = trust
        self.peers: dict[bytes, Peer] = {}
        self.aside_for: Callable[[bytes], Aside | None] = lambda key: None
        self.audience = 0
        """How many peers set the pace: those that have neither left nor been revoked."""
        self.connections: dict[Path, Connection] = {}
        self.brokers = b""
        """For our hellos."""
        self._exchange = Exchange()
        self.run = frames.run_id(identity.key.public, self._exchange.public)
        self._state = state
        self._publish = publish
        self._push = Sealer.generate()
        self._connection = self._number = self._hello_bytes = 0
        self._nonces: dict[bytes, float] = {}
        self._challenges: dict[bytes, _Challenge] = {}
        self._hello_at, self._last_hello_at = FOREVER, NEVER
        self._hello_gap_s = limits.HELLO_MIN_GAP_S
        self._challenge_at = FOREVER
        self._hellos = TokenBucket(limits.HELLOS_PER_S)
        self._strangers = TokenBucket(limits.STRANGERS_PER_S, limits.MAX_PEERS)

    # Connections and timers

    @property
    def paths(self) -> list[Path]:
        """Those that are connected."""
        return [path for path, connection in self.connections.items() if connection.is_open]

    def farewell(self, path: Path) -> bytes:
        """Start a new connection. Returns the hello that ends it, for the broker's last will."""
        self._connection += 1
        self.connections[path] = Connection(self._connection)
        return self._hello(path, bytes(NONCE_BYTES), leaving=True)

    def connected(self, path: Path, now: float) -> None:
        self.connections[path].is_open = True
        self._hello_at, self._hello_gap_s = now, limits.HELLO_MIN_GAP_S
        for peer in self.peers.values():
            self._court(peer, now)

    def disconnected(self, path: Path, now: float) -> None:
        self.connections[path] = Connection(self.connections[path].number)
        for peer in self.peers.values():
            if path in peer.trails:
                peer.trails[path].heard_at = NEVER
            if not peer.paths(now):
                peer.left_at = now
        if self.paths:
            self.announce(now)  # for those who took our will on that path for our last
        else:
            self._hello_at = FOREVER

    def announce(self, now: float) -> None:
        """Say hello soon. The gap grows with the cluster, since everyone gets every hello."""
        shared_s = self.audience * self._hello_bytes / limits.HELLO_BYTES_PER_S
        gap = max(limits.HELLO_MIN_GAP_S, shared_s)
        self._hello_gap_s = gap
        soon = max(now + limits.HELLO_DEBOUNCE_S, self._last_hello_at + gap)
        self._hello_at = min(self._hello_at, soon)

    def _count_audience(self, now: float) -> None:
        keys = self.trust.members.keys
        self.audience = sum(
            not (peer.has_left or (peer.key in keys and keys[peer.key].revoked))
            for peer in self.peers.values()
            if now - peer.heard_at < limits.PRESENCE_S
        )

    @property
    def deadline(self) -> float:
        return min(self._hello_at, self._challenge_at)

    def tick(self, now: float) -> None:
        if now >= self._hello_at:
            self._broadcast_hello(now)
        if now >= self._challenge_at:
            for peer in self.peers.values():
                if now >= peer.challenge_at:
                    self._retry_challenge(peer, now)
            self._challenge_at = min((p.challenge_at for p in self.peers.values()), default=FOREVER)

    def set_trust(self, trust: Trust, now: float) -> None:
        before, self.trust = self.trust, trust
        lost_rights = not _unscoped(before) <= _unscoped(trust)
        if trust.roots.is_known and not before.roots.is_known:
            roots = trust.roots.anchors(())
            self.peers = {run: peer for run, peer in self.peers.items() if peer.root in roots}
        self._count_audience(now)
        if lost_rights:
            self._push = Sealer.generate()
        for peer in self.peers.values():
            self._court(peer, now)

    def is_member(self, peer: Peer) -> bool:
        """And of the scope that its hello showed, so that a second grant can't widen that."""
        members = self.trust.members
        return members.is_active(peer.key) and members.keys[peer.key].reads == peer.reads

    def is_restricted(self, peer: Peer) -> bool:
        """Whether a scope, theirs or ours, narrows what we share."""
        return peer.reads is not None or self.identity.reads is not None

    def can_hold_all_of_ours(self, peer: Peer) -> bool:
        return includes(peer.reads, self.identity.reads)

    # Hellos

    def _say_hello(self, to: bytes | None, nonce: bytes, echoes: bytes = b"") -> int:
        """Returns its size."""
        hellos = {path: self._hello(path, nonce, echoes) for path in self.paths}
        for path, hello in hellos.items():
            self._publish(Publish(to, hello, path))
        return max(map(len, hellos.values()), default=0)

    def _hello(
        self, path: Path, nonce: bytes, echoes: bytes = b"", *, leaving: bool = False
    ) -> bytes:
        self._number += 1
        identity = self.identity
        admin_grant, grant = map(frames.op_to_wire, identity.chain)
        hello = Hello(
            identity.key.public,
            self._exchange.public,
            (admin_grant, grant),
            self.connections[path].number,
            leaving,
            self._number,
            self._state(None),
            nonce,
            echoes,
            self._handovers(),
            self.brokers,
        )
        body = msgspec.msgpack.encode(hello)
        signature = identity.key.sign(Domain.HELLO, identity.cluster, body)
        return frames.header(Kind.HELLO, self.run) + signature + body

    def _handovers(self) -> tuple[Handover, ...]:
        """Up to the root that granted our admin."""
        roots, grant = self.trust.roots, read_header(self.identity.chain[0].content)
        line = (
            roots.line[: roots.line.index(grant.author) + 1]
            if grant and grant.author in roots.line
            else ()
        )
        return tuple(h for h in roots.handovers if h.new in line)[-limits.MAX_HANDOVERS :]

    def _broadcast_hello(self, now: float) -> None:
        self._nonces = {n: at for n, at in self._nonces.items() if now - at < limits.PRESENCE_S}
        self.peers = {
            run: peer
            for run, peer in self.peers.items()
            if now - peer.heard_at < limits.FORGET_PEER_S
        }
        self._count_audience(now)
        nonce = os.urandom(NONCE_BYTES)
        self._nonces[nonce] = now
        echoes = b"".join(peer.nonce for peer in self.peers.values() if peer.is_present(now))
        self._hello_bytes = self._say_hello(None, nonce, echoes)
        for connection in map(self.connections.__getitem__, self.paths):
            connection.unechoed_since = min(connection.unechoed_since, now)
        self._last_hello_at = now
        self._hello_gap_s = min(limits.HELLO_MAX_GAP_S, 2 * self._hello_gap_s)
        self._hello_at = now + self._hello_gap_s
        if self.trust.members.is_active(self.identity.key.public):
            self._tell_shares(now)

    def _tell_shares(self, now: float) -> None:
        """A hello can't carry the digest of every share, so each peer that differs is told."""
        for peer in filter(self.is_restricted, self.peers.values()):
            ours = self._state(peer).roots[Lane.OPS]
            if peer.is_present(now) and ours not in (UNKNOWN, peer.state.roots[Lane.OPS]):
                self.challenge(peer, now)

    def receive_echo(self, frame: Frame, path: Path, now: float) -> None:
        """Two paths may lead to one broker, where older hosts take either's will for the end."""
        connection = self.connections[path]
        connection.unechoed_since = FOREVER
        if frame.kind is Kind.HELLO and len(self.connections) > 1:
            hello = frames.unpack_hello(frame.body[SIGNATURE_BYTES:])
            if hello.leaving and hello.connection >= connection.number:
                connection.number = self._connection = self._connection + 1
                self.announce(now)

    def receive_hello(self, frame: Frame, path: Path, now: float) -> Peer:
        signature, body = frame.body[:SIGNATURE_BYTES], frame.body[SIGNATURE_BYTES:]
        hello = frames.unpack_hello(body)
        if frame.sender != frames.run_id(hello.key, hello.exchange_key):
            raise BadFrameError(Fault.UNAUTHENTICATED)
        peer = self.peers.get(frame.sender)
        if peer and path in peer.trails and not peer.trails[path].is_behind(hello):
            raise BadFrameError(Fault.STALE)
        if not (self._strangers if peer is None else self._hellos).take(now):
            raise BadFrameError(Fault.OVER_LIMIT)
        if not verify(hello.key, signature, Domain.HELLO, self.identity.cluster, body):
            raise BadFrameError(Fault.UNAUTHENTICATED)
        peer = peer or self._meet(frame.sender, hello, now)
        trail = peer.heard_by(path, now)
        is_news, trail.order = trail.order[:2] != hello.order[:2], hello.order
        peer.has_left = not peer.paths(now)
        if is_news:
            self._count_audience(now)
        if peer.has_left:
            peer.left_at, peer.challenge_at = now, FOREVER
        if hello.leaving:
            return peer
        if hello.number > peer.hello_number:  # a slower path may bring an older one
            peer.hello_number, peer.nonce, peer.brokers = hello.number, hello.nonce, hello.brokers
            self._take_state(peer, self._for_us(peer, hello.state), now)
        for at in range(0, len(hello.echoes), NONCE_BYTES):
            asked_at = self._nonces.get(hello.echoes[at : at + NONCE_BYTES], NEVER)
            peer.contact_at = max(peer.contact_at, asked_at)
        self._court(peer, now)
        return peer

    def _meet(self, run: bytes, hello: Hello, now: float) -> Peer:
        grants, roots = (
            [*map(frames.op_from_wire, hello.chain)],
            self.trust.roots.anchors(hello.handovers),
        )
        # Until the pinned root's statement is here, anyone may bring it. There is nothing to take.
        if not self.trust.roots.is_known and (header := read_header(grants[0].content)):
            roots.add(header.author)
        chain = find_chain(self.identity.cluster, hello.key, grants, roots)
        channel = self._exchange.channel(hello.exchange_key)
        if chain is None or channel is None:
            raise BadFrameError(Fault.UNAUTHENTICATED)
        if len(self.peers) >= limits.MAX_PEERS:
            # A stolen key can start any number of runs. Live members are the last to make room.
            least = min(
                self.peers.values(),
                key=lambda p: (p.is_present(now), self.is_member(p), p.heard_at),
            )
            if least.is_present(now) and self.is_member(least):
                raise BadFrameError(Fault.OVER_LIMIT)
            del self.peers[least.run]
        for twin in self.peers.values():  # is it a restart, or are two hosts using that key?
            if twin.key == hello.key and twin.is_present(now):
                self.challenge(twin, now)
        grant, untold = chain[1].body, State((UNKNOWN, UNKNOWN), 0, 0, admin=False, complete=False)
        peer = Peer(
            run, hello.key, grant.name, *channel, untold, now, now, grant.reads, chain[0].author
        )
        self._take_state(peer, self._for_us(peer, hello.state), now)
        self.peers[run] = peer
        return peer

    def _for_us(self, peer: Peer, announced: State) -> State:
        """A hello tells of the peer's whole op-set, which says nothing of what we share."""
        if not self.is_restricted(peer):
            return announced
        roots = announced.roots[Lane.TRUST], peer.state.roots[Lane.OPS]
        return replace(announced, roots=roots, ops=peer.state.ops)

    def _take_state(self, peer: Peer, state: State, now: float) -> None:
        # A peer that holds only a part of our share can't vouch that we have it all.
        peer.state = state if self.can_hold_all_of_ours(peer) else replace(state, complete=False)
        peer.clock_minus_now_s = state.clock_us / 1e6 - now

    # Challenges, which also hand over push keys

    def _push_key_for(self, peer: Peer) -> bytes | None:
        return self._push.secret if self.is_member(peer) and peer.reads is None else None

    def _needs_challenge(self, peer: Peer, now: float) -> bool:
        return not peer.is_present(now) or self._push_key_for(peer) not in (None, peer.our_push_key)

    def _court(self, peer: Peer, now: float) -> None:
        """Challenge a peer a few times. Only news from it, or of trust, starts a new round."""
        if peer.challenge_at == FOREVER and not peer.has_left and self._needs_challenge(peer, now):
            peer.challenges_left = limits.CHALLENGE_ATTEMPTS
            peer.challenge_at = self._challenge_at = now

    def _retry_challenge(self, peer: Peer, now: float) -> None:
        peer.challenge_at = FOREVER
        if peer.challenges_left and self._needs_challenge(peer, now):
            attempt = limits.CHALLENGE_ATTEMPTS - peer.challenges_left
            peer.challenges_left -= 1
            peer.challenge_at = now + limits.CHALLENGE_RETRY_S * 2**attempt
            self.challenge(peer, now)

    def challenge(self, peer: Peer, now: float, probe: Sequence[bytes] = ()) -> None:
        """Ask for a peer's state, and whether it holds the probed ops. See `Peer.held`."""
        if not peer.is_present(now):  # it may not know this run, and then can't open the ping
            self._say_hello(peer.run, next(reversed(self._nonces), bytes(8)))
        nonce, push_key = os.urandom(NONCE_BYTES), self._push_key_for(peer)
        self._challenges[nonce] = _Challenge(peer.run, now, tuple(probe), push_key)
        if len(self._challenges) > limits.MAX_OPEN_CHALLENGES:
            del self._challenges[next(iter(self._challenges))]
        self.send(peer, Ping(nonce, self._state(peer), push_key, tuple(probe), self._aside(peer)))

    def receive_ping(self, peer: Peer, ping: Ping, holds: bool, now: float) -> None:
        self._take_state(peer, ping.state, now)
        self._take_push_key(peer, ping.push_key)
        peer.aside = ping.aside or peer.aside
        self.send(
            peer,
            Pong(ping.nonce, self._state(peer), self._push_key_for(peer), holds, self._aside(peer)),
        )
        self._court(peer, now)

    def receive_pong(self, peer: Peer, pong: Pong, now: float) -> None:
        challenge = self._challenges.get(pong.nonce)
        if challenge is None or challenge.run != peer.run:
            raise BadFrameError(Fault.STALE)
        del self._challenges[pong.nonce]
        self._take_state(peer, pong.state, now)
        self._take_push_key(peer, pong.push_key)
        peer.aside = pong.aside or peer.aside
        peer.our_push_key = challenge.push_key
        peer.contact_at = max(peer.contact_at, challenge.asked_at)
        peer.proof = Proof(challenge.asked_at, pong.state.roots[Lane.OPS])
        if challenge.probe and pong.holds:
            peer.held.append(challenge.probe)
        if not self._needs_challenge(peer, now):
            peer.challenge_at = FOREVER

    def _aside(self, peer: Peer) -> Aside | None:
        is_told = self.is_member(peer) and peer.state.features & Feature.ASIDES
        return self.aside_for(peer.key) if is_told else None

    def _take_push_key(self, peer: Peer, key: bytes | None) -> None:
        if key is not None and all(opener.secret != key for opener in peer.push_openers):
            peer.push_openers.appendleft(Opener(key))

    # Encrypted frames

    def send(self, peer: Peer, message: Message, path: Path | None = None) -> None:
        self._publish(Publish(peer.run, self._seal(Kind.DIRECT, peer.sealer, message), path))

    def broadcast(self, push: Push) -> int:
        """Returns the size of the frame."""
        frame = self._seal(Kind.PUSH, self._push, push)
        # The first release listens only to the address that everyone does.
        narrow = len(self.trust.scopes - {None}) > 0 and all(
            p.state.features & Feature.SCOPES
            for p in self.peers.values()
            if self.is_member(p) and not p.has_left
        )
        self._publish(Publish(frames.UNSCOPED if narrow else None, frame))
        return len(frame)

    def _seal(self, kind: Kind, sealer: Sealer, message: Message) -> bytes:
        header = frames.header(kind, self.run)
        return header + sealer.seal(self.identity.cluster + header, frames.pack(message))

    def open(self, frame: Frame, path: Path, now: float) -> tuple[Peer, Message]:
        peer = self.peers.get(frame.sender)
        if peer is not None:
            context = self.identity.cluster + frames.header(frame.kind, frame.sender)
            for opener in peer.push_openers if frame.kind is Kind.PUSH else [peer.opener]:
                if (packed := opener.open(context, frame.body)) is not None:
                    message = frames.unpack(packed)
                    # Many members hold a push key, so a push frame may say nothing else.
                    if frame.kind is Kind.PUSH and not isinstance(message, Push):
                        raise BadFrameError(Fault.MALFORMED)
                    peer.heard_by(path, now)
                    return peer, message
        raise BadFrameError(Fault.UNREADABLE)
