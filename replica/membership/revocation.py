"""Revoking a member: what a revocation keeps, and signing it."""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from heapq import nsmallest

from msgspec.structs import replace

from crypto.envelope import time_of
from crypto.ids import ID_BYTES, from_text, split_ids, to_text
from crypto.statements import MAX_LIST_IDS, KeepList, Revoked
from crypto.trust import Rank, Standing
from replica.api import membership as api
from replica.api import plans
from replica.errors import refused
from replica.facts.branches import holding
from replica.facts.rows import Rows
from replica.limits import MAX_CLOCK_LEAD_US
from replica.membership import review
from replica.membership.entry import invitations
from replica.membership.members import find_holder
from replica.memory.values import ref_to_text
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import REVOKE_MEMBER
from replica.printable import name_some
from replica.store import ops, purges
from replica.store.bodies import ClaimRetracted, read_body
from replica.store.database import get_meta
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import MAX_US, from_us, to_rfc_3339, to_us

_EXAMPLES = 10
_ALWAYS = 2**63 - 1
_CLOCK_DOUBT_US = 7 * 86400 * 1_000_000
"""How long before its grant a key's op may be dated, where only the date tells whose it is."""


async def revoke(node: Node, request: api.RevokeRequest) -> api.Revocation:
    node.signer.admin_key(node.trust)
    check_since(node, request.since)
    members = node.trust.members
    holder = find_holder(members, request.name, "member")
    keys, admins = members.line(holder.key), node.trust.admins
    warnings = (await REVOKE_MEMBER.consult(node, keys)).cautions
    if node.signer.member.public in keys:
        warnings.append("that is this replica's own key: it will take no more writes")
    warnings += [
        f"that host is also the admin {label}. It will grant no rotations, but can still admit and "
        f"revoke members until you run `replica admin revoke {label} --root-key FILE`"
        for label in sorted({admins.labels[s.key] for s in admins.active if s.name == holder.name})
    ]
    done = await node.store.write(_revoke, node.signer, request)
    return replace(done, warnings=(*warnings, *done.warnings))


def _revoke(tx: Transaction, signer: Signer, request: api.RevokeRequest) -> api.Revocation:
    holder = find_holder(tx.trust.members, request.name, "member")
    planned = plan_member(tx, holder, request.since)
    planned = replace(
        planned, warnings=(*planned.warnings, *invitations.still_admitting(tx, holder))
    )
    if request.dry_run or request.plan:
        planned = plans.checked(request.plan, planned)
    if not request.dry_run:
        sign(tx, signer, planned.drafts[0])
    return replace(planned, drafts=(), revoked=not request.dry_run)


def check_since(node: Node, since: datetime | None) -> None:
    if since is not None and to_us(since) > node.clock_us() + MAX_CLOCK_LEAD_US:
        raise refused("`since` is in the future, so every op would be kept; check its time zone")


def late_ops(tx: Transaction, keys: Sequence[bytes], since: datetime | None) -> set[bytes]:
    """By the time received here, never the op's own, which a thief chooses."""
    if since is None:
        return set()
    complete_us, since_us = get_meta(tx.db, "complete_since"), to_us(since)
    if complete_us is None or since_us < complete_us:
        age = (
            "is new or restored and has not caught up"
            if complete_us is None
            else f"was made, or caught up after a restore, at {to_rfc_3339(from_us(complete_us))}"
        )
        raise refused(
            f"this database {age}, so it can't tell what had been received before `since`; "
            "use a replica with an older one, or a later time"
        )
    return {i for key in keys for i in ops.received_in(tx.db, key, since_us, _ALWAYS)}


def plan(
    tx: Transaction, rank: Rank, holder: Standing, dropped: set[bytes], until_us: int = _ALWAYS
) -> api.Revocation:
    """A revocation of all the holder's keys that keeps what came by then, except for `dropped`."""
    keys = rank.line(holder.key)
    came = (i for key in keys for i in ops.received_in(tx.db, key, -_ALWAYS, until_us))
    kept = sorted(i for i in came if i not in dropped)
    examples = ops.by_id(tx.db, nsmallest(_EXAMPLES, dropped))
    return api.Revocation(
        rank.labels[holder.key],
        tuple(map(to_text, keys)),
        len(kept),
        len(dropped),
        tuple(review.summarize(tx.trust, stored.signed.op) for stored in examples),
        drafts=(api.Draft(holder.key, b"".join(kept)),),
        rank="admin" if rank is tx.trust.admins else "member",
    )


