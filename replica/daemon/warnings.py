"""What is wrong with a replica, and the likely cause."""

import sqlite3
from collections.abc import Iterator

from crypto.envelope import Reason
from crypto.ids import to_text
from crypto.trust import Trust
from replica.daemon.completeness import INCOMPLETE
from replica.daemon.node import Node
from replica.store.signer import why_not_a_member
from replica.times import describe_duration
from sync import limits
from sync.peers import NEVER, Peer

_NOTICEABLE_SKEW_S = 60.0
_UNANSWERED_S = 10.0
WITHOUT_ADMINS = (
    "no host can join, rotate its key or be revoked; "
    "run `replica admin add --root-key FILE` on a host that you trust"
)


def clock_offset_s(node: Node, peer: Peer) -> float:
    """How far the peer's clock is ahead of ours."""
    return peer.clock_minus_now_s + node.replication.now() - node.clock_us() / 1e6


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
        if peer.pull_failure:
            yield f"the last pull from {name} failed: {peer.pull_failure}"


def own_warnings(node: Node) -> Iterator[str]:
    trust, rotation = node.trust, node.rotation
    if problem := why_not_a_member(trust, node.signer.member.public):
        yield problem
    elif rotation.in_progress and rotation.refusal:
        yield f"the key rotation is held up: {rotation.refusal}"
    elif (rotation.in_progress or rotation.is_due) and not node.completeness.reached:
        yield f"the key rotation is held up: {INCOMPLETE}"
    elif rotation.in_progress and not (node.signer.is_admin(trust) or rotation.admins_online()):
        yield "a key rotation is waiting for an admin to come online; the old key stays until then"
    if node.store.failure:
        yield node.store.failure.message
    for predicate, rule in node.store.control.registry.rules.items():
        if rule.problem:
            yield f"keys of `{predicate}` are left unresolved: {rule.problem}"


def admin_warnings(node: Node) -> Iterator[str]:
    """An admin key is tied to its host by name alone, so these can only be advice."""
    admins, members, keyring = node.trust.admins, node.trust.members, node.keyring
    if not admins.active:
        yield f"no admin is left, so {WITHOUT_ADMINS}"
    revoked = {s.name for s in members.keys.values()} - {s.name for s in members.active}
    held = [key.public for key in (node.signer.admin, keyring.waiting.get("admin")) if key]
    here = {admins.keys[key].first_key for key in held if key in admins.keys}
    for admin in admins.active:
        label = admins.labels[admin.key]
        advice = f"run `replica admin revoke {label} --root-key FILE`"
        if admin.name in revoked:
            yield f"{admin.name} is revoked as a member, but its admin key is still valid; {advice}"
        elif admin.name == node.given_name and admin.first_key not in here:
            yield (
                "an admin key that was granted to this replica is still valid, but is not in its "
                f"home; put admin.key back and restart, or {advice}"
            )


def trust_warnings(trust: Trust) -> Iterator[str]:
    members = trust.members
    for key, successors in members.successors.items():
        dealt_with = any(c.revocation.body.spare is None for c in members.keys[key].covers)
        if len(successors) > 1 and not dealt_with:
            name = members.labels[key]
            yield (
                f"the key of {name} was rotated by two holders, so it was cloned or stolen, and "
                f"neither new key will count. Run `replica member revoke {name}` and invite it anew"
            )
    for rank in (members, trust.admins):
        for key, standing in rank.keys.items():
            if any(cover.lists is None for cover in standing.covers):
                yield f"a revocation of {rank.labels[key]} is waiting for its keep lists"


def quarantine_warnings(db: sqlite3.Connection, trust: Trust) -> list[str]:
    counted = "SELECT author, count(*) FROM quarantine WHERE {} GROUP BY author"
    undone = "control_kind IN ('Revoked', 'Purged', 'ContractSet') AND +reason = ?"
    texts = {
        Reason.FUTURE_TIMESTAMP: "{count} ops by {author} are dated in the future, and held until "
        "then; the clock of that host, or of this one, is or was wrong",
        Reason.UNSUPPORTED: "{count} ops by {author} are from a newer version; "
        "upgrade statefuse-replica on this host to see them",
        Reason.REVOKED_KEY: "revocations, purges or contracts by the revoked admin {author} "
        "({count} in all) do not count; review them with `replica quarantine list --author "
        "{author}`, then release or drop them",
    }
    return [
        text.format(count=count, author=trust.label(author) or to_text(author))
        for reason, text in texts.items()
        for author, count in db.execute(
            counted.format(undone if reason is Reason.REVOKED_KEY else "reason = ?"),
            (reason.value,),
        )
    ]
