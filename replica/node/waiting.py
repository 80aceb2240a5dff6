"""Waiting on peers. Only answers to challenges made during the wait count."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from crypto.ids import to_text
from replica.api.status import Synced, SyncRequest
from replica.errors import ReplicaError
from replica.node.catch_up import INCOMPLETE
from replica.node.node import Node
from replica.node.warnings import link_warnings
from sync.limits import MAX_PROBE_IDS
from sync.messages import UNKNOWN, Lane
from sync.peers import Peer

_REACH_S = 3.0
"""A peer that answers no challenge for this long is out of reach."""
_DISCOVERY_S = 0.3
"""How long after connecting peers are given to make themselves known."""
_FIRST_POLL_S = 0.004
_MAX_POLL_S = 0.5
_PULL_FIRST_S = 15.0


class _Poll:
    """Challenges peers again and again, less and less often, until a deadline."""

    def __init__(self, node: Node, timeout: float) -> None:
        self.node = node
        self._replication = node.replication
        self.started = self._replication.now()
        self._deadline = self.started + timeout
        self._next: dict[bytes, tuple[float, float]] = {}

    def members(self) -> list[Peer]:
        session, now = self._replication.protocol.session, self._replication.now()
        return [p for p in session.peers.values() if session.is_member(p) and p.is_present(now)]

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

    async def pause(self) -> bool:
        """Wait for news or for the next challenge. False once time is up."""
        now = self._replication.now()
        due = min((at for at, _ in self._next.values() if at > now), default=now + 0.1)
        await self._replication.heard.wait(min(due, self._deadline) - now)
        return self._replication.now() < self._deadline

    def has_looked_around(self) -> bool:
        protocol = self._replication.protocol
        return protocol.online and self._replication.now() - protocol.online_since >= _DISCOVERY_S

    def timed_out(self, code: str, what: str, details: Sequence[str] = ()) -> ReplicaError:
        causes = [*details, *link_warnings(self.node)] or ["no other peer answered"]
        waited = self._deadline - self.started
        return ReplicaError(code, f"after {waited:g} s, {what}: {'; '.join(causes)}")


def _distinct_members(node: Node, peers: Collection[Peer]) -> set[str]:
    return {node.trust.label(peer.key) or peer.name for peer in peers}


async def sync(node: Node, request: SyncRequest) -> Synced:
    poll, replication = _Poll(node, request.timeout), node.replication
    replication.protocol.puller.hurry(poll.started)
    # Ours with each peer during the wait: under steady writes, none lasts long.
    roots = defaultdict[bytes, set[bytes]](set)
    while True:
        node.signer.check_member(node.trust)
        puller, session = replication.protocol.puller, replication.protocol.session
        for peer in poll.members():
            roots[peer.run].add(puller.root(Lane.OPS, peer))
        root, answered = puller.root(Lane.OPS), filter(poll.has_answered, poll.members())
        agreed = [p for p in answered if p.proof and p.proof.root in roots[p.run] - {UNKNOWN}]
        runs = {peer.run for peer in agreed}
        differing = [peer for peer in poll.in_reach() if peer.run not in runs]
        names = _distinct_members(node, [*filter(session.can_hold_all_of_ours, agreed)])
        ready = poll.has_looked_around() or (not request.peers and not replication.protocol.online)
        if len(names) >= request.peers and not differing and ready:
            synced = Synced(to_text(root), len(node.store.tries[Lane.OPS]), tuple(sorted(names)))
            await node.completeness.note_sync(poll.started + request.timeout - replication.now())
            return synced
        for peer in poll.members():
            if peer.run not in runs:
                poll.challenge(peer)
        if not await poll.pause():
            details = [
                f"{node.trust.label(peer.key)} still differs, with {peer.state.ops:,} ops"
                if poll.has_answered(peer)
                else f"{node.trust.label(peer.key)} did not answer"
                for peer in poll.members()
                if peer.run not in runs
            ]
            scoped = sorted(_distinct_members(node, agreed) - names)
            details += [f"{name} may hold only a part, and so does not count" for name in scoped]
            raise poll.timed_out("timeout", f"{len(names)} of {request.peers} peers agree", details)


async def replicated(node: Node, op_ids: Sequence[bytes], peers: int, timeout: float) -> None:
    """Return once that many other members have committed every one of the ops.

    An ephemeral member needs a lasting one among them, since pods may all go at once.
    """
    is_safe = not (peers and node.trust.members.is_ephemeral(node.signer.member.public))
    poll = _Poll(node, timeout)
    confirmed: dict[bytes, int] = {}
    holders: set[str] = set()
    while True:
        for peer in poll.members():
            if peer.reads is not None and not _may_hold(node, peer, op_ids):
                continue
            at = before = confirmed.get(peer.run, 0)
            while at < len(op_ids) and tuple(op_ids[at : at + MAX_PROBE_IDS]) in peer.held:
                at = confirmed[peer.run] = at + MAX_PROBE_IDS
            if at >= len(op_ids):
                holders |= _distinct_members(node, [peer])
                is_safe |= not node.trust.members.is_ephemeral(peer.key)
            else:
                poll.challenge(peer, op_ids[at : at + MAX_PROBE_IDS], at_once=at > before)
        if len(holders) >= peers and is_safe:
            return
        if not await poll.pause():
            what = f"only {len(holders)} of {peers} peers hold the write"
            if len(holders) >= peers:
                what = "only ephemeral members hold the write"
            error = poll.timed_out("not_replicated", what)
            raise ReplicaError(error.code, f"{error}. It stands locally, and will spread later")


def _may_hold(node: Node, peer: Peer, op_ids: Sequence[bytes]) -> bool:
    """Anything else is not even asked about, since that would tell it the ids."""
    share = node.replication.protocol.puller.trie(Lane.OPS, peer)
    return share is not None and all(op_id in share for op_id in op_ids)


async def hear_peers(node: Node) -> None:
    """Give the peers in reach time to make themselves known."""
    poll = _Poll(node, _REACH_S)
    while node.replication.link and node.replication.wanted_online and not poll.has_looked_around():
        if not await poll.pause():
            return


async def pull_trust(node: Node) -> list[str]:
    """From anyone in reach: under a thief's root, nobody may be a member. Names those unheard."""
    await hear_peers(node)
    poll, protocol, heard = _Poll(node, _REACH_S), node.replication.protocol, set[bytes]()
    while protocol.online:
        now = node.replication.now()
        protocol.puller.hurry(now)
        near = [peer for peer in protocol.session.peers.values() if peer.is_present(now)]
        for peer in filter(poll.has_answered, near):
            if protocol.puller.lane_to_pull(peer, now) is not Lane.TRUST:
                heard.add(peer.key)
        left = [peer for peer in near if peer.key not in heard]
        for peer in left:
            poll.challenge(peer)
        if not (left and await poll.pause()):
            break
    labels = node.trust.members.labels
    return sorted({labels[key] for key in node.completeness.others()} - {*map(labels.get, heard)})


