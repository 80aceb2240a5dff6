"""An operator's requests about who may take part: invitations, revocations and releases."""

from datetime import datetime

from msgspec.structs import replace

from replica.api import operations as api
from replica.daemon import agreement
from replica.daemon.node import Node
from replica.daemon.warnings import WITHOUT_ADMINS
from replica.errors import refused
from replica.limits import MAX_CLOCK_LEAD_US
from replica.store import enrolment, revocation
from replica.store.ledger import Ledger
from replica.store.release import plan_release
from replica.times import to_us


async def invite(node: Node, request: api.InviteRequest) -> api.Invited:
    link = node.replication.link
    if link is None or link.state.url is None:
        raise refused("newcomers join over the broker, and config.toml names none")
    url = link.state.url
    return await node.store.write(
        lambda ledger: enrolment.invite(ledger, node.signer, request, url)
    )


def _check_since(node: Node, since: datetime | None) -> None:
    if since is not None and to_us(since) > node.clock_us() + MAX_CLOCK_LEAD_US:
        raise refused("`since` is in the future, so every op would be kept; check its time zone")


async def revoke(node: Node, request: api.RevokeRequest) -> api.Revocation:
    node.signer.admin_key(node.trust)
    _check_since(node, request.since)
    members = node.trust.members
    holder = revocation.find_holder(members, request.name, "member")
    keys, admins = members.line(holder.key), node.trust.admins
    warnings = await agreement.pull_from_others(node, keys)
    if node.signer.member.public in keys:
        warnings.append("that is this replica's own key: it will take no more writes")
    warnings += [
        f"that host is also the admin {label}. It will grant no rotations, but can still admit and "
        f"revoke members until you run `replica admin revoke {label} --root-key FILE`"
        for label in sorted({admins.labels[s.key] for s in admins.active if s.name == holder.name})
    ]

    def work(ledger: Ledger) -> api.Revocation:
        plan = revocation.plan_member(ledger.db, ledger.trust, request)
        if not request.dry_run:
            node.signer.revoke(ledger, plan.drafts[0])
        return replace(plan, drafts=(), revoked=not request.dry_run, warnings=tuple(warnings))

    return await node.store.write(work)


async def draft_admin_revocation(node: Node, request: api.AdminRevokeRequest) -> api.Revocation:
    """The root key never enters the daemon: whoever holds it signs the draft, and merges it."""
    _check_since(node, request.since)
    holder = revocation.find_holder(node.trust.admins, request.name, "admin")
    warnings = await agreement.pull_from_others(node, ())
    if {standing.first_key for standing in node.trust.admins.active} == {holder.key}:
        warnings.append(f"that is the last admin, and without one {WITHOUT_ADMINS}")
    plan = await node.store.write(
        lambda ledger: revocation.plan_admin(ledger.db, ledger.control, request)
    )
    return replace(plan, warnings=(*warnings, *plan.warnings))


async def admin_key(node: Node, request: api.AdminKeyRequest) -> api.AdminKey:
    await node.rotation.promote_granted()
    if request.rotating and node.signer.is_admin(node.trust):
        await node.completeness.require(alone=request.alone)
        shortfalls = await agreement.pull_from_others(node, ())
        if shortfalls and node.replication.link and not request.alone:
            raise refused(
                f"{'; '.join(shortfalls)}. A grant that is missing here would lock its member out. "
                "Run `replica sync` first or, if no peer holds more, pass --alone"
            )
    waiting = node.keyring.prepare("admin").public if request.create else None

    def work(ledger: Ledger) -> api.AdminKey:
        admins, signer = ledger.trust.admins, node.signer
        if not signer.is_admin(ledger.trust):
            return api.AdminKey(node.given_name, None, waiting, None)
        current = admins.keys[signer.admin_key(ledger.trust).public]
        old, retire = current.predecessor, None
        if request.rotating and old is not None and admins.is_active(old):
            retire = api.Draft(old, b"".join(enrolment.authored(ledger.db, old)), spare=current.key)
        return api.AdminKey(current.name, current.key, waiting, retire)

    return await node.store.write(work)


async def release(node: Node, request: api.ReleaseRequest) -> api.Released:
    def work(ledger: Ledger) -> api.Released:
        count, by_admin, by_root = plan_release(ledger.db, ledger.trust, request)
        for draft in by_admin:
            node.signer.revoke(ledger, draft)
        return api.Released(count, tuple(by_root))

    return await node.store.write(work)
