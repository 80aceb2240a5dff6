"""Granting, rotating and revoking admins. These only draft: the root key signs, elsewhere."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import datetime

from msgspec.structs import replace

from crypto.envelope import Signed
from crypto.ids import to_text
from crypto.statements import Revocation, Statement
from crypto.trust import Rank, Standing, Trust
from replica.api import membership as api
from replica.api import plans
from replica.errors import refused
from replica.membership import audit, revocation
from replica.membership.members import find_holder
from replica.membership.problems import WITHOUT_ADMINS
from replica.membership.rotation import Rotation
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import REVOKE_ADMIN, ROTATE_ADMIN_KEY
from replica.printable import name_some
from replica.store import ops
from replica.store.transaction import Transaction

_PROTECTIVE_KINDS = {"revocations": "Revoked", "purges": "Purged", "contracts": "ContractSet"}


def check_unscoped(node: Node) -> None:
    if node.replication.reads is not None:
        raise refused("a scoped member can't be an admin, which must hold all that it may revoke")


async def prepare_key(node: Node, rotation: Rotation, request: api.AdminKeyRequest) -> api.AdminKey:
    check_unscoped(node)
    await rotation.promote_granted()
    if request.rotating and node.signer.is_admin(node.trust):
        await node.completeness.require(alone=request.alone)
        objection = (await ROTATE_ADMIN_KEY.consult(node)).objection
        if objection and not request.alone:
            raise refused(
                f"{objection}. A grant that is missing here would lock its member out. "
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
    warnings = (await REVOKE_ADMIN.consult(node)).cautions
    if {standing.first_key for standing in node.trust.admins.active} == {holder.key}:
        warnings.append(f"that is the last admin, and without one {WITHOUT_ADMINS}")
    plan = plans.checked(request.plan, await node.store.write(_plan, request))
    return replace(plan, warnings=(*warnings, *plan.warnings))


def _plan(tx: Transaction, request: api.AdminRevokeRequest) -> api.Revocation:
    trust, holder = tx.trust, find_holder(tx.trust.admins, request.name, "admin")
    keys = trust.admins.line(holder.key)
    late = late_acts(tx, keys, request.since)
    releases = {op_id for op_id in late if _loosens(op_id, tx.control.statements)}
    # Undoing these would let revoked keys, erased data or old contracts back in.
    staying = {
        name: [s for i, s in late.items() if s.header.kind == kind and i not in releases]
        for name, kind in _PROTECTIVE_KINDS.items()
        if name not in request.undo
    }
    dropped = undone_unless(tx, late, {s.op.op_id for found in staying.values() for s in found})
    warnings = [
        f"{trust.members.labels[standing.key]} joined or rotated through this admin since then, "
        "and will be locked out; if it is honest, release its grant "
        + to_text(standing.grants[0].op_id)
        for standing in locked_out(trust, dropped)
    ]
    if releases:
        warnings.append(
            f"releases made since then ({len(releases)}) are undone, "
            "and their ops return to quarantine; release the honest ones again"
        )
    warnings += [
        f"another admin's release for {name} was built on one of those, and so still lets its ops "
        f"in; run `replica member revoke {name} --since TIME` with the same time"
        for name in _released_on_top_of(releases, keys, trust.members)
    ]
    warnings += still_revoked(trust, dropped)
    warnings += _whom_it_revoked(tx, keys, late.keys(), dropped)
    warnings += [
        f"{name} made since then ({len(found)}) stay in force: it {_in_words(trust, found)}. "
        f"To drop them, use --undo {name}"
        for name, found in staying.items()
        if found
    ]
    return replace(revocation.plan(tx, trust.admins, holder, dropped), warnings=tuple(warnings))


def late_acts(tx: Transaction, keys: list[bytes], since: datetime | None) -> dict[bytes, Signed]:
    found = ops.by_id(tx.db, sorted(revocation.late_ops(tx, keys, since)))
    return {stored.signed.op.op_id: stored.signed for stored in sorted(found)}


def undone_unless(tx: Transaction, late: dict[bytes, Signed], kept: set[bytes]) -> set[bytes]:
    """The late ops, less `kept` and less the keep lists that a revocation in force names."""
    # Another admin's release names these lists too. A thief can name any op as one.
    needed = {
        named
        for op_id, statement in tx.control.statements.items()
        if isinstance(statement, Revocation) and (op_id in kept or op_id not in late)
        for named in statement.body.keep
        if named in late and late[named].header.kind == "KeepList"
    }
    return late.keys() - kept - needed


def locked_out(trust: Trust, dropped: set[bytes]) -> list[Standing]:
    return [s for s in trust.members.keys.values() if all(g.op_id in dropped for g in s.grants)]


def still_revoked(trust: Trust, dropped: set[bytes]) -> list[str]:
    """A release is a revocation too, and outlives the one that it replaced."""
    names = {
        trust.members.labels[standing.key]
        for standing in trust.members.keys.values()
        for said in (cover.revocation for cover in standing.covers)
        if said.origin in dropped and said.op_id not in dropped and said.body.spare is None
    }
    return [
        f"{name} stays revoked, since another admin has released some of its ops. If it is honest, "
        f"run `replica quarantine release --author {name}`, and let it join again"
        for name in sorted(names)
    ]


def _in_words(trust: Trust, acts: Iterable[Signed]) -> str:
    return name_some([act.summary for signed in acts if (act := audit.describe(trust, signed))])


def _whom_it_revoked(
    tx: Transaction, keys: list[bytes], late: Collection[bytes], undone: set[bytes]
) -> Iterator[str]:
    revoked = {
        op_id: name
        for op_id, said in tx.control.statements.items()
        if isinstance(said, Revocation) and said.author in keys
        if not (said.body.spare or said.body.replaces) and (name := tx.trust.label(said.body.key))
    }
    if names := sorted({name for op_id, name in revoked.items() if op_id not in late}):
        yield f"it revoked {name_some(names)}, and that stays in force"
    if names := sorted({name for op_id, name in revoked.items() if op_id in undone}):
        yield f"its revocation of {name_some(names)} is undone"


def _loosens(op_id: bytes, statements: Mapping[bytes, Statement]) -> bool:
    """Whether it replaces, or adds to, a revocation that would be in force without it."""
    said = statements.get(op_id)
    if not (isinstance(said, Revocation) and said.body.replaces):
        return False
    return any(
        isinstance(other, Revocation)
        and other.body.key == said.body.key
        and (
            other.op_id in said.body.replaces
            or (other.origin == said.origin and other.author != said.author)
        )
        for other in statements.values()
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
