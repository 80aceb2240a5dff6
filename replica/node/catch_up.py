"""Whether this database is complete: a cluster's first, or caught up since it was made or restored.

`when_to_retire_or_purge` says which acts need that.
"""

import asyncio

from replica.errors import refused
from replica.node.jobs import DONE, Job
from replica.node.peers import DISCOVERY_S
from replica.node.replication import Replication
from replica.store.database import get_meta, set_meta
from replica.store.store import Store

INCOMPLETE = "this database is new or restored, and has not caught up with its peers yet"
_PATIENCE_S = 15.0
_CHECK_GAP_S = 0.05


class Completeness:
    def __init__(self, store: Store, replication: Replication) -> None:
        self._store, self._replication = store, replication
        self.was_lost = False
        """Whether the database was made anew in a home that had had one."""
        self.job = Job("recording the catch-up", self._step, replication.heard)

    @property
    def reached(self) -> bool:
        return self._replication.complete

    async def load(self) -> None:
        since, self.was_lost = await self._store.read(
            lambda snapshot: [
                get_meta(snapshot.db, name) for name in ("complete_since", "was_lost")
            ]
        )
        self._replication.was_complete = self._replication.complete = since is not None

    async def declare(self) -> None:
        if not self.reached:
            await self._store.write(lambda tx: set_meta(tx.db, "complete_since", tx.now_us))
            self._replication.complete = True
            self._replication.announce()

    async def _step(self) -> float | None:
        if not self.reached and self._replication.peers().has_caught_up:
            await self.declare()
        if self.reached:
            return DONE
        await asyncio.sleep(_CHECK_GAP_S)  # every frame wakes this
        return DISCOVERY_S

    async def note_sync(self, within_s: float) -> None:
        """A program that exits after each sync may never be up for long enough otherwise."""
        peers = self._replication.peers
        if not self.reached and any(peer.is_complete for peer in peers().worth_waiting_for):
            await self._replication.wait_until(lambda: peers().has_looked_around, within_s)
            await self.job.attempt()

    async def require(self, *, alone: bool) -> None:
        """Before a key is retired. `alone` is the operator's word that no peer holds more."""
        if alone:
            await self.declare()
        replication = self._replication
        replication.hurry()
        patience_s = _PATIENCE_S if replication.routes else 0
        if not await replication.wait_until(lambda: self.reached, patience_s):
            raise refused(
                f"{INCOMPLETE}, so retiring a key could quarantine what that key signed. "
                "Run `replica sync` first or, if no peer holds more, pass --alone"
            )
