"""What is wrong with a replica's link, peers or store, and the likely cause."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

from crypto.envelope import Reason
from crypto.ids import to_text
from replica.node.node import Node
from replica.node.peers import clock_offset_s
from replica.store import quarantine
from replica.store.store import Store
from replica.store.transaction import Snapshot
from replica.times import describe_duration
from sync import limits
from sync.peers import NEVER, Peer

_NOTICEABLE_SKEW_S = 60.0
_UNANSWERED_S = 10.0


def link_warnings(node: Node) -> Iterator[str]:
    replication = node.replication
    protocol, link, now = replication.protocol, replication.link, replication.now()
    if link is None:
        return
    if not replication.wanted_online:
        yield "this replica was cut off from its broker on request"
    elif not protocol.online:
        yield link.state.error or f"not yet connected to the broker at {link.state.url}"
    elif now - protocol.session.unechoed_since > limits.ECHO_TIMEOUT_S:
        yield (
            "the broker accepts our connection but does not deliver what we publish; "
            "its ACL probably denies this client write or read access to statefuse/#"
        )
    if now - protocol.newer_version_at < limits.PRESENCE_S:
        yield "a peer speaks a newer protocol version; upgrade statefuse-replica on this host"
    for peer in protocol.session.peers.values():
        # Ever newer hellos can't be a replay, so that peer is alive and does not hear us.
        if (
            protocol.online
            and peer.contact_at == NEVER
            and not peer.order[1]
            and peer.heard_at - peer.first_heard > _UNANSWERED_S
            and now - peer.heard_at < limits.PRESENCE_S
        ):
            yield (
                f"{peer.name} is heard but answers no challenge; "
                "the broker's ACL may deny the `to/` topics, or it may be replaying old frames"
            )


def twin_warnings(node: Node) -> Iterator[str]:
    session, now = node.replication.protocol.session, node.replication.now()
    runs: defaultdict[bytes, list[Peer]] = defaultdict(list)
    for peer in session.peers.values():
        if peer.is_present(now) and session.is_member(peer):
            runs[peer.key].append(peer)
    for key, twins in runs.items():
        # After a restart the earlier run may look present, but it answers nothing that is newer.
        pairs = combinations(sorted(twins, key=lambda peer: peer.first_heard), 2)
        if any(earlier.contact_at >= later.first_heard for earlier, later in pairs):
            yield (
                f"two replicas are running with the key of {node.trust.label(key)}: a clone, a "
                "restored copy or a thief. Stop one, or revoke that member if it is not yours"
            )


def peer_warnings(node: Node) -> Iterator[str]:
    now = node.replication.now()
    for peer in node.replication.protocol.session.peers.values():
        if not peer.is_present(now):
            continue
        name, offset = node.trust.label(peer.key) or peer.name, clock_offset_s(node, peer)
        if peer.key == node.signer.member.public:
            yield (
                "another replica is running with this one's key: a clone, a restored backup or a "
                "thief. Nothing is lost, but give each host its own key with `replica invite`"
            )
        if abs(offset) > _NOTICEABLE_SKEW_S:
            yield (
                f"the clock of {name} is {describe_duration(offset)} "
                f"{'ahead of' if offset > 0 else 'behind'} ours; check NTP on both hosts"
            )
        if peer.state.excluded and not node.replication.has_room_for_reports(peer):
            yield (
                f"{name} may hold more excluded ops than this admin fetches at a time; "
                "release or drop those that are here"
            )
        if (pin := peer.state.pin or node.trust.cluster) != node.trust.roots.pin.key:
            yield (
                f"{name} pins another root, {to_text(pin)[:12]}. Compare `replica root show` with "
                "the key that you hold, and run `replica root pin KEY` wherever it differs"
            )
        if peer.pull_failure:
            yield f"the last pull from {name} failed: {peer.pull_failure}"


def held_warnings(snapshot: Snapshot) -> list[str]:
    texts = {
        Reason.FUTURE_TIMESTAMP: "are dated in the future, and held until then; "
        "the clock of that host, or of this one, is or was wrong",
        Reason.UNSUPPORTED: "are from a newer version; "
        "upgrade statefuse-replica on this host to see them",
    }
    return [
        f"{count} ops by {snapshot.trust.label(author) or to_text(author)} {text}"
        for reason, text in texts.items()
        for author, count in quarantine.count_by_author(snapshot.db, reason).items()
    ]


def store_warnings(store: Store) -> Iterator[str]:
    if store.failure:
        yield store.failure.message
    if store.is_evicting:
        yield "a revocation is still being applied, so reads may show ops that no longer count"
    for predicate, rule in store.control.registry.rules.items():
        if rule.problem:
            yield f"keys of `{predicate}` are left unresolved: {rule.problem}"
