"""Whether the database can be trusted to hold all that this replica ever signed or received.

A cluster's first database can. Any other, new or restored, can once it has caught up with a peer.
Until then, a revocation that keeps "the ops that are here" would throw out the rest.
"""

import asyncio
import logging

from replica.daemon.replication import Replication
from replica.errors import ReplicaError, refused
from replica.store.database import get_meta, set_meta
from replica.store.store import Store
from sync.messages import Lane
from sync.peers import Peer

log = logging.getLogger(__name__)

INCOMPLETE = "this database is new or restored, and has not caught up with a peer yet"
_PATIENCE_S = 15.0
_RETRY_S = 5.0
_ALONE_S = 2.0


class Completeness:
    def __init__(self, store: Store, replication: Replication) -> None:
        self.reached = False
        self._store = store
        self._replication = replication

    async def load(self) -> None:
        since = await self._store.read(lambda rows: get_meta(rows.db, "complete_since"))
        self.reached = since is not None

    async def declare(self) -> None:
        if not self.reached:
            await self._store.write(
                lambda ledger: set_meta(ledger.db, "complete_since", ledger.now_us)
            )
            self.reached = True

    def has_all_of(self, peer: Peer) -> bool:
        """Whether, at some moment of this run, nothing was left to fetch from an active member."""
        protocol, now = self._replication.protocol, self._replication.now()
        session = protocol.session
        return (
            peer.is_present(now)
            and session.is_member(peer)
            and session.trust.members.is_active(session.identity.key.public)
            and (Lane.OPS in peer.settled or protocol.puller.lane_to_pull(peer, now) is None)
        )

    def allows_retiring(self, *, even_offline: bool) -> bool:
        """A home that was put back from a disk image looks complete, so peers get their say too."""
        protocol, now = self._replication.protocol, self._replication.now()
        if not self.reached:
            return False
        if not protocol.online:
            return even_offline or self._replication.link is None
        keys = protocol.session.trust.members.keys
        peers = [
            peer
            for peer in protocol.session.peers.values()
            if peer.is_present(now) and not (peer.key in keys and keys[peer.key].revoked)
        ]
        if not peers:
            return now - protocol.online_since > _ALONE_S
        return any(map(self.has_all_of, peers))

    async def run(self) -> None:
        while not self.reached:
            if any(map(self.has_all_of, self._replication.protocol.session.peers.values())):
                try:
                    return await self.declare()
                except ReplicaError as error:
                    log.debug("could not record the catch-up: %s", error)
                    await asyncio.sleep(_RETRY_S)
            await self._replication.heard.wait(_RETRY_S)
        return None

    async def require(self, *, alone: bool) -> None:
        """Before a key is retired. `alone` is the operator's word that no peer holds more."""
        if alone:
            await self.declare()
        replication = self._replication
        deadline = replication.now() + (_PATIENCE_S if replication.link else 0)
        while not self.reached and replication.now() < deadline:
            await replication.heard.wait(0.05)
        if not self.reached:
            raise refused(
                f"{INCOMPLETE}, so retiring a key could quarantine what that key signed. "
                "Run `replica sync` first or, if no peer holds more, pass --alone"
            )
