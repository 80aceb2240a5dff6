"""Revoking a member: what a revocation keeps, and signing it."""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from datetime import datetime
from functools import partial

from msgspec.structs import replace

from crypto.ids import ID_BYTES, to_text
from crypto.statements import MAX_LIST_IDS, KeepList, Revoked
from crypto.trust import Rank, Standing
from replica.api import membership as api
from replica.errors import refused
from replica.limits import MAX_CLOCK_LEAD_US
from replica.membership import review
from replica.membership.members import find_holder
from replica.node import waiting
from replica.node.node import Node
from replica.store import ops
from replica.store.database import get_meta
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import from_us, to_rfc_3339, to_us

_EXAMPLES = 10


async def revoke(node: Node, request: api.RevokeRequest) -> api.Revocation:
    node.signer.admin_key(node.trust)
    check_since(node, request.since)
    members = node.trust.members
    holder = find_holder(members, request.name, "member")
    keys, admins = members.line(holder.key), node.trust.admins
    warnings = await waiting.pull_from_others(node, keys)
    if node.signer.member.public in keys:
        warnings.append("that is this replica's own key: it will take no more writes")
    warnings += [
        f"that host is also the admin {label}. It will grant no rotations, but can still admit and "
        f"revoke members until you run `replica admin revoke {label} --root-key FILE`"
        for label in sorted({admins.labels[s.key] for s in admins.active if s.name == holder.name})
    ]
    return replace(await node.store.write(_revoke, node.signer, request), warnings=tuple(warnings))


def _revoke(tx: Transaction, signer: Signer, request: api.RevokeRequest) -> api.Revocation:
    holder = find_holder(tx.trust.members, request.name, "member")
    planned = plan(tx.db, tx.trust.members, holder, request.since)
    if not request.dry_run:
        sign(tx, signer, planned.drafts[0])
    return replace(planned, drafts=(), revoked=not request.dry_run)


def check_since(node: Node, since: datetime | None) -> None:
    if since is not None and to_us(since) > node.clock_us() + MAX_CLOCK_LEAD_US:
        raise refused("`since` is in the future, so every op would be kept; check its time zone")


def plan(
    db: sqlite3.Connection,
    rank: Rank,
    holder: Standing,
    since: datetime | None,
    kept_anyway: Callable[[list[bytes]], Collection[bytes]] = lambda late: (),
) -> api.Revocation:
    complete_us = get_meta(db, "complete_since")
    if since is not None and (complete_us is None or to_us(since) < complete_us):
        age = (
            "is new or restored and has not caught up"
            if complete_us is None
            else f"was made, or caught up after a restore, at {to_rfc_3339(from_us(complete_us))}"
        )
        raise refused(
            f"this database {age}, so it can't tell what had been received before `since`; "
            "use a replica with an older one, or a later time"
        )
    keys = rank.line(holder.key)
    held = sorted(pair for key in keys for pair in ops.authored(db, key).items())
    # By the time received here, never the op's own, which a thief chooses.
    late = [op_id for op_id, received in held if since is not None and received >= to_us(since)]
    dropped = set(late).difference(kept_anyway(late))
    kept = [op_id for op_id, _ in held if op_id not in dropped]
    examples = ops.by_id(db, sorted(dropped)[:_EXAMPLES])
    return api.Revocation(
        rank.labels[holder.key],
        tuple(map(to_text, keys)),
        len(kept),
        len(dropped),
        tuple(review.summarize(stored.signed.op) for stored in examples),
        drafts=(api.Draft(holder.key, b"".join(kept)),),
    )


def sign(tx: Transaction, signer: Signer, draft: api.Draft) -> None:
    sign_draft(draft, partial(signer.control, tx))


def sign_draft(draft: api.Draft, sign_op: Callable[[str, object], bytes]) -> None:
    """Sign a revocation and its keep lists. `sign_op` takes a kind and a body, and gives an id."""
    lists = [sign_op("KeepList", KeepList(ids)) for ids in _slices(draft.ids)]
    sign_op("Revoked", Revoked(draft.key, (*draft.lists, *lists), draft.spare, draft.replaces))


def _slices(packed: bytes) -> Iterator[bytes]:
    size = MAX_LIST_IDS * ID_BYTES
    return (packed[at : at + size] for at in range(0, len(packed), size))
