"""Answers a search: the index ranks values, and the database says what holds of them now."""

from collections.abc import Iterator

from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Hit, Page, SearchQuery
from replica.facts import changes
from replica.facts.changes import Handle
from replica.facts.rows import Rows
from replica.search import ranking
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.store.transaction import Snapshot


async def search(index: SearchIndex, meaning: Meaning, query: SearchQuery) -> Page[Hit]:
    start = from_cursor(query.cursor, 0)
    wanted = range(start, start + query.limit + 1)
    sense = await meaning.sense(query.q) if query.q.strip() else None
    ranked = await index.read(ranking.rank, query, sense, index.node.clock_us(), wanted)
    return await index.node.store.read(_page, query, ranked, start)


def _page(snapshot: Snapshot, query: SearchQuery, ranked: ranking.Ranked, start: int) -> Page[Hit]:
    def hits() -> Iterator[tuple[int, Hit]]:
        for position, (handle, score) in enumerate(ranked.hits, start + 1):
            if (found := hit(snapshot, handle, score)) and query.covers(found.claim.key.namespace):
                yield position, found

    page, cursor = take_page(hits(), query.limit)
    if cursor is None and len(ranked.hits) > query.limit:  # one was withdrawn just now
        cursor = to_cursor(start + len(ranked.hits))
    return Page(page, ranked.total, cursor)


def hit(snapshot: Snapshot, handle: Handle, score: float) -> Hit | None:
    """None if the value has no claim that holds now."""
    if (claim := changes.claim_of(snapshot, handle)) is None:
        return None
    rows = Rows(snapshot)
    conflicts = rows.state(handle[0], snapshot.now).conflicts if rows.is_disputed(handle[0]) else ()
    return Hit(claim, score, bool(conflicts), next(iter(conflicts), None))
