"""What is wrong with this replica's keys or with the cluster's, and what to do about it."""

import re
import shlex
from collections import Counter
from collections.abc import Iterator

from crypto.ids import to_text
from crypto.trust import Trust
from replica.membership.keyring import Keyring
from replica.membership.rotation import HELD_UP, Rotation
from replica.node.catch_up import INCOMPLETE
from replica.node.node import Node
from replica.node.peers import Peers
from replica.node.when_to_retire_or_purge import RETIRE_KEY_BY_HAND
from replica.printable import name_some
from replica.problems import Code, Problem
from replica.store import quarantine
from replica.store.signer import Signer, why_not_a_member
from replica.store.transaction import Snapshot
from sync.messages import Feature

_ADD_ADMIN = "replica admin add --root-key FILE"
WITHOUT_ADMINS = (
    f"no host can join, rotate its key or be revoked; run `{_ADD_ADMIN}` on a host that you trust"
)


def key_problems(node: Node, rotation: Rotation, peers: Peers) -> Iterator[Problem]:
    if problem := why_not_a_member(node.trust, node.signer.member.public):
        if node.is_retired and rotation.refusal:
            refusal = f"{problem.message}. That admin refused: {rotation.refusal}"
            problem = problem._replace(message=refusal)
        yield problem
    elif rotation.in_progress and rotation.refusal:
        yield Problem(Code.ROTATION_HELD_UP, f"{HELD_UP}: {rotation.refusal}")
    elif (rotation.in_progress or rotation.is_due) and not peers.is_complete:
        yield Problem(
            Code.ROTATION_HELD_UP,
            f"{HELD_UP}: {INCOMPLETE}. If no peer holds more, run `replica key rotate --alone`",
            "replica sync",
        )
    elif rotation.in_progress and not rotation.has_an_admin(peers):
        yield Problem(
            Code.ROTATION_WAITING,
            "a key rotation is waiting for an admin to come online; the old key stays until then",
        )
    elif rotation.is_waiting_for_peers:
        for doubt in RETIRE_KEY_BY_HAND.cautions(peers):
            yield Problem(
                Code.ROTATION_WAITING,
                f"the key rotation is waiting: {doubt}, and they may hold ops of the old key that "
                "it lacks. Revoke a member that is gone for good, or go ahead with "
                "`replica key rotate`",
                "replica key rotate",
            )


def admin_problems(node: Node, keyring: Keyring, peers: Peers) -> Iterator[Problem]:
    """An admin key is tied to its host by name alone, so these can only be advice."""
    admins, members = node.trust.admins, node.trust.members
    if not admins.active:
        yield Problem(Code.NO_ADMIN, f"no admin is left, so {WITHOUT_ADMINS}", _ADD_ADMIN)
    if admins.unmerged_releases and (old := peers.lacking(Feature.RELEASES_ADD_UP)):
        yield Problem(
            Code.RELEASES_CANCEL_OUT,
            f"two releases by root cancel out on {name_some(old)}, so that they can't agree with "
            "this replica; upgrade statefuse-replica there",
        )
    revoked = {s.name for s in members.keys.values()} - {s.name for s in members.active}
    held = [key.public for key in (node.signer.admin, keyring.waiting.get("admin")) if key]
    here = {admins.keys[key].first_key for key in held if admins.is_active(key)}
    for admin in admins.active:
        fix = f"replica admin revoke {_word(admins.labels[admin.key])} --root-key FILE"
        if admin.name in revoked:
            yield Problem(
                Code.ADMIN_OF_REVOKED_HOST,
                f"{admin.name} is revoked as a member, but its admin key is still valid; "
                f"run `{fix}`",
                fix,
            )
        elif admin.name == node.given_name and admin.first_key not in here:
            yield Problem(
                Code.ADMIN_KEY_MISSING,
                "an admin key that was granted to this replica is still valid, but is not in its "
                f"home; put admin.key back and restart, or run `{fix}`",
                fix,
            )


def trust_problems(trust: Trust) -> Iterator[Problem]:
    members = trust.members
    for key, successors in members.successors.items():
        dealt_with = any(c.revocation.body.spare is None for c in members.keys[key].covers)
        if len(successors) > 1 and not dealt_with:
            fix = f"replica member revoke {_word(members.labels[key])}"
            yield Problem(
                Code.KEY_FORKED,
                f"the key of {members.labels[key]} was rotated by two holders, so it was cloned or "
                f"stolen, and neither new key will count. Run `{fix}` and invite it anew",
                fix,
            )
    for rank in (members, trust.admins):
        for key, standing in rank.keys.items():
            if any(cover.lists is None for cover in standing.covers):
                yield Problem(
                    Code.KEEP_LISTS_MISSING,
                    f"a revocation of {rank.labels[key]} is waiting for its keep lists",
                    "replica sync",
                )


def quarantine_problems(snapshot: Snapshot, signer: Signer) -> Iterator[Problem]:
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
        yield Problem(
            Code.ACTS_UNDONE,
            f"revocations, purges or contracts by the revoked admin {name} ({count} in all) do not "
            "count; review them with `replica audit`. Once the host's honest writes are released, "
            f"`replica quarantine drop --author {_word(name)}` ends this warning",
            "replica audit",
        )
    for name, count in _unreviewed(snapshot).items() if signer.is_admin(trust) else ():
        fix = f"replica quarantine list --author {_word(name)}"
        yield Problem(
            Code.OPS_EXCLUDED,
            f"{count} ops by {name} are excluded, and no preview here showed them. See "
            f"`{fix}`; release the honest ones, and drop the rest",
            fix,
        )


def _word(name: str) -> str:
    """A thief's admin can grant any name, and a fix is pasted into a shell."""
    return name if re.fullmatch(r"\w[\w.@~-]*", name) else shlex.quote(name)


def _unreviewed(snapshot: Snapshot) -> Counter[str]:
    """Ops that came only after their key's revocation, and those that a rotation threw out."""
    trust, counts = snapshot.trust, Counter[str]()
    for key, was_here, count in quarantine.count_excluded(snapshot.db):
        covers = trust.members.keys[key].covers if key in trust.members.keys else []
        if not was_here or (covers and all(cover.revocation.body.spare for cover in covers)):
            counts[trust.label(key) or to_text(key)] += count
    return counts
