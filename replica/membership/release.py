"""Lets quarantined ops count again, by replacing a revocation or by repeating a grant."""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from crypto.envelope import Reason, Signed, read_header
from crypto.ids import to_text
from crypto.statements import Grant, Granted, Revocation, read_statement
from replica.api import membership as api
from replica.api import plans
from replica.errors import ReplicaError, refused
from replica.membership import review, revocation
from replica.membership.entry import welcoming
from replica.membership.members import keys_named
from replica.node.jobs import IDLE
from replica.node.node import Node
from replica.store import admission, quarantine
from replica.store.quarantine import Item
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.messages import Feature

_LOOK_FOR_OLD_HOSTS_S = 1.0


async def release(node: Node, request: api.ReleaseRequest) -> api.Released:
    return await node.store.write(_release, node.signer, request)


def _release(tx: Transaction, signer: Signer, request: api.ReleaseRequest) -> api.Released:
    return release_items(tx, signer, _chosen(tx, request))


def release_items(tx: Transaction, signer: Signer, items: list[Item]) -> api.Released:
    """Signs what an admin can. The rest goes back as drafts for the root."""
    excluded: defaultdict[tuple[Revocation, ...], set[bytes]] = defaultdict(set)
    for item in [*items, *_lists_named_by(tx.db, items)]:
        if item.reason != Reason.REVOKED_KEY or item.author is None:
            raise refused(
                f"the op {to_text(item.op_id[:32])} is quarantined as `{item.reason}`, "
                "and only `revoked_key` can be released"
            )
        rank = tx.trust.members if item.control_kind is None else tx.trust.admins
        for family in rank.keys[item.author].objections(item.op_id):  # each would still object
            excluded[tuple(cover.revocation for cover in family)].add(item.op_id)
    for_root = []
    for earlier, ids in excluded.items():
        if earlier[0].author in tx.trust.roots.line:
            for_root.append(replacing(earlier, ids))
        else:
            revocation.sign(tx, signer, replacing(earlier, ids))
    acts = quarantine.ops_of(tx.db, (i for i in items if i.control_kind not in (None, "KeepList")))
    summaries = sorted((review.summarize(tx.trust, op) for op in acts), key=lambda s: s.op_id)
    released = len({item.op_id for item in items if not item.control_kind})
    return api.Released(released, tuple(for_root), tuple(summaries))


async def readmit(node: Node, request: api.ReadmitRequest) -> api.Readmitted:
    return await node.store.write(_readmit, node.signer, request)


def _readmit(tx: Transaction, signer: Signer, request: api.ReadmitRequest) -> api.Readmitted:
    """A later key gets the rights of the one before it, whatever the undone grant said."""
    signer.admin_key(tx.trust)
    members, undone, line = tx.trust.members, _undone_grants(tx), list[Granted]()
    key = next((key for key in undone if to_text(key) == request.key.strip().lower()), None)
    while key is not None and key in undone:
        line.insert(0, undone.pop(key))
        key = line[0].succeeds
    if not line:
        raise ReplicaError("not_found", "no undone grant here is of that key; give all of it")
    terms = line[0]
    if key is None:
        if welcoming.is_taken(tx.trust, terms.name):
            raise refused(f"another member is now named {terms.name!r}; join anew")
    elif members.is_active(key) and not members.successors.get(key):
        terms = members.keys[key].grants[0].body
    else:
        raise refused("the key before it is revoked, or has another successor; join anew")
    keys, reads = tuple(to_text(grant.key) for grant in line), terms.reads or ("*",)
    preview = api.Readmitted(terms.name, keys, terms.namespaces, reads, readmitted=False)
    preview = plans.checked(request.plan, preview)
    for grant in () if request.dry_run else line:
        again = replace(terms, key=grant.key, succeeds=grant.succeeds, invitation=None)
        signer.control(tx, again.kind, again)
        admission.flush(tx)
    return replace(preview, readmitted=not request.dry_run)


def _undone_grants(tx: Transaction) -> dict[bytes, Granted]:
    """By key. Of several, the first that counted here."""
    items = quarantine.having(tx.db, "control_kind", ["Granted", "GrantedScoped"])
    items = [item for item in items if item.reason in quarantine.TRUST_REASONS]
    found: dict[bytes, Granted] = {}
    for item in sorted(items, key=lambda item: (item.standing != "evicted", item.received)):
        (op,) = quarantine.ops_of(tx.db, [item])
        said = (header := read_header(op.content)) and read_statement(Signed(op, header))
        if isinstance(said, Grant) and said.body.role != "admin":
            found.setdefault(said.body.key, said.body)
    return {key: grant for key, grant in found.items() if tx.trust.rank_of(key) is None}


def replacing(earlier: Sequence[Revocation], ids: Iterable[bytes] = ()) -> api.Draft:
    """One release that keeps these ids, and all that any of one family keeps."""
    first = earlier[0]
    lists = dict.fromkeys(op_id for said in earlier for op_id in said.body.keep)
    replaced = {op_id for said in earlier for op_id in (said.op_id, *said.body.replaces)}
    replaces = (*sorted(replaced - {first.origin}), first.origin)
    terms = first.body.key, b"".join(sorted(ids)), first.body.spare, tuple(lists), replaces
    return api.Draft(*terms, release=True, reviewed=first.body.reviewed, retired=first.body.retired)


async def merge_for_old_hosts(node: Node) -> float:
    """On a host of the first release, two releases cancel out. One that restates both does not."""
    families = node.trust.members.unmerged_releases
    if not (families and node.signer.is_admin(node.trust)):
        return IDLE
    if not node.peers().lacking(Feature.RELEASES_ADD_UP):
        families = [f for f in families if not all(said.body.release for said in f)]
    if families:
        await node.store.write(_merge, node.signer, families)
    return _LOOK_FOR_OLD_HOSTS_S


def _merge(tx: Transaction, signer: Signer, families: list[list[Revocation]]) -> None:
    for family in families:
        if family in tx.trust.members.unmerged_releases:  # one may have been undone meanwhile
            revocation.sign(tx, signer, replacing(family))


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
