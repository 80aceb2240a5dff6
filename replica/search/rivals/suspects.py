"""The queue of suspects: look-alikes that nobody has linked. It is filled in the background."""

import asyncio
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Page, Suspect, SuspectsQuery
from replica.errors import ReplicaError
from replica.facts import changes
from replica.facts.across import links
from replica.facts.changes import Handle
from replica.facts.reading import Reading
from replica.node.jobs import AT_ONCE, IDLE, Job
from replica.search import documents
from replica.search.documents import COMPARED, EMBEDDED
from replica.search.file import NUMBER
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.search.rivals import finding
from replica.store.database import get_meta, in_namespaces, scalar, set_meta
from replica.store.transaction import Snapshot

_STEP = 32
_WORTH_WAITING_FOR = 2000
_LOOKED_AT = 2000
"""How many pairs one request checks against the links. Its `total` is exact up to that."""
_PAUSE_S = 1.0

_Position = tuple[float, int, int]
_Pair = tuple[_Position, Handle, Handle]


class Suspects:
    def __init__(self, index: SearchIndex, meaning: Meaning) -> None:
        self._index, self._meaning, self._store = index, meaning, index.node.store
        self._turn = asyncio.Lock()
        self.job = Job("looking for suspects", self._fill, index.changed)

    async def _fill(self) -> float:
        if await self._index.in_the_background(self._step):
            return AT_ONCE
        await asyncio.sleep(_PAUSE_S)  # so that one step serves a run of writes
        return AT_ONCE if await self._index.read_now(documents.count_after, COMPARED) else IDLE

    async def _step(self) -> bool:
        """Whether there was anything to do."""
        async with self._turn:
            index, generation, model = self._index, self._index.generation, self._meaning.model
            if not (waiting := await index.read_now(_waiting, self._meaning.is_expected)):
                return False
            asked = await self._store.read(_ask_each, waiting, reader="search")
            # Links are applied when the queue is read, since they can be retracted.
            found = await finding.look_alikes(
                index, self._meaning, [*asked.values()], linked_too=True
            )
            if model is self._meaning.model:
                rivals = dict(zip(asked, found, strict=True))
                await index.write(generation, _enqueue, rivals, max(n & NUMBER for n in waiting))
            return True

    async def page(self, query: SuspectsQuery) -> Page[Suspect]:
        index = self._index
        await self._meaning.catch_up()
        with suppress(ReplicaError):  # such as a full disk
            if (
                waiting := await index.read_now(documents.count_after, COMPARED)
            ) < _WORTH_WAITING_FOR:
                for _ in range(0, waiting, _STEP):
                    await self._step()
        after = from_cursor(query.cursor, None, _Position)
        first, queued = await index.read_now(_queued, query, None)
        rest = first if after is None else (await index.read_now(_queued, query, after))[0]
        return await self._store.read(_page, query, rest, first, queued)


def _waiting(db: sqlite3.Connection, needs_vectors: bool) -> dict[int, Handle]:
    ready = (get_meta(db, EMBEDDED) or 0) if needs_vectors else NUMBER
    return {
        n: handle
        for n, handle in documents.after(db, COMPARED, _STEP).items()
        if n & NUMBER <= ready
    }


def _ask_each(snapshot: Snapshot, waiting: Mapping[int, Handle]) -> dict[int, finding.Asked]:
    reading = Reading(snapshot)
    claims = {n: changes.claim_of(reading, handle) for n, handle in waiting.items()}
    return {n: finding.ask(reading, waiting[n], claim) for n, claim in claims.items() if claim}


def _enqueue(
    db: sqlite3.Connection, rivals: Mapping[int, Sequence[finding.Rival]], upto: int
) -> None:
    db.executemany(
        "INSERT OR IGNORE INTO suspects "
        "SELECT min(ours.n, theirs.n), max(ours.n, theirs.n), ours.space, ? "
        "FROM documents AS ours, documents AS theirs "
        "WHERE ours.n = ? AND theirs.key = ? AND theirs.value = ?",
        (
            (rival.score, n & NUMBER, *rival.handle)
            for n, found in rivals.items()
            for rival in found
        ),
    )
    set_meta(db, COMPARED, upto)


def _queued(
    db: sqlite3.Connection, query: SuspectsQuery, after: _Position | None
) -> tuple[list[_Pair], int]:
    """Some pairs after a position, and how many there are in all."""
    named, values = in_namespaces("name", query.namespace, query.within)
    inside = f"suspects.space IN (SELECT id FROM spaces WHERE {named})"
    score, a, b = after or (2.0, 0, 0)
    found = db.execute(
        "SELECT score, a, b, first.key, first.value, second.key, second.value FROM suspects "
        "JOIN documents AS first ON first.n = a JOIN documents AS second ON second.n = b "
        f"WHERE {inside} AND (-score, a, b) > (?, ?, ?) ORDER BY score DESC, a, b LIMIT ?",
        (*values, -score, a, b, _LOOKED_AT),
    )
    pairs = [(row[:3], row[3:5], row[5:]) for row in found]
    return pairs, scalar(db, f"SELECT count(*) FROM suspects WHERE {inside}", values)


def _page(
    snapshot: Snapshot, query: SuspectsQuery, rest: list[_Pair], first: list[_Pair], queued: int
) -> Page[Suspect]:
    reading = Reading(snapshot)

    def still_open(pairs: list[_Pair]) -> Iterator[tuple[_Position, Suspect]]:
        for position, older, newer in pairs:
            b = changes.claim_of(reading, newer)
            a = changes.claim_of(reading, older, b.context) if b else None
            if (
                a
                and b
                and query.namespace in (None, a.key.namespace)
                and finding.is_open(reading, a, b)
            ):
                a, b = sorted((a, b), key=lambda claim: claim.claim_id)
                yield position, Suspect(a, b, position[0])

    page, cursor = take_page(still_open(rest), query.limit)
    if cursor is None and len(rest) == _LOOKED_AT:
        cursor = to_cursor(rest[-1][0])
    if links.has_any(snapshot.db, query.namespace):
        queued -= len(first) - sum(1 for _ in still_open(first))
    return Page(page, queued, cursor)
