"""Waiting on peers. Only answers to challenges made during the wait count."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

from crypto.ids import to_text
from replica.api.status import Synced, SyncRequest
from replica.errors import ReplicaError
from replica.node.node import Node
from replica.node.peers import Pulled
from replica.node.problems import link_problems
from sync.limits import MAX_PROBE_IDS
from sync.messages import UNKNOWN, Lane
from sync.peers import FOREVER, Peer

_REACH_S = 3.0
"""A peer that answers no challenge for this long is out of reach."""
_DISCOVERY_S = 0.3
"""How long after connecting peers are given to make themselves known."""
_FIRST_POLL_S = 0.004
_MAX_POLL_S = 0.5
_PULL_FIRST_S = 15.0


class _Round:
    """Challenges peers again and again, less and less often, until a deadline."""

    def __init__(self, node: Node, timeout: float) -> None:
        self._node, self._replication, self._timeout = node, node.replication, timeout
        self.started = self._replication.now()
        self._next: dict[bytes, tuple[float, float]] = {}

    def present(self) -> list[Peer]:
        now = self._replication.now()
        return [p for p in self._replication.protocol.session.peers.values() if p.is_present(now)]

    def members(self) -> list[Peer]:
        return [*filter(self._replication.protocol.session.is_member, self.present())]

    def in_reach(self) -> list[Peer]:
        now = self._replication.now()
        return [p for p in self.members() if now - max(p.contact_at, self.started) < _REACH_S]

    def has_answered(self, peer: Peer) -> bool:
        return peer.proof is not None and peer.proof.asked_at >= self.started

    def challenge(self, peer: Peer, probe: Sequence[bytes] = (), *, at_once: bool = False) -> None:
        now = self._replication.now()
        due, gap = self._next.get(peer.run, (now, _FIRST_POLL_S))
        if at_once or now >= due:
            self._next[peer.run] = now + gap, min(_MAX_POLL_S, gap if at_once else 2 * gap)
            self._replication.protocol.session.challenge(peer, now, probe)
            self._replication.pump()

    async def until(self, is_done: Callable[[], bool]) -> bool:
        """`is_done` challenges whoever it still waits for."""
        return await self._replication.wait_until(is_done, self._timeout, self._next_challenge)

    def _next_challenge(self) -> float:
        now = self._replication.now()
        return min((at for at, _ in self._next.values() if at > now), default=FOREVER)

    def has_looked_around(self) -> bool:
        protocol = self._replication.protocol
        return protocol.online and self._replication.now() - protocol.online_since >= _DISCOVERY_S

    def timed_out(self, what: str, details: Sequence[str] = ()) -> str:
        of_the_link = link_problems(self._node, self._node.peers())
        causes = [*details, *(p.message for p in of_the_link)] or ["no other peer answered"]
        return f"after {self._timeout:g} s, {what}: {'; '.join(causes)}"


def _names(node: Node, peers: Iterable[Peer]) -> set[str]:
    return {node.trust.label(peer.key) or peer.name for peer in peers}


async def sync(node: Node, request: SyncRequest) -> Synced:
    asking, replication = _Round(node, request.timeout), node.replication
    replication.hurry()
    # Ours with each peer during the wait: under steady writes, none lasts long.
    roots = defaultdict[bytes, set[bytes]](set)

    def agrees(peer: Peer) -> bool:
        roots[peer.run].add(replication.protocol.puller.root(Lane.OPS, peer))
        shown = peer.proof.root if peer.proof and asking.has_answered(peer) else UNKNOWN
        return shown != UNKNOWN and shown in roots[peer.run]

    def agreeing() -> set[str]:
        whole = filter(replication.protocol.session.can_hold_all_of_ours, asking.members())
        return _names(node, filter(agrees, whole))

    def is_done() -> bool:
        node.signer.check_member(node.trust)
        has_nobody_to_ask = not request.peers and not replication.protocol.online
        differing = [peer for peer in asking.members() if not agrees(peer)]
        if (
            len(agreeing()) >= request.peers
            and all(map(agrees, asking.in_reach()))
            and (asking.has_looked_around() or has_nobody_to_ask)
        ):
            return True
        for peer in differing:
            asking.challenge(peer)
        return False

    is_synced, names = await asking.until(is_done), agreeing()
    if not is_synced:
        details = [
            f"{node.trust.label(peer.key)} still differs, with {peer.state.ops:,} ops"
            if asking.has_answered(peer)
            else f"{node.trust.label(peer.key)} did not answer"
            for peer in asking.members()
            if not agrees(peer)
        ]
        scoped = sorted(_names(node, filter(agrees, asking.members())) - names)
        details += [f"{name} may hold only a part, and so does not count" for name in scoped]
        what = f"{len(names)} of {request.peers} peers agree"
        raise ReplicaError("timeout", asking.timed_out(what, details))
    opset = node.store.tries[Lane.OPS]
    synced = Synced(to_text(opset.root), len(opset), tuple(sorted(names)))
    await node.completeness.note_sync(asking.started + request.timeout - replication.now())
    return synced


async def replicated(node: Node, op_ids: Sequence[bytes], peers: int, timeout: float) -> None:
    """Return once that many other members have committed every one of the ops.

    An ephemeral member needs a lasting one among them, since pods may all go at once.
    """
    is_safe = not (peers and node.trust.members.is_ephemeral(node.signer.member.public))
    asking = _Round(node, timeout)
    confirmed: dict[bytes, int] = {}
    holders: set[str] = set()

    def is_done() -> bool:
        nonlocal is_safe
        for peer in asking.members():
            if peer.reads is not None and not _may_hold(node, peer, op_ids):
                continue
            at = before = confirmed.get(peer.run, 0)
            while at < len(op_ids) and tuple(op_ids[at : at + MAX_PROBE_IDS]) in peer.held:
                at = confirmed[peer.run] = at + MAX_PROBE_IDS
            if at >= len(op_ids):
                holders.update(_names(node, [peer]))
                is_safe |= not node.trust.members.is_ephemeral(peer.key)
            else:
                asking.challenge(peer, op_ids[at : at + MAX_PROBE_IDS], at_once=at > before)
        return len(holders) >= peers and is_safe

    if not await asking.until(is_done):
        what = f"only {len(holders)} of {peers} peers hold the write"
        if len(holders) >= peers:
            what = "only ephemeral members hold the write"
        raise ReplicaError(
            "not_replicated", f"{asking.timed_out(what)}. It stands locally, and will spread later"
        )


def _may_hold(node: Node, peer: Peer, op_ids: Sequence[bytes]) -> bool:
    """Anything else is not even asked about, since that would tell it the ids."""
    share = node.replication.protocol.puller.trie(Lane.OPS, peer)
    return share is not None and all(op_id in share for op_id in op_ids)


async def hear_peers(node: Node) -> None:
    """Give the peers in reach time to make themselves known."""
    if node.replication.routes and node.replication.wanted_online:
        asking = _Round(node, _REACH_S)
        await asking.until(asking.has_looked_around)


def _missed(node: Node, heard_keys: Iterable[bytes]) -> tuple[str, ...]:
    heard = set(map(node.trust.members.labels.get, heard_keys))
    return tuple(sorted(name for name in node.peers().others.values() if name not in heard))


async def pull_trust(node: Node) -> Pulled:
    """From anyone in reach: under a thief's root, nobody may be a member."""
    await hear_peers(node)
    asking, heard = _Round(node, _REACH_S), set[bytes]()

    def is_done() -> bool:
        puller, now = node.replication.protocol.puller, node.replication.now()
        puller.hurry(now)
        for peer in filter(asking.has_answered, asking.present()):
            if puller.lane_to_pull(peer, now) is not Lane.TRUST:
                heard.add(peer.key)
        left = [peer for peer in asking.present() if peer.key not in heard]
        for peer in left:
            asking.challenge(peer)
        return not left

    await asking.until(is_done)
    return Pulled((), _missed(node, heard), node.replication.protocol.online)


async def pull_ops(node: Node, except_keys: Collection[bytes] = ()) -> Pulled:
    """Fetch what the members in reach hold."""
    asking, done = _Round(node, _PULL_FIRST_S), dict[bytes, bytes]()
    if not node.replication.protocol.online:
        return Pulled((), _missed(node, except_keys), was_online=False)

    def awaited() -> list[Peer]:
        return [p for p in asking.in_reach() if p.run not in done and p.key not in except_keys]

    def is_done() -> bool:
        puller, now = node.replication.protocol.puller, node.replication.now()
        puller.stop_waiting_for_evictions()
        puller.hurry(now)
        for peer in asking.members():
            pulled = peer.settled.get(Lane.OPS)
            if (pulled and pulled.began >= asking.started) or (
                asking.has_answered(peer) and puller.has_nothing_new(peer, now)
            ):
                done[peer.run] = peer.key
        for peer in (left := awaited()):
            asking.challenge(peer)
        return not left and asking.has_looked_around()

    await asking.until(is_done)
    unfinished = tuple(sorted(_names(node, awaited())))
    return Pulled(unfinished, _missed(node, [*except_keys, *done.values()]))
