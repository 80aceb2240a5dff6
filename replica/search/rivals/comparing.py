"""Compares each new claim with those near it, in the background, and so fills both queues."""

import asyncio
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import suppress

from crypto.trust import Trust
from replica.errors import ReplicaError
from replica.facts import changes
from replica.facts.changes import Handle
from replica.facts.reading import Reading
from replica.facts.rows import handle as number_of
from replica.node.jobs import AT_ONCE, IDLE, Job
from replica.node.signal import Signal
from replica.search import documents
from replica.search.file import COMPARED, EMBEDDED, NUMBER
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.search.rivals import finding, pairs
from replica.search.rivals.nearness import WORTH_A_LOOK
from replica.search.rivals.pairs import Neighbour, Sides, State
from replica.store.database import get_meta, set_meta
from replica.store.transaction import Snapshot

STEP = 32
_PAUSE_S = 1.0


def writers(trust: Trust) -> dict[str, int]:
    """How the queue knows each author. A label can change, and a member's first key can't."""
    members = trust.members
    return {members.labels[key]: number_of(s.first_key) for key, s in members.keys.items()}


class Comparing:
    def __init__(self, index: SearchIndex, meaning: Meaning) -> None:
        self.index, self.meaning, self._store = index, meaning, index.node.store
        self._turn = asyncio.Lock()
        self._seen: list[Sides] = []
        """Not yet stored. After a crash, such a pair is only reviewed once more."""
        self._done_at = -1
        self.queued = Signal()
        self.job = Job("looking for suspects", self._fill, Signal(index.changed))

    async def _fill(self) -> float:
        if await self.index.in_the_background(self._step):
            return AT_ONCE
        await asyncio.sleep(_PAUSE_S)  # so that one step serves a run of writes
        return AT_ONCE if await self.index.read_now(documents.count_after, COMPARED) else IDLE

    async def _step(self) -> bool:
        """Whether there was anything to do."""
        async with self._turn:
            index, generation, model = self.index, self.index.generation, self.meaning.model
            await self._store_seen()
            if not (waiting := await index.read_now(_waiting, self.meaning.is_expected)):
                return False
            asked = await self._store.read(_ask_each, waiting.values(), reader="search")
            found = await finding.find(index, self.meaning, asked, for_queues=True)
            if model is self.meaning.model:
                least, upto = WORTH_A_LOOK if model else 0, max(n & NUMBER for n in waiting)
                compared = zip(asked, found, strict=True)
                by = writers(index.node.trust)
                await index.write(generation, _enqueue, [*compared], by, least, upto)
                self.queued.fire()
            return True

    async def catch_up(self, worth_waiting_for: int) -> None:
        """Compare what was just written, unless that is more claims than this."""
        index = self.index
        await index.refresh()
        if self._done_at == index.changed.count and not self._seen:
            return
        await self.meaning.catch_up()
        with suppress(ReplicaError):  # such as a full disk
            changes_seen = index.changed.count
            waiting = await index.read_now(documents.count_after, COMPARED)
            if not waiting:
                self._done_at = changes_seen
            for _ in range(0, waiting if waiting <= worth_waiting_for else 0, STEP):
                await self._step()
            await self._store_seen()

    def note_seen(self, seen: Iterable[Sides]) -> None:
        self._seen += seen
        self.job.wake.fire()

    async def _store_seen(self) -> None:
        if seen := self._seen:
            self._seen = []
            await self.index.write(self.index.generation, pairs.mark, seen, State.SEEN)


def _waiting(db: sqlite3.Connection, needs_vectors: bool) -> dict[int, Handle]:
    ready = (get_meta(db, EMBEDDED) or 0) if needs_vectors else NUMBER
    return {
        n: handle
        for n, handle in documents.after(db, COMPARED, STEP).items()
        if n & NUMBER <= ready
    }


def _ask_each(snapshot: Snapshot, handles: Iterable[Handle]) -> list[finding.Asked]:
    reading = Reading(snapshot)
    claims = {handle: changes.claim_of(reading, handle) for handle in handles}
    return [finding.ask(reading, handle, claim) for handle, claim in claims.items() if claim]


def _enqueue(
    db: sqlite3.Connection,
    compared: Iterable[tuple[finding.Asked, finding.Found]],
    by: Mapping[str, int],
    least: float,
    upto: int,
) -> None:
    for asked, found in compared:
        for rival in found.look_alikes:
            pairs.add_suspect(db, (asked.handle, rival.handle), rival.score)
        nearest = []
        for score, handle, claim in found.nearest:
            later = max(asked.claim, claim, key=lambda one: one.claim_id)
            if score > least:
                nearest.append(Neighbour(handle, score, by.get(later.author, pairs.UNKNOWN_WRITER)))
        pairs.add_neighbours(db, asked.handle, nearest)
    set_meta(db, COMPARED, upto)