async def let_back_in(node: Node, timeout: float) -> None:
    """A member that returns from retirement gets a new key within moments."""
    deadline = node.replication.now() + timeout
    while node.is_retired and (left_s := deadline - node.replication.now()) > 0:
        await node.changed.wait(min(left_s, _MAX_POLL_S))


class Pulled(NamedTuple):
    shortfalls: list[str]
    """A warning for each thing that went wrong."""
    missed: list[str]
    """The other active members that were not pulled from, for whatever reason."""


async def pull_from_others(node: Node, except_keys: Collection[bytes] = ()) -> Pulled:
    """Fetch what the peers in reach hold."""
    poll, replication = _Poll(node, _PULL_FIRST_S), node.replication

    def missed(pulled: Iterable[Peer]) -> list[str]:
        members = node.trust.members
        keys = {node.signer.member.public, *except_keys, *(peer.key for peer in pulled)}
        names = {members.labels[standing.key] for standing in members.active}
        return sorted(names - {members.labels.get(key) for key in keys})

    if not replication.protocol.online:
        offline = "this replica is offline: writes that only its peers hold will be quarantined"
        return Pulled([offline], missed([]))
    done: dict[bytes, Peer] = {}
    while True:
        puller, now = replication.protocol.puller, replication.now()
        puller.stop_waiting_for_evictions()
        puller.hurry(now)
        for peer in poll.members():
            pulled = peer.settled.get(Lane.OPS)
            if (pulled and pulled.began >= poll.started) or (
                poll.has_answered(peer) and puller.has_nothing_new(peer, now)
            ):
                done[peer.run] = peer
        waiting = [p for p in poll.in_reach() if p.run not in done and p.key not in except_keys]
        for peer in waiting:
            poll.challenge(peer)
        if (not waiting and poll.has_looked_around()) or not await poll.pause():
            names = sorted(_distinct_members(node, waiting))
            unfinished = [f"could not finish pulling from {name} first" for name in names]
            if not node.completeness.reached:
                unfinished.append(f"{INCOMPLETE}: ops that it lacks will be quarantined")
            return Pulled(unfinished, missed(done.values()))
