"""Works out the revocations that replace earlier ones, so that quarantined ops count again."""

import sqlite3
from collections import defaultdict

from crypto.envelope import Op, Reason, Signed, read_header
from crypto.ids import to_text
from crypto.statements import Revocation, read_statement
from crypto.trust import Trust
from replica.api import operations as api
from replica.errors import ReplicaError, refused
from replica.store import review
from replica.store.database import select_in

_REVOKED_OF_KIND = "+reason = 'revoked_key' AND +control_kind = '%s'"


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
            raise ReplicaError(
                "not_found",
                f"no op by {request.author!r} is held as revoked; "
                "name the author as `replica quarantine list` does",
            )
    revocation_ids = [row[0] for row in rows if row[2] == "Revoked"]
    query = (
        f"SELECT {columns} FROM quarantine WHERE op_id IN (?) AND {_REVOKED_OF_KIND % 'KeepList'}"
    )
    rows += select_in(db, query, _lists_named_by(db, revocation_ids))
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


def _lists_named_by(db: sqlite3.Connection, revocation_ids: list[bytes]) -> list[bytes]:
    """A revocation that is released without its keep lists would exclude nothing."""
    query = (
        "SELECT op_id, signature, content FROM quarantine "
        f"WHERE op_id IN (?) AND {_REVOKED_OF_KIND % 'Revoked'}"
    )
    ops = [Op(*row) for row in select_in(db, query, revocation_ids)]
    said = [read_statement(Signed(op, header)) for op in ops if (header := read_header(op.content))]
    return [named for s in said if isinstance(s, Revocation) for named in s.body.keep]
