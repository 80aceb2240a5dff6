"""Ephemeral members, on the admin that invited them: retired while away, with every write kept.

A retirement is a revocation that keeps what is here. Ops of that key which turn up later, from the
member itself or from a peer that was down, are released. `succession` lets the member back in.
"""

import asyncio
import logging

from crypto.envelope import Reason
from replica.errors import ReplicaError
from replica.membership import release, revocation
from replica.membership.entry import invitations
from replica.node import waiting
from replica.node.node import Node
from replica.node.signal import Signal
from replica.store import quarantine
from replica.store.database import chunks
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.limits import ECHO_TIMEOUT_S
from sync.messages import Lane

log = logging.getLogger(__name__)

_TICK_S = 1.0
_IDLE_S = 3600.0
_AT_ONCE = 64


class Retiring:
    def __init__(self, node: Node) -> None:
        self.wake = Signal()
        """To be fired when trust changes."""
        self._node = node
        self._leases: dict[bytes, float] = {}
        self._seen: dict[bytes, float] = {}
        """When each was last here, or when this admin last could not have heard it."""
        self._retired: list[bytes] = []
        self._reviewed: bytes | None = None

    async def run(self) -> None:
        known, last_error = None, None
        while True:
            node, seen = self._node, self.wake.count
            try:
                if known is not (trust := node.trust):
                    await self._look()
                    known = trust
                await self._retire_those_away()
                await self._release_late_ops()
            except ReplicaError as error:
                if error.message != last_error:
                    log.error("retiring members failed, and will be tried again: %s", error)
                last_error = error.message
            if known is node.trust and not (self._leases or self._retired):
                await self.wake.wait(_IDLE_S, since=seen)
            await asyncio.sleep(_TICK_S)

    async def _look(self) -> None:
        node, keys = self._node, self._node.trust.members.keys
        self._leases, self._retired, self._reviewed = {}, [], None
        if node.signer.is_admin(node.trust):
            self._leases = await node.store.write_now(invitations.leases)
            self._retired = [
                k for k, s in keys.items() if any(c.revocation.body.retired for c in s.covers)
            ]

    def _away_too_long(self) -> list[bytes]:
        node, now = self._node, self._node.replication.now()
        protocol, keys = node.replication.protocol, node.trust.members.keys
        peers = (p for p in protocol.session.peers.values() if p.is_present(now) and p.key in keys)
        here = {keys[peer.key].first_key for peer in peers}
        if not protocol.online or protocol.session.unechoed_since < now - ECHO_TIMEOUT_S:
            self._seen.clear()
        self._seen = {k: now if k in here else self._seen.get(k, now) for k in self._leases}
        return [key for key, at in self._seen.items() if now - at >= self._leases[key]]

    async def _retire_those_away(self) -> None:
        node = self._node
        if not (self._leases and self._away_too_long()):
            return
        # Nothing unattended retires a key until the lasting members have said what they hold.
        if not all(map(node.trust.members.is_ephemeral, node.completeness.unconsulted_keys())):
            return
        if not (await waiting.pull_from_others(node)).shortfalls:
            due = self._away_too_long()
            for some in chunks(due, _AT_ONCE):
                await node.store.write(_retire, node.signer, some)

    async def _release_late_ops(self) -> None:
        node, excluded = self._node, self._node.store.tries[Lane.EXCLUDED]
        if self._retired and excluded and (root := excluded.root) != self._reviewed:
            await node.store.write(_release, node.signer, self._retired)
            self._reviewed = root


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
