"""What is wrong with this replica's keys or with the cluster's, and what to do about it."""

from collections import Counter
from collections.abc import Iterator

from crypto.ids import to_text
from crypto.trust import Trust
from replica.membership.keyring import Keyring
from replica.membership.rotation import Rotation
from replica.node.catch_up import INCOMPLETE
from replica.node.features import lacking_in_reach
from replica.node.node import Node
from replica.printable import name_some
from replica.store import quarantine
from replica.store.signer import Signer, why_not_a_member
from replica.store.transaction import Snapshot
from sync.messages import Feature

WITHOUT_ADMINS = (
    "no host can join, rotate its key or be revoked; "
    "run `replica admin add --root-key FILE` on a host that you trust"
)


def key_warnings(node: Node, rotation: Rotation) -> Iterator[str]:
    trust = node.trust
    if problem := why_not_a_member(trust, node.signer.member.public):
        yield problem + f". That admin refused: {rotation.refusal}" * bool(
            node.is_retired and rotation.refusal
        )
    elif rotation.in_progress and rotation.refusal:
        yield f"the key rotation is held up: {rotation.refusal}"
    elif (rotation.in_progress or rotation.is_due) and not node.completeness.reached:
        yield (
            f"the key rotation is held up: {INCOMPLETE}. "
            "If no peer holds more, run `replica key rotate --alone`"
        )
    elif rotation.in_progress and not rotation.has_an_admin():
        yield "a key rotation is waiting for an admin to come online; the old key stays until then"
    elif rotation.is_waiting_for_peers and (doubt := node.completeness.doubt()):
        yield (
            f"the key rotation is waiting: {doubt}, and they may hold ops of the old key that it "
            "lacks. Revoke a member that is gone for good, or go ahead with `replica key rotate`"
        )


def admin_warnings(node: Node, keyring: Keyring) -> Iterator[str]:
    """An admin key is tied to its host by name alone, so these can only be advice."""
    admins, members = node.trust.admins, node.trust.members
    if not admins.active:
        yield f"no admin is left, so {WITHOUT_ADMINS}"
    if admins.unmerged_releases and (old := lacking_in_reach(node, Feature.RELEASES_ADD_UP)):
        yield (
            f"two releases by root cancel out on {name_some(old)}, so that they can't agree with "
            "this replica; upgrade statefuse-replica there"
        )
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


def quarantine_warnings(snapshot: Snapshot, signer: Signer) -> Iterator[str]:
    trust = snapshot.trust
    undone = Counter(
        item.author
        for item in quarantine.undone(snapshot.db)
        if item.author
        and item.control_kind in ("Revoked", "Purged", "ContractSet")
        and not any(c.revocation.body.reviewed for c in trust.admins.keys[item.author].covers)
    )
    for key, count in undone.items():
        name = trust.admins.labels[key]
        yield (
            f"revocations, purges or contracts by the revoked admin {name} ({count} in all) do not "
            "count; review them with `replica audit`. Once the host's honest writes are released, "
            f"`replica quarantine drop --author {name}` ends this warning"
        )
    for name, count in _unreviewed(snapshot).items() if signer.is_admin(trust) else ():
        yield (
            f"{count} ops by {name} are excluded, and no preview here showed them. See "
            f"`replica quarantine list --author {name}`; release the honest ones, and drop the rest"
        )


def _unreviewed(snapshot: Snapshot) -> Counter[str]:
    """Ops that came only after their key's revocation, and those that a rotation threw out."""
    trust, counts = snapshot.trust, Counter[str]()
    for key, was_here, count in quarantine.count_excluded(snapshot.db):
        covers = trust.members.keys[key].covers if key in trust.members.keys else []
        if not was_here or (covers and all(cover.revocation.body.spare for cover in covers)):
            counts[trust.label(key) or to_text(key)] += count
    return counts
