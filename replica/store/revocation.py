"""Works out what a revocation keeps, and how to release what one did not."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from datetime import datetime

from msgspec.structs import replace

from crypto.envelope import Reason
from crypto.ids import split_ids, to_text
from crypto.statements import Revocation, read_statement
from crypto.trust import Rank, Standing, Trust
from replica.api import operations as api
from replica.errors import ReplicaError, invalid, refused
from replica.store import opset, review
from replica.store.database import get_meta, select_in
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
    db: sqlite3.Connection, trust: Trust, request: api.AdminRevokeRequest
) -> api.Revocation:
    kinds = {kind for name, kind in _PROTECTIVE_KINDS.items() if name not in request.undo}

    staying: Counter[str] = Counter()

    def kept_anyway(ids: list[bytes]) -> set[bytes]:
        # Undoing these would let revoked keys, erased data or old contracts back in.
        kept = set()
        for stored in opset.by_id(db, ids):
            if stored.signed.header.kind in kinds:
                kept.add(stored.signed.op.op_id)
                staying[stored.signed.header.kind] += 1
                if isinstance(statement := read_statement(stored.signed), Revocation):
                    kept.update(statement.body.keep)
        return kept

    holder = find_holder(trust.admins, request.name, "admin")
    plan = _plan(db, trust.admins, holder, request.since, kept_anyway)
    keys, kept = trust.admins.line(holder.key), set(split_ids(plan.drafts[0].ids))
    warnings = [
        f"{trust.members.labels[key]} joined or rotated through this admin since then, and will be "
        f"locked out; if it is honest, release its grant {to_text(standing.grants[0].op_id)}"
        for key, standing in trust.members.keys.items()
        if all(grant.author in keys and grant.op_id not in kept for grant in standing.grants)
    ]
    warnings += [
        f"{staying[kind]} {name} made since then stay in force; to drop them, use --undo {name}"
        for name, kind in _PROTECTIVE_KINDS.items()
        if staying[kind]
    ]
    return replace(plan, warnings=tuple(warnings))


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


def plan_release(
    db: sqlite3.Connection, trust: Trust, request: api.ReleaseRequest
) -> tuple[int, list[api.Draft], list[api.Draft]]:
    """How many ops an admin can release, the revocations that do it, and those for the root."""
    columns = "op_id, author, control_kind, reason"
    if request.author is None:
        rows = [review.find(db, text, columns) for text in request.ids]
    else:
        query = f"SELECT {columns} FROM quarantine WHERE author IN (?) AND +reason = 'revoked_key'"
        rows = select_in(db, query, review.keys_named(trust, request.author))
        if not rows:
            raise ReplicaError("not_found", f"no op by {request.author!r} is held as revoked")
    excluded: defaultdict[bytes, set[bytes]] = defaultdict(set)
    revocations: dict[bytes, Revocation] = {}
    for op_id, author, control_kind, reason in rows:
        if reason != Reason.REVOKED_KEY:
            raise refused(
                f"the op {to_text(op_id[:32])} is quarantined as `{reason}`, "
                "and only `revoked_key` can be released"
            )
        rank = trust.members if control_kind is None else trust.admins
        for cover in rank.keys[author].covers:
            if cover.excludes(op_id):  # each of these must be replaced, or one would still object
                revocations[cover.revocation.op_id] = cover.revocation
                excluded[cover.revocation.op_id].add(op_id)
    by_admin: list[api.Draft] = []
    by_root: list[api.Draft] = []
    for op_id, revocation in revocations.items():
        body, ids = revocation.body, b"".join(sorted(excluded[op_id]))
        draft = api.Draft(body.key, ids, body.spare, body.keep, (op_id, *body.replaces))
        (by_root if revocation.author == trust.cluster else by_admin).append(draft)
    return len({row[0] for row in rows if row[2] is None}), by_admin, by_root
