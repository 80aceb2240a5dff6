"""Undoes the theft of an admin's whole home: both its keys, and all that was done with them.

The first request plans. Root signs its draft, which undoes the admin's acts. The second request,
on a replica that is an admin by then, does the rest. Either can be repeated.
"""

from collections.abc import Iterator, Sequence
from datetime import datetime

from msgspec.structs import replace

from crypto.envelope import Signed
from crypto.ids import to_text
from crypto.statements import Grant, Revocation
from crypto.trust import Standing
from replica.api import membership as api
from replica.api import plans
from replica.errors import invalid, refused
from replica.membership import admins, review, revocation
from replica.membership.members import find_holder
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import REVOKE_MEMBER
from replica.store import ops, quarantine
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import MIN_US, to_us


async def recover(node: Node, request: api.RecoverRequest) -> api.Recovery:
    admins.check_unscoped(node)
    revocation.check_since(node, request.since)
    holder = find_holder(node.trust.admins, request.name, "admin")
    own = node.signer.admin and node.signer.admin.public in node.trust.admins.line(holder.key)
    if own or holder.name == node.given_name:
        raise refused("this replica's own keys are the stolen ones; run this on another host")
    stolen = [s.key for s in node.trust.members.keys.values() if s.name == holder.name]
    warnings = (await REVOKE_MEMBER.consult(node, stolen)).cautions
    if request.finish:
        found = await node.store.write(_finish, node.signer, request)
    else:
        found = plans.checked(request.plan, await node.store.write(_plan, node.signer, request))
    return replace(found, warnings=(*warnings, *found.warnings))


def _plan(tx: Transaction, signer: Signer, request: api.RecoverRequest) -> api.Recovery:
    trust, holder = tx.trust, find_holder(tx.trust.admins, request.name, "admin")
    late = admins.late_acts(tx, trust.admins.line(holder.key), request.since)
    kept = _kept(tx, signer, late, request.keep)
    dropped = admins.undone_unless(tx, late, kept)
    (draft,) = revocation.plan(tx, trust.admins, holder, dropped).drafts
    acts = {
        i: review.summarize(trust, s.op) for i, s in late.items() if s.header.kind != "KeepList"
    }
    members = _member_revocations(tx, holder, request.since)
    warnings = [
        f"{trust.members.labels[s.key]} will be locked out. If `replica status` on a host of yours "
        f"shows the key {to_text(s.key)[:12]}, add --keep {to_text(s.grants[0].op_id)[:18]}"
        for s in admins.locked_out(trust, dropped)
        if s.name != holder.name
    ]
    going = {key for member in members for key in member.keys}
    warnings += [
        f"the member {trust.members.labels[s.key]} joined after the theft, and is left alone; "
        "revoke it too if it is the stolen host"
        for s in trust.members.active
        if s.name == holder.name
        and to_text(s.key) not in going
        and s.grants[0].op_id not in dropped
    ]
    warnings += admins.still_revoked(trust, dropped)
    if not dropped.isdisjoint(trust.purges):
        warnings.append(
            "what it purged comes back only from a peer that was away, or from a bundle: "
            "afterwards, run `replica import BUNDLE`"
        )
    if not signer.is_admin(trust):
        warnings.append("this replica becomes an admin")
    return api.Recovery(
        trust.admins.labels[holder.key],
        tuple(act for op_id, act in acts.items() if op_id in dropped),
        tuple(act for op_id, act in acts.items() if op_id not in dropped),
        tuple(replace(member, drafts=()) for member in members),
        tuple(warnings),
        (replace(draft, reviewed=True),),
    )


def _kept(
    tx: Transaction, signer: Signer, late: dict[bytes, Signed], named: Sequence[str]
) -> set[bytes]:
    """What the operator vouches for, this replica's own grants, and their retirements."""
    kept = set()
    for text in named:
        low, high = ops.id_range(text, "keep")
        if len(found := [op_id for op_id in late if low <= op_id <= high]) != 1:
            raise invalid(f"`keep`: {text} must start the id of exactly one act in the preview")
        kept.update(found)
    if signer.member.public in tx.trust.members.keys:
        kept.update(op.op_id for op in tx.trust.lineage(signer.member.public))
    said = [tx.control.statements.get(op_id) for op_id in late]
    keys = {s.body.key for s in said if isinstance(s, Grant) and s.op_id in kept}
    return kept | {
        s.op_id
        for s in said
        if isinstance(s, Revocation) and s.body.spare in keys and _keeps_all_here(tx, s)
    }


def _keeps_all_here(tx: Transaction, retirement: Revocation) -> bool:
    """A thief could have answered an honest rotation with a retirement that drops its history."""
    excluded = quarantine.having(tx.db, "author", [retirement.body.key])
    return not retirement.body.replaces and not any(i.standing == "evicted" for i in excluded)


def _member_revocations(tx: Transaction, admin: Standing, since: datetime) -> list[api.Revocation]:
    """An admin key is tied to its host by name. A later holder of that name is another host."""
    members = tx.trust.members
    received = {op_id: at for at, op_id in ops.control_ops(tx.db, MIN_US)}
    until_us = max(to_us(since), received[admin.grants[0].op_id])
    active = {standing.first_key for standing in members.active}
    plans = [
        (standing.key, revocation.plan_member(tx, standing, since))
        for standing in members.keys.values()
        if standing.key == standing.first_key and standing.name == admin.name
        if received[standing.grants[0].op_id] <= until_us
    ]
    return [plan for key, plan in plans if key in active or plan.dropped]


def _finish(tx: Transaction, signer: Signer, request: api.RecoverRequest) -> api.Recovery:
    trust, holder = tx.trust, find_holder(tx.trust.admins, request.name, "admin")
    keys = trust.admins.line(holder.key)
    if any(map(trust.admins.is_active, keys)):
        raise refused("root has not revoked that admin yet")
    members = _member_revocations(tx, holder, request.since)
    for draft in [*(member.drafts[0] for member in members), *_without_its_releases(tx, keys)]:
        revocation.sign(tx, signer, draft)
    done = tuple(replace(member, drafts=(), revoked=True) for member in members)
    return api.Recovery(trust.admins.labels[holder.key], (), (), done, (), done=True)


def _without_its_releases(tx: Transaction, keys: list[bytes]) -> Iterator[api.Draft]:
    """An honest release carries on what earlier ones kept. These take the thief's share out."""
    statements = tx.control.statements
    in_force = {c.revocation: None for s in tx.trust.members.keys.values() for c in s.covers}
    for said in in_force:
        earlier = [statements.get(op_id) for op_id in said.body.replaces]
        its_own = [r for r in earlier if isinstance(r, Revocation) and r.author in keys]
        # One that is missing has been undone. If that is the first, there is no share to take out.
        if all(earlier) or not isinstance(earlier[-1], Revocation):
            continue
        honest = {i for r in [*its_own, earlier[-1]] for i in r.body.keep}
        lists = tuple(
            i
            for i in said.body.keep
            if i in honest or (i in statements and statements[i].author not in keys)
        )
        if not any((r.body.key, r.body.keep) == (said.body.key, lists) for r in in_force):
            yield api.Draft(said.body.key, b"", said.body.spare, lists)
