"""Works out what a revocation keeps."""

import sqlite3
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from datetime import datetime

from msgspec.structs import replace

from crypto.ids import split_ids, to_text
from crypto.statements import Revocation, Statement
from crypto.trust import Rank, Standing, Trust
from replica.api import operations as api
from replica.errors import ReplicaError, invalid, refused
from replica.store import opset, review
from replica.store.database import get_meta, select_in
from replica.store.opset import Control
from replica.times import from_us, to_rfc_3339, to_us

_EXAMPLES = 10
_MIN_KEY_PREFIX = 6
_PROTECTIVE_KINDS = {"revocations": "Revoked", "purges": "Purged", "contracts": "ContractSet"}


def find_holder(rank: Rank, name: str, what: str) -> Standing:
    """The first key of the member or admin with that label, or with a key that starts so."""
    holders = {rank.keys[key].first_key for key, label in rank.labels.items() if label == name}
    holders = holders or {
        standing.first_key
        for key, standing in rank.keys.items()
        if standing.name == name or (len(name) >= _MIN_KEY_PREFIX and to_text(key).startswith(name))
    }
    if not holders:
        raise ReplicaError("not_found", f"no {what} is named {name!r}; see `replica member list`")
    if len(holders) > 1:
        labels = ", ".join(sorted(rank.labels[key] for key in holders))
        raise invalid(f"{name!r} could be any of {labels}; name one of those")
    return rank.keys[holders.pop()]


def plan_member(db: sqlite3.Connection, trust: Trust, request: api.RevokeRequest) -> api.Revocation:
    holder = find_holder(trust.members, request.name, "member")
    return _plan(db, trust.members, holder, request.since, lambda _: ())


def plan_admin(
    db: sqlite3.Connection, control: Control, request: api.AdminRevokeRequest
) -> api.Revocation:
    trust, statements = control.trust, control.statements
    staying: Counter[str] = Counter()
    releases: set[bytes] = set()

    def kept_anyway(ids: list[bytes]) -> set[bytes]:
        # Undoing these would let revoked keys, erased data or old contracts back in.
        kinds = {kind for name, kind in _PROTECTIVE_KINDS.items() if name not in request.undo}
        late = {s.signed.op.op_id: s.signed.header.kind for s in opset.by_id(db, ids)}
        releases.update(op_id for op_id in late if _loosens(statements.get(op_id), statements))
        kept = {op_id for op_id, kind in late.items() if kind in kinds and op_id not in releases}
        staying.update(late[op_id] for op_id in kept)
        # Another admin's release names these lists too. A thief can name any op as one.
        return kept | {
            named
            for op_id, statement in statements.items()
            if isinstance(statement, Revocation) and (op_id in kept or op_id not in late)
            for named in statement.body.keep
            if late.get(named) == "KeepList"
        }

    holder = find_holder(trust.admins, request.name, "admin")
    plan = _plan(db, trust.admins, holder, request.since, kept_anyway)
    keys, kept = trust.admins.line(holder.key), set(split_ids(plan.drafts[0].ids))
    warnings = [
        f"{trust.members.labels[key]} joined or rotated through this admin since then, and will be "
        f"locked out; if it is honest, release its grant {to_text(standing.grants[0].op_id)}"
        for key, standing in trust.members.keys.items()
        if all(grant.author in keys and grant.op_id not in kept for grant in standing.grants)
    ]
    if releases:
        warnings.append(
            f"releases made since then ({len(releases)}) are undone, "
            "and their ops return to quarantine; release the honest ones again"
        )
    warnings += [
        f"another admin's release for {name} was built on one of those, and so still lets its ops "
        f"in; run `replica member revoke {name} --since TIME` with the same time"
        for name in _released_on_top_of(releases, keys, control)
    ]
    warnings += [
        f"{name} made since then ({staying[kind]}) stay in force; to drop them, use --undo {name}"
        for name, kind in _PROTECTIVE_KINDS.items()
        if staying[kind]
    ]
    return replace(plan, warnings=tuple(warnings))


def _loosens(statement: Statement | None, statements: Mapping[bytes, Statement]) -> bool:
    """Whether it replaces a revocation that would be in force without it."""
    return isinstance(statement, Revocation) and any(
        isinstance(earlier := statements.get(op_id), Revocation)
        and earlier.body.key == statement.body.key
        for op_id in statement.body.replaces
    )


def _released_on_top_of(
    releases: set[bytes], authors: Collection[bytes], control: Control
) -> list[str]:
    """The members whose revocation in force carries on what one of these releases kept."""
    members = control.trust.members
    return sorted(
        {
            members.labels[standing.first_key]
            for standing in members.keys.values()
            for cover in standing.covers
            if cover.revocation.author not in authors
            and not releases.isdisjoint(cover.revocation.body.replaces)
        }
    )


def _plan(
    db: sqlite3.Connection,
    rank: Rank,
    holder: Standing,
    since: datetime | None,
    kept_anyway: Callable[[list[bytes]], Collection[bytes]],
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
    query = "SELECT ops.id, received FROM ops JOIN authors ON authors.id = author WHERE key IN (?)"
    ops = sorted(select_in(db, query, keys))
    # By the time received here, never the op's own, which a thief chooses.
    late = [op_id for op_id, received in ops if since is not None and received >= to_us(since)]
    dropped = set(late).difference(kept_anyway(late))
    kept = [op_id for op_id, _ in ops if op_id not in dropped]
    examples = opset.by_id(db, sorted(dropped)[:_EXAMPLES])
    return api.Revocation(
        rank.labels[holder.key],
        tuple(map(to_text, keys)),
        len(kept),
        len(dropped),
        tuple(review.summarize(stored.signed.op) for stored in examples),
        drafts=(api.Draft(holder.key, b"".join(kept)),),
    )
