"""What a replica says of its peers and of its link to them."""

from collections import defaultdict
from datetime import datetime

from crypto.ids import to_text
from crypto.patterns import fits
from replica.api.reads import Read
from replica.api.status import BrokerStatus, LinkRequest, PeerStatus
from replica.node.node import Node
from replica.node.peers import Peer, Peers, other_members, state_of
from replica.times import from_us
from sync.link import LinkState
from sync.peers import NEVER


def _wall_time(node: Node, at: float) -> datetime:
    return from_us(node.clock_us() - int((node.replication.now() - at) * 1e6))


def read_block(node: Node, valid_at: datetime, namespace: str | None) -> Read:
    """It counts only the peers that can hold what was read. A whole view would slow every read."""
    protocol, now = node.replication.protocol, node.replication.now()
    session = protocol.session
    peers = [
        peer
        for peer in filter(session.is_member, session.peers.values())
        if (fits(peer.reads, namespace) if namespace else session.can_hold_all_of_ours(peer))
    ]
    in_sync = {peer.key for peer in peers if state_of(protocol, peer, now) == "in_sync"}
    contact_at = max((peer.contact_at for peer in peers), default=NEVER)
    last_contact = None if contact_at == NEVER else _wall_time(node, contact_at)
    alone = not node.replication.routes and not other_members(node.trust, node.signer.member.public)
    return Read(valid_at, protocol.online, len(in_sync), last_contact, alone)


def describe(node: Node, peers: Peers) -> tuple[PeerStatus, ...]:
    """Each live run, and for a member that has none, the last one. A hello alone lists nobody."""
    runs: defaultdict[str, list[Peer]] = defaultdict(list)
    for peer in peers.runs:
        if peer.has_answered:
            runs[peer.name].append(peer)
    return tuple(
        PeerStatus(
            name,
            to_text(peer.key),
            peer.state,
            peer.ops,
            _wall_time(node, peer.contact_at),
            round(peer.clock_offset_s, 3),
        )
        for name, known in sorted(runs.items())
        for peer in [p for p in known if p.is_present] or [max(known, key=lambda p: p.contact_at)]
    )


def broker(node: Node) -> BrokerStatus:
    """All brokers as one: the first that is connected, and the traffic of them all."""
    protocol = node.replication.protocol
    states = [route.link.state for route in node.replication.routes.values()]
    first = min(states, key=lambda state: not state.is_connected, default=LinkState())
    return BrokerStatus(
        first.url,
        protocol.online,
        first.error,
        sum(state.connections for state in states),
        sum(state.frames_sent for state in states),
        sum(state.bytes_sent for state in states),
        sum(state.frames_received for state in states),
        sum(state.bytes_received for state in states),
        {fault.value: count for fault, count in protocol.dropped.items()},
    )


async def set_link(node: Node, request: LinkRequest) -> LinkRequest:
    await node.replication.set_online(request.online)
    return request