def plan_member(tx: Transaction, holder: Standing, since: datetime | None) -> api.Revocation:
    keys = tx.trust.members.line(holder.key)
    dropped = late_ops(tx, keys, since)
    planned = plan(tx, tx.trust.members, holder, dropped, to_us(since) if since else _ALWAYS)
    kept = {*split_ids(planned.drafts[0].ids), *purged_ops(tx, keys, since)}
    planned = replace(planned, drafts=(api.Draft(holder.key, b"".join(sorted(kept))),))
    if copies := [
        c.claim_id
        for c in holding.copies_of(tx, sorted(dropped))
        if from_text(c.claim_id) not in dropped
    ]:
        warning = f"these copies of its claims, merged from a branch, stay: {name_some(copies)}"
        planned = replace(planned, merged=tuple(copies), warnings=(warning,))
    if since is None or not (lost := _retracted_and_purged(tx, keys, dropped, to_us(since))):
        return planned
    warning = (
        "claims that it retracted since then have been purged, so the revocation can't bring them "
        f"back: {name_some(lost)}. Claim each again from a bundle that was exported before the "
        "purge, with `replica import BUNDLE --reclaim ID`"
    )
    return replace(planned, purged=tuple(lost), warnings=(*planned.warnings, warning))


def retire(tx: Transaction, signer: Signer, first_key: bytes) -> None:
    """Revoke a member that is away, and keep all that it wrote."""
    members = tx.trust.members
    if key := next(filter(members.is_active, members.line(first_key)), None):
        sign(tx, signer, replace(plan_member(tx, members.keys[key], None).drafts[0], retired=True))


def purged_ops(tx: Transaction, keys: Sequence[bytes], since: datetime | None = None) -> set[bytes]:
    """The ops of these member keys that a purge took, and that a revocation must keep as well."""
    trust, until_us = tx.trust, to_us(since) if since else MAX_US
    found = {op_id for key in keys for op_id, at in purges.by_author(tx, key) if at < until_us}
    standing = trust.members.keys[keys[0]]
    dates = [tx.now_us, standing.grants[0].time_us]
    dates += [stored.received_us for stored in ops.by_id(tx.db, [standing.grants[0].op_id])]
    earliest_us = min(dates) - _CLOCK_DOUBT_US
    late = {op_id for _, op_id in ops.control_ops(tx.db, until_us)} if since else set()
    for purge, ids in trust.purges.items():
        # The thief of a whole home could name its own back-dated lies in a purge.
        is_own = trust.admins.keys[tx.control.statements[purge].author].name == standing.name
        if ids and time_of(ids.last) >= earliest_us and not (is_own and purge in late):
            unknown = purges.by_unknown_authors(tx, purge)
            found.update(op_id for op_id in unknown if earliest_us <= time_of(op_id) < until_us)
    return found


def _retracted_and_purged(
    tx: Transaction, keys: Sequence[bytes], dropped: set[bytes], since_us: int
) -> list[str]:
    """The ids of such claims. For a value that it retracted for good, only the ref is known."""
    late = {i: at for at, i in ops.control_ops(tx.db, since_us) if i in tx.trust.purges}
    if not late:
        return []
    targets, refs = set[bytes](), set[bytes]()
    unwanted = {i for key in keys for i, at in purges.by_author(tx, key) if at >= since_us}  # lies
    for purge in late:
        for author, at, target in purges.retractions(tx, purge):
            (targets if author in keys and at >= since_us else unwanted).add(target)
    for stored in ops.by_id(tx.db, sorted(dropped)):
        body = read_body(stored.signed.header, stored.signed.op.content)
        if isinstance(body, ClaimRetracted):
            if body.target_claim_id and tx.trust.is_purged(body.target_claim_id):
                targets.add(body.target_claim_id)
            if body.target_claim_ref and stored.received_us <= max(late.values()):
                refs.add(body.target_claim_ref)
    honest = (r for r in Rows(tx).mentioning(targets).values() if from_text(r.op_id) not in dropped)
    unwanted.update(from_text(r.target_claim_id) for r in honest if r.target_claim_id)
    return [*map(to_text, sorted(targets - unwanted)), *map(ref_to_text, sorted(refs))]


def sign(tx: Transaction, signer: Signer, draft: api.Draft) -> None:
    sign_draft(draft, partial(signer.control, tx))


def sign_draft(draft: api.Draft, sign_op: Callable[[str, object], bytes]) -> None:
    """Sign a revocation and its keep lists. `sign_op` takes a kind and a body, and gives an id."""
    lists = [sign_op("KeepList", KeepList(ids)) for ids in _slices(draft.ids)]
    terms = (*draft.lists, *lists), draft.spare, draft.replaces, draft.release, draft.reviewed
    sign_op("Revoked", Revoked(draft.key, *terms, draft.retired))


def _slices(packed: bytes) -> Iterator[bytes]:
    size = MAX_LIST_IDS * ID_BYTES
    return (packed[at : at + size] for at in range(0, len(packed), size))
