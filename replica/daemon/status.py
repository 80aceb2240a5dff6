"""A replica's account of itself and its peers."""

from collections import defaultdict
from datetime import datetime

from crypto.ids import to_text
from crypto.trust import Rank, Standing
from replica.api.operations import BrokerStatus, Member, PeerState, PeerStatus, Status
from replica.api.reads import ConflictsQuery, Read
from replica.daemon import warnings
from replica.daemon.node import Node
from replica.store import events, reads
from replica.store.database import scalar
from replica.store.rows import Rows
from replica.times import from_us
from sync.link import LinkState
from sync.messages import Lane
from sync.peers import NEVER, Peer


def _wall_time(node: Node, at: float) -> datetime:
    return from_us(node.clock_us() - int((node.replication.now() - at) * 1e6))


def _peer_state(node: Node, peer: Peer) -> PeerState:
    members = node.trust.members
    if peer.key in members.keys and not members.is_active(peer.key):
        return "revoked"
    if not peer.is_present(node.replication.now()):
        return "away"
    if peer.key not in members.keys:
        return "untrusted"
    if peer.state.roots[Lane.OPS] == node.store.tries[Lane.OPS].root:
        return "in_sync"
    return "failing" if peer.pull_failure else "syncing"


def read_block(node: Node, valid_at: datetime) -> Read:
    protocol = node.replication.protocol
    peers = [peer for peer in protocol.session.peers.values() if protocol.session.is_member(peer)]
    in_sync = {peer.key for peer in peers if _peer_state(node, peer) == "in_sync"}
    contact_at = max((peer.contact_at for peer in peers), default=NEVER)
    last_contact = None if contact_at == NEVER else _wall_time(node, contact_at)
    return Read(valid_at, protocol.online, len(in_sync), last_contact)


def peers(node: Node) -> tuple[PeerStatus, ...]:
    """Each live run, and for a member that has none, the last one. A hello alone lists nobody."""
    now = node.replication.now()
    runs: defaultdict[str, list[Peer]] = defaultdict(list)
    for peer in node.replication.protocol.session.peers.values():
        if peer.contact_at != NEVER:
            runs[node.trust.label(peer.key) or peer.name].append(peer)
    return tuple(
        PeerStatus(
            name,
            to_text(peer.key),
            _peer_state(node, peer),
            peer.state.ops,
            _wall_time(node, peer.contact_at),
            round(warnings.clock_offset_s(node, peer), 3),
        )
        for name, known in sorted(runs.items())
        for peer in [p for p in known if p.is_present(now)]
        or [max(known, key=lambda p: p.contact_at)]
    )


def members(node: Node) -> tuple[Member, ...]:
    now_us = node.clock_us()

    def describe(rank: Rank, first: Standing) -> Member:
        line = [rank.keys[key] for key in rank.line(first.key)]
        active = [standing for standing in line if not standing.revoked]
        newest = (active or line)[-1]
        grant = newest.grants[0]
        return Member(
            rank.labels[first.key],
            to_text(first.key),
            to_text(newest.key),
            "writer" if newest.namespaces else grant.body.role,
            newest.namespaces,
            "revoked" if not active else "rotating" if len(active) > 1 else "active",
            from_us(grant.time_us),
            max(0.0, round((now_us - grant.time_us) / 1e6, 3)),
        )

    found = [
        describe(rank, standing)
        for rank in (node.trust.members, node.trust.admins)
        for standing in rank.keys.values()
        if standing.key == standing.first_key
    ]
    return tuple(sorted(found, key=lambda member: (member.role == "admin", member.name)))


def _broker(node: Node) -> BrokerStatus:
    protocol, link = node.replication.protocol, node.replication.link
    state = link.state if link else LinkState()
    return BrokerStatus(
        state.url,
        protocol.online,
        state.error,
        state.connections,
        state.frames_sent,
        state.bytes_sent,
        state.frames_received,
        state.bytes_received,
        {fault.value: count for fault, count in protocol.dropped.items()},
    )


async def status(node: Node) -> Status:
    def stored(rows: Rows) -> tuple[int, int, str, list[str]]:
        return (
            reads.count_conflicts(rows, ConflictsQuery()),
            scalar(rows.db, "SELECT count(*) FROM quarantine"),
            events.head(rows.db),
            warnings.quarantine_warnings(rows.db, node.trust),
        )

    conflicts, quarantined, cursor, held = await node.store.read(stored)
    found = dict.fromkeys(
        [
            *warnings.own_warnings(node),
            *warnings.link_warnings(node),
            *warnings.peer_warnings(node),
            *warnings.admin_warnings(node),
            *warnings.trust_warnings(node.trust),
            *held,
        ]
    )
    opset = node.store.tries[Lane.OPS]
    return Status(
        name=node.name,
        cluster=to_text(node.keyring.cluster),
        key=to_text(node.signer.member.public),
        digest=to_text(opset.root),
        ops=len(opset),
        conflicts=conflicts,
        quarantined=quarantined,
        broker=_broker(node),
        peers=peers(node),
        warnings=tuple(found),
        healthy=not found,
        admin=node.signer.is_admin(node.trust),
        members=members(node),
        cursor=cursor,
    )
