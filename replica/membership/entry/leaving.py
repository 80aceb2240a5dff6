"""A member that leaves. It stops writing, hands every op to an admin, and asks to be revoked.

That revocation keeps all that the admin holds, so no write is lost. A member signs no control op,
so without another admin it can't end its own membership.
"""

import logging
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress

from replica.api import plans
from replica.api.brokers import LeaveRequest, Left, Unreached
from replica.api.status import SyncRequest
from replica.errors import ReplicaError, refused
from replica.membership import revocation
from replica.node import waiting
from replica.node.node import Node
from replica.node.peers import Peer
from replica.printable import name_some
from replica.problems import Code, Problem
from replica.store.database import set_meta
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.messages import Feature, Leaving

log = logging.getLogger(__name__)

ASKED = "asked_to_leave"
"""In `meta`: the key that did. A revocation may be on its way, and would exclude a later write."""
NOT_HANDED_OVER = "not_handed_over"
"""In `meta`: this replica's name, if it went without giving its ops to anyone."""
_ASK_AGAIN_S = 1.0
_REVOKED = "this replica's key had been revoked, so any writes that this excluded are not in use"


async def leave(
    node: Node, stranded: Callable[[], Awaitable[Sequence[Unreached]]], request: LeaveRequest
) -> Left:
    await waiting.hear_peers(node)
    if not (peers := node.peers()).is_member:
        return Left((), (_REVOKED,))
    if not peers.others:
        raise refused("this replica has no other member to leave")
    objections = []
    if node.signer.is_admin(node.trust) and len({s.name for s in node.trust.admins.active}) == 1:
        objections.append(
            "this is the last admin. Run `replica admin add --root-key FILE` on a host that stays"
        )
    elif not _admins(node):
        objections.append(
            "no admin of this version is in reach to end the membership. Start one, or have one "
            f"run `replica member revoke {node.name}` once this host has gone"
        )
    if cut_off := [one.name for one in await stranded()]:
        objections.append(
            f"{name_some(cut_off)} may know no broker but this host's. Run `replica share` on a "
            "host that stays, while they are in reach"
        )
    if objections and not request.force:
        raise refused(f"{'. Also, '.join(objections)}. Or go ahead with --force")
    if not await node.store.can_write():
        raise refused(
            "this replica can't store its own revocation, or a lone copy; free some space"
        )
    plan = plans.check(request.plan, objections)
    if request.dry_run:
        return Left(tuple(sorted({peer.name for peer in peers.members})), tuple(objections), plan)
    return Left(await _hand_over(node, request), tuple(objections), plan)


def _admins(node: Node) -> list[Peer]:
    peers = node.peers()
    return [p for p in peers.admins if p.features & Feature.BROKERS and p.member in peers.others]


async def _hand_over(node: Node, request: LeaveRequest) -> tuple[str, ...]:
    def stop_writing(_: Transaction) -> None:
        node.signer.is_leaving = True

    was_leaving = node.signer.is_leaving
    await node.store.write(stop_writing)  # and so after every write that was under way
    try:
        wanted = SyncRequest(0 if request.force else 1, request.timeout)
        holders = (await waiting.sync(node, wanted)).peers
        admins = [peer for peer in _admins(node) if peer.name in holders]
        if not (admins or request.force):
            raise refused("the admin went away before it had every op; try again")
        await node.store.write(_note_it, node, bool(holders))
    except BaseException:
        node.signer.is_leaving = was_leaving
        raise
    deadline = node.replication.now() + request.timeout
    while admins and node.peers().is_member:
        if node.replication.now() >= deadline:
            raise ReplicaError(
                "timeout",
                "no admin has ended the membership yet; run this again. Writes are refused",
            )
        node.replication.send(admins[0].run, Leaving())
        admins.append(admins.pop(0))
        await node.wait_until(lambda: not node.peers().is_member, _ASK_AGAIN_S)
    return holders


def _note_it(tx: Transaction, node: Node, is_handed_over: bool) -> None:
    set_meta(tx.db, ASKED, node.signer.member.public)
    set_meta(tx.db, NOT_HANDED_OVER, None if is_handed_over else node.name)


def problems(node: Node) -> Iterator[Problem]:
    if node.signer.is_leaving and node.trust.members.is_active(node.signer.member.public):
        why = "this replica has begun to leave its cluster, and takes no writes"
        yield Problem(Code.WRITES_FAILING, why, "replica leave")


async def let_go(node: Node, peer: Peer) -> None:
    if peer.is_member and peer.member and node.signer.is_admin(node.trust):
        with suppress(ReplicaError):  # it asks again, and status says why writes fail
            await node.store.write(_revoke, node.signer, peer.member)


def _revoke(tx: Transaction, signer: Signer, first_key: bytes) -> None:
    members = tx.trust.members
    if any(map(members.is_active, members.line(first_key))):
        log.info("%s asks to leave", members.labels[first_key])
        planned = revocation.plan_member(tx, members.keys[first_key], None)
        revocation.sign(tx, signer, planned.drafts[0])
