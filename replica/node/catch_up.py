"""Whether this replica can be trusted to hold all that a key signed, before that key is retired.

A revocation keeps the ops that are here, and throws out the rest. Two things speak for "all":

- The database is *complete*: it is a cluster's first, or since it was made or restored it has
  caught up with every peer in reach, one of which is complete itself.
- The other members have been *consulted*: pulled from since the daemon started. A home that was
  put back from a disk image looks complete, so every start is taken for one. When a purge is
  undone they are all consulted again.

An operator's command needs the members in reach. A schedule needs all of them.
"""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass

from replica.errors import ReplicaError, refused
from replica.node.replication import Replication
from replica.printable import name_some
from replica.store.database import get_meta, set_meta
from replica.store.store import Store
from sync.messages import Lane
from sync.peers import FOREVER, Peer

log = logging.getLogger(__name__)

INCOMPLETE = "this database is new or restored, and has not caught up with its peers yet"
_PATIENCE_S = 15.0
_RETRY_S = 5.0
_ALONE_S = 20.0
"""How long a replica that knows of no other member listens for one. Its image may predate them."""
_DISCOVERY_S = 1.0
"""How long after connecting peers are given to make themselves known."""
_DOUBT_S = 8.0
"""How long after connecting a peer is waited for that answers nothing, or has no grant here."""
_CHECK_GAP_S = 0.05


@dataclass(frozen=True)
class Completeness:
    _store: Store
    _replication: Replication

    @property
    def reached(self) -> bool:
        return self._replication.complete

    async def load(self) -> None:
        since = await self._store.read(lambda snapshot: get_meta(snapshot.db, "complete_since"))
        self._replication.complete = since is not None

    async def declare(self) -> None:
        if not self.reached:
            await self._store.write(lambda tx: set_meta(tx.db, "complete_since", tx.now_us))
            replication = self._replication
            replication.complete = True
            if replication.protocol.online:
                replication.protocol.session.announce(replication.now())
                replication.pump()

    def has_all_of(self, peer: Peer) -> bool:
        """Whether, at some moment of this run, nothing was left to fetch from an active member."""
        protocol, now = self._replication.protocol, self._replication.now()
        session = protocol.session
        return (
            peer.is_present(now)
            and session.is_member(peer)
            and session.trust.members.is_active(session.identity.key.public)
            and not self._may_hold_more(peer)
        )

    def others(self) -> set[bytes]:
        """The first key of every other active member."""
        members, own = (
            self._store.control.trust.members,
            self._replication.protocol.session.identity,
        )
        return {s.first_key for s in members.active} - self._holders([own.key.public])

    def _holders(self, keys: Iterable[bytes]) -> set[bytes]:
        known = self._store.control.trust.members.keys
        return {known[key].first_key for key in keys if key in known}

    def unconsulted_keys(self) -> set[bytes]:
        return self.others() - self._holders(self._replication.pulled_from)

    def unconsulted(self) -> list[str]:
        labels = self._store.control.trust.members.labels
        return sorted(labels[key] for key in self.unconsulted_keys())

    def has_consulted_those_in_reach(self) -> bool:
        """And at least one, if there is any other member."""
        protocol, now = self._replication.protocol, self._replication.now()
        if self._replication.link is None or not (left := self.unconsulted_keys()):
            return True
        awaited = self._holders(p.key for p in self._peers_that_count() if not p.pull_failure)
        listening = now - protocol.online_since < _DISCOVERY_S or not left.isdisjoint(awaited)
        return left != self.others() and not (protocol.online and listening)

    def is_informed(self, *, alone: bool = False) -> bool:
        """Whether it would know what was revoked or rotated, even if its home was put back."""
        return self.reached and (alone or self.has_consulted_those_in_reach())

    def has_consulted_everyone(self) -> bool:
        replication, now = self._replication, self._replication.now()
        if replication.link is None:
            return not self.others()
        return (
            replication.protocol.online
            and now - replication.protocol.online_since >= _DISCOVERY_S
            and bool(self.others() or now - replication.first_online_at >= _ALONE_S)
            and not self.unconsulted_keys()
            # Once more, since an op may have moved to them from a member that has since lost it.
            and all(p.pull_failure or self.has_all_of(p) for p in self._peers_that_count())
        )

    def _has_caught_up(self) -> bool:
        protocol, now = self._replication.protocol, self._replication.now()
        peers = self._peers_that_count()
        return (
            now - protocol.online_since >= _DISCOVERY_S
            and all(not self._may_hold_more(peer) for peer in peers)
            and any(peer.state.complete and self.has_all_of(peer) for peer in peers)
        )

    def _may_hold_more(self, peer: Peer) -> bool:
        protocol, now = self._replication.protocol, self._replication.now()
        if not peer.is_present(now):
            return peer.challenge_at != FOREVER  # it was heard, and its answer may be on the way
        pulled = peer.settled.get(Lane.OPS)
        if pulled and pulled.complete == peer.state.complete:
            return False
        return not protocol.puller.has_nothing_new(peer, now)

    def _peers_that_count(self) -> list[Peer]:
        """The members in reach and, for a while, those that may turn out to be such."""
        protocol, now = self._replication.protocol, self._replication.now()
        session, keys = protocol.session, protocol.session.trust.members.keys
        in_doubt = now - protocol.online_since < _DOUBT_S
        return [
            peer
            for peer in session.peers.values()
            if (peer.is_present(now) and session.is_member(peer))
            or (
                in_doubt
                and not (peer.key in keys and keys[peer.key].revoked)
                and self._may_hold_more(peer)
            )
        ]

    async def run(self) -> None:
        while not self.reached:
            if not await self._declare_if_caught_up():
                await asyncio.sleep(_RETRY_S)
            await asyncio.sleep(_CHECK_GAP_S)
            await self._replication.heard.wait(_DISCOVERY_S)

    async def note_sync(self, within_s: float) -> None:
        """A program that exits after each sync may never be up for long enough otherwise."""
        protocol = self._replication.protocol
        if not self.reached and any(p.state.complete for p in self._peers_that_count()):
            left_s = protocol.online_since + _DISCOVERY_S - self._replication.now()
            if left_s > 0:
                await asyncio.sleep(min(left_s + _CHECK_GAP_S, within_s))
            await self._declare_if_caught_up()

    async def _declare_if_caught_up(self) -> bool:
        """False if storage failed."""
        try:
            if self._has_caught_up():
                await self.declare()
        except ReplicaError as error:
            log.debug("could not record the catch-up: %s", error)
            return False
        return True

    async def require(self, *, alone: bool) -> None:
        """Before a key is retired. `alone` is the operator's word that no peer holds more."""
        if alone:
            await self.declare()
            return
        replication = self._replication
        deadline = replication.now() + (_PATIENCE_S if replication.link else 0)
        while not self.reached:
            if replication.now() >= deadline:
                raise refused(
                    f"{INCOMPLETE}, so retiring a key could quarantine what that key signed. "
                    "Run `replica sync` first or, if no peer holds more, pass --alone"
                )
            replication.protocol.puller.hurry(replication.now())
            replication.pump()
            await asyncio.sleep(_CHECK_GAP_S)

    def doubt(self) -> str | None:
        """Why an op may be missing here."""
        if not self.reached:
            return INCOMPLETE
        if names := self.unconsulted():
            return f"this replica has not pulled from {name_some(names)} since it started"
        return None
