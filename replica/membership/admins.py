"""Granting, rotating and revoking admins. These only draft: the root key signs, elsewhere."""

from collections import Counter
from collections.abc import Collection, Mapping

from msgspec.structs import replace

from crypto.ids import split_ids, to_text
from crypto.statements import Revocation, Statement
from crypto.trust import Rank
from replica.api import membership as api
from replica.errors import refused
from replica.membership import revocation
from replica.membership.members import find_holder
from replica.membership.rotation import Rotation
from replica.membership.warnings import WITHOUT_ADMINS
from replica.node import waiting
from replica.node.node import Node
from replica.store import ops
from replica.store.transaction import Transaction

_PROTECTIVE_KINDS = {"revocations": "Revoked", "purges": "Purged", "contracts": "ContractSet"}


async def prepare_key(node: Node, rotation: Rotation, request: api.AdminKeyRequest) -> api.AdminKey:
    await rotation.promote_granted()
    if request.rotating and node.signer.is_admin(node.trust):
        await node.completeness.require(alone=request.alone)
        shortfalls = await waiting.pull_from_others(node, ())
        if shortfalls and node.replication.link and not request.alone:
            raise refused(
                f"{'; '.join(shortfalls)}. A grant that is missing here would lock its member out. "
                "Run `replica sync` first or, if no peer holds more, pass --alone"
            )
    coming = rotation.keyring.prepare("admin").public if request.create else None
    return await node.store.write(_describe_keys, node, coming, request.rotating)


def _describe_keys(
    tx: Transaction, node: Node, coming: bytes | None, rotating: bool
) -> api.AdminKey:
    if not node.signer.is_admin(tx.trust):
        return api.AdminKey(node.given_name, None, coming, None)
    current = tx.trust.admins.keys[node.signer.admin_key(tx.trust).public]
    old, retire = current.predecessor, None
    if rotating and old is not None and tx.trust.admins.is_active(old):
        retire = api.Draft(old, b"".join(ops.authored(tx.db, old)), spare=current.key)
    return api.AdminKey(current.name, current.key, coming, retire)


async def draft_revocation(node: Node, request: api.AdminRevokeRequest) -> api.Revocation:
    """The root key never enters the daemon: whoever holds it signs the draft, and merges it."""
    revocation.check_since(node, request.since)
    holder = find_holder(node.trust.admins, request.name, "admin")
    warnings = await waiting.pull_from_others(node, ())
    if {standing.first_key for standing in node.trust.admins.active} == {holder.key}:
        warnings.append(f"that is the last admin, and without one {WITHOUT_ADMINS}")
    plan = await node.store.write(_plan, request)
    return replace(plan, warnings=(*warnings, *plan.warnings))


def _plan(tx: Transaction, request: api.AdminRevokeRequest) -> api.Revocation:
    db, trust, statements = tx.db, tx.trust, tx.control.statements
    staying: Counter[str] = Counter()
    releases: set[bytes] = set()

    def kept_anyway(ids: list[bytes]) -> set[bytes]:
        # Undoing these would let revoked keys, erased data or old contracts back in.
        kinds = {kind for name, kind in _PROTECTIVE_KINDS.items() if name not in request.undo}
        late = {s.signed.op.op_id: s.signed.header.kind for s in ops.by_id(db, ids)}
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
    plan = revocation.plan(db, trust.admins, holder, request.since, kept_anyway)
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
        for name in _released_on_top_of(releases, keys, tx.trust.members)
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
    releases: set[bytes], authors: Collection[bytes], members: Rank
) -> list[str]:
    """The members whose revocation in force carries on what one of these releases kept."""
    return sorted(
        {
            members.labels[standing.first_key]
            for standing in members.keys.values()
            for cover in standing.covers
            if cover.revocation.author not in authors
            and not releases.isdisjoint(cover.revocation.body.replaces)
        }
    )
