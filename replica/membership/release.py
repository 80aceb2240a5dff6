"""Lets quarantined ops count again, by revocations that replace the ones that exclude them."""

import sqlite3
from collections import defaultdict

from crypto.envelope import Reason, Signed, read_header
from crypto.ids import to_text
from crypto.statements import Revocation, read_statement
from replica.api import membership as api
from replica.errors import ReplicaError, refused
from replica.membership import review, revocation
from replica.membership.members import keys_named
from replica.node.node import Node
from replica.store import quarantine
from replica.store.quarantine import Item
from replica.store.signer import Signer
from replica.store.transaction import Transaction


async def release(node: Node, request: api.ReleaseRequest) -> api.Released:
    return await node.store.write(_release, node.signer, request)


def _release(tx: Transaction, signer: Signer, request: api.ReleaseRequest) -> api.Released:
    """Signs what an admin can. The rest goes back as drafts for the root."""
    items = _chosen(tx, request)
    excluded: defaultdict[Revocation, set[bytes]] = defaultdict(set)
    for item in [*items, *_lists_named_by(tx.db, items)]:
        if item.reason != Reason.REVOKED_KEY or item.author is None:
            raise refused(
                f"the op {to_text(item.op_id[:32])} is quarantined as `{item.reason}`, "
                "and only `revoked_key` can be released"
            )
        rank = tx.trust.members if item.control_kind is None else tx.trust.admins
        for cover in rank.keys[item.author].covers:
            if cover.excludes(item.op_id):  # each must be replaced, or one would still object
                excluded[cover.revocation].add(item.op_id)
    for_root = []
    for earlier, ids in excluded.items():
        body, kept = earlier.body, b"".join(sorted(ids))
        draft = api.Draft(body.key, kept, body.spare, body.keep, (earlier.op_id, *body.replaces))
        if earlier.author == tx.trust.cluster:
            for_root.append(draft)
        else:
            revocation.sign(tx, signer, draft)
    return api.Released(len({i.op_id for i in items if not i.control_kind}), tuple(for_root))


def _chosen(tx: Transaction, request: api.ReleaseRequest) -> list[Item]:
    if request.author is None:
        return [review.find(tx.db, text) for text in request.ids]
    items = quarantine.having(tx.db, "author", keys_named(tx.trust, request.author))
    if not (revoked := [item for item in items if item.reason == Reason.REVOKED_KEY]):
        raise ReplicaError(
            "not_found",
            f"no op by {request.author!r} is held as revoked; "
            "name the author as `replica quarantine list` does",
        )
    return revoked


def _lists_named_by(db: sqlite3.Connection, items: list[Item]) -> list[Item]:
    """A revocation that is released without its keep lists would exclude nothing."""
    found = quarantine.ops_of(db, _revoked(items, "Revoked"))
    said = [read_statement(Signed(op, head)) for op in found if (head := read_header(op.content))]
    named = [op_id for s in said if isinstance(s, Revocation) for op_id in s.body.keep]
    return _revoked(quarantine.having(db, "op_id", named), "KeepList")


def _revoked(items: list[Item], kind: str) -> list[Item]:
    return [i for i in items if i.control_kind == kind and i.reason == Reason.REVOKED_KEY]
