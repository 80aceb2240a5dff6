"""Answers a search: the index ranks values, and the database says what holds of them now."""

from collections.abc import Callable, Iterator
from functools import partial

from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Hit, Page, RecentQuery, SearchQuery
from replica.facts import changes
from replica.facts.reading import Reading
from replica.memory.contexts import Context
from replica.memory.records import Claim
from replica.search import ranking
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.store.transaction import Snapshot

_SPARE = 200
"""The index knows no contexts, so a search in one ranks more than a page."""

PageOf = Callable[[Snapshot], Page[Hit]]


async def search(index: SearchIndex, meaning: Meaning, query: SearchQuery) -> Page[Hit]:
    return await index.node.store.read(await best(index, meaning, query))


async def recent(index: SearchIndex, query: RecentQuery) -> Page[Hit]:
    return await index.node.store.read(await newest(index, query))


async def best(index: SearchIndex, meaning: Meaning, query: SearchQuery) -> PageOf:
    start, spare = from_cursor(query.cursor, 0), _SPARE if query.context else 0
    wanted = range(start, start + query.limit + 1 + spare)
    sense = await meaning.sense(query.q) if query.q.strip() else None
    ranked = await index.read(ranking.rank, query, sense, index.node.clock_us(), wanted)
    return partial(_page, query=query, ranked=ranked, wanted=wanted)


async def newest(index: SearchIndex, query: RecentQuery) -> PageOf:
    start = from_cursor(query.cursor, 0)
    wanted = range(start, start + query.limit + 1)
    ranked = await index.read(ranking.newest, query, index.node.clock_us(), wanted)
    anything = SearchQuery("", query.namespace, limit=query.limit)
    return partial(_page, query=anything, ranked=ranked, wanted=wanted)


def _page(
    snapshot: Snapshot, query: SearchQuery, ranked: ranking.Ranked, wanted: range
) -> Page[Hit]:
    reading, left_out = Reading(snapshot), 0

    def hits() -> Iterator[tuple[int, Hit]]:
        nonlocal left_out
        for position, (handle, score) in enumerate(ranked.hits, wanted.start + 1):
            claim = changes.claim_of(reading, handle, query.context)
            if claim and query.covers(claim.key.namespace):
                yield position, hit(reading, claim, score, query.context)
            else:  # it is of another context, or was withdrawn just now
                left_out += 1

    page, cursor = take_page(hits(), query.limit)
    if cursor is None and len(ranked.hits) == len(wanted):
        cursor = to_cursor(wanted.stop)
    return Page(page, ranked.total - left_out, cursor)


def hit(reading: Reading, claim: Claim, score: float, context: Context | None = None) -> Hit:
    conflict, disputes = reading.conflict_of_value(claim, context), reading.disputes_of_value(claim)
    shown = conflict or next(iter(disputes), None)
    return Hit(claim, score, shown is not None, shown, disputes, reading.stale([claim]))
