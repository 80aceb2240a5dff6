"""Ephemeral members, on the admin that invited them: retired while away, with every write kept.

A retirement is a revocation that keeps what is here. Ops of that key which turn up later, from the
member itself or from a peer that was down, are released. `succession` lets the member back in.
"""

import asyncio

from crypto.envelope import Reason
from crypto.trust import Trust
from replica.api.membership import CancelRequest, OpenInvitation
from replica.membership import release, revocation
from replica.membership.entry import invitations
from replica.node import waiting
from replica.node.jobs import AT_ONCE, IDLE, Job
from replica.node.node import Node
from replica.node.notices import Notices
from replica.node.when_to_retire_or_purge import RETIRE_ABSENT_MEMBER, RETIRE_AT_ONCE
from replica.store import quarantine
from replica.store.database import chunks
from replica.store.signer import Signer
from replica.store.store import Priority
from replica.store.transaction import Transaction
from sync.messages import Lane

_TICK_S = 1.0
_IN_ONE_COMMIT = 64


class Retiring:
    def __init__(self, node: Node) -> None:
        self.job = Job("retiring members", self._step, node.trust_changed)
        self._known: Trust | None = None
        self._node = node
        self._leases: dict[bytes, float] = {}
        self._seen: dict[bytes, float] = {}
        """When each was last here, or when this admin last could not have heard it."""
        self._retired: list[bytes] = []
        self._reviewed: bytes | None = None

    async def _step(self) -> float:
        if self._known is not (trust := self._node.trust):
            await self._look()
            self._known = trust
        await self._retire_those_away()
        await self._release_late_ops()
        await asyncio.sleep(_TICK_S)  # a fleet that comes or goes changes trust all the time
        return AT_ONCE if self._leases or self._retired else IDLE

    async def _look(self) -> None:
        node, keys = self._node, self._node.trust.members.keys
        self._leases, self._retired, self._reviewed = {}, [], None
        if node.signer.is_admin(node.trust):
            self._leases = await node.store.write(invitations.leases, priority=Priority.PROMPT)
            self._retired = [
                k for k, s in keys.items() if any(c.revocation.body.retired for c in s.covers)
            ]

    def _away_too_long(self) -> list[bytes]:
        peers = self._node.peers()
        now, here = peers.now, {peer.member for peer in peers.present}
        if not peers.hears_every_broker:
            self._seen.clear()
        self._seen = {k: now if k in here else self._seen.get(k, now) for k in self._leases}
        return [key for key, at in self._seen.items() if now - at >= self._leases[key]]

    async def _retire_those_away(self) -> None:
        node = self._node
        if not (self._leases and self._away_too_long()):
            return
        if not (await RETIRE_ABSENT_MEMBER.consult(node)).objection:
            due = self._away_too_long()
            for some in chunks(due, _IN_ONE_COMMIT):
                await node.store.write(_retire, node.signer, some)

    async def _release_late_ops(self) -> None:
        node, excluded = self._node, self._node.store.tries[Lane.EXCLUDED]
        if self._retired and excluded and (root := excluded.root) != self._reviewed:
            await node.store.write(_release, node.signer, self._retired)
            self._reviewed = root


async def cancel_invitation(node: Node, notices: Notices, request: CancelRequest) -> OpenInvitation:
    """Its ephemeral members that are away are retired at once, or they could simply come back."""
    prefix = request.id.strip().lower()
    await waiting.hear_peers(node)
    in_reach = {peer.member for peer in node.peers().members}
    row = await node.store.write(invitations.cancel, prefix, in_reach)
    await notices.tell_peers()
    away = [s.key for s in invitations.holders_of(node.trust, row) if s.key not in in_reach]
    may_retire = row.ephemeral_s and away and node.signer.is_admin(node.trust)
    if may_retire and not (await RETIRE_AT_ONCE.consult(node)).objection:
        for some in chunks(away, _IN_ONE_COMMIT):
            await node.store.write(_retire, node.signer, some)
    return await node.store.write(invitations.describe, row)


def _retire(tx: Transaction, signer: Signer, first_keys: list[bytes]) -> None:
    for key in first_keys:
        revocation.retire(tx, signer, key)


def _release(tx: Transaction, signer: Signer, keys: list[bytes]) -> None:
    """A revocation that was meant as one still holds."""
    members = tx.trust.members
    held = quarantine.having(tx.db, "author", keys)
    authors = {i.author for i in held if i.author in members.keys}
    believed = {key for key in authors if key and invitations.may_return(tx, members.keys[key])}
    late = [
        item
        for item in held
        if item.author and item.author in believed and item.reason == Reason.REVOKED_KEY
        if all(
            c.revocation.body.retired
            for family in members.keys[item.author].objections(item.op_id)
            for c in family
        )
    ]
    if late:
        release.release_items(tx, signer, late)
