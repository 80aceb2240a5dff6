"""Answers a search: the index ranks values, and the database says what holds of them now."""

import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial

from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Hit, Page, RecentQuery, SearchQuery
from replica.facts import changes
from replica.facts.across import citations
from replica.facts.branches.reading import reading_in
from replica.facts.changes import Handle
from replica.facts.reading import Reading
from replica.limits import EXCERPT_CHARS
from replica.memory.contexts import Context
from replica.memory.records import Claim, agent_of
from replica.search import added, passages, ranking, words
from replica.search.ranking import Ranked
from replica.search.rivals import pairs, suspects
from replica.search.rivals.comparing import STEP, Comparing
from replica.search.rivals.pairs import Row
from replica.store.transaction import Snapshot

_SPARE = 200
"""The index knows no contexts, so a search in one ranks more than a page."""
_SPARE_FOR_AN_AGENT = 2000
"""Nor does it know agents. Such a `total` counts among this many more."""

PageOf = Callable[[Snapshot], Page[Hit]]
_Found = tuple[Ranked, Mapping[Handle, list[Row]]]
"""With the suspects of those that have any."""


async def search(comparing: Comparing, query: SearchQuery) -> Page[Hit]:
    if query.namespace and query.beside:
        vars(query)["within"], query.namespace = (query.namespace, *query.beside), None
    return await comparing.index.node.store.read(await best(comparing, query))


async def recent(comparing: Comparing, query: RecentQuery) -> Page[Hit]:
    return await comparing.index.node.store.read(await newest(comparing, query))


async def best(comparing: Comparing, query: SearchQuery) -> PageOf:
    node, start = comparing.index.node, from_cursor(query.cursor, 0)
    own, withdrawn = await added.of(node.store, comparing.meaning, query)
    spare = _SPARE if query.context else min(withdrawn, _SPARE)
    wanted = range(start, start + query.limit + 1 + spare)
    sense = await comparing.meaning.sense(query.q) if query.q.strip() else None
    return await ranked_by(
        comparing,
        lambda db: ranking.rank(db, query, sense, node.clock_us(), wanted, own),
        query,
        wanted,
    )


async def newest(comparing: Comparing, query: RecentQuery) -> PageOf:
    node, start = comparing.index.node, from_cursor(query.cursor, 0)
    own, withdrawn = await added.of(node.store, comparing.meaning, query)
    spare = _SPARE_FOR_AN_AGENT if query.agent else min(withdrawn, _SPARE)
    wanted = range(start, start + query.limit + 1 + spare)
    anything = SearchQuery("", query.namespace, limit=query.limit, branch=query.branch)
    return await ranked_by(
        comparing,
        lambda db: ranking.newest(db, query, node.clock_us(), wanted, own),
        anything,
        wanted,
        query.agent,
    )


async def ranked_by(
    comparing: Comparing,
    rank: Callable[[sqlite3.Connection], Ranked],
    query: SearchQuery,
    wanted: range,
    agent: str | None = None,
) -> PageOf:
    await comparing.catch_up(STEP)
    found = await comparing.index.read(_find, rank)
    return partial(_page, query=query, found=found, wanted=wanted, agent=agent)


def _find(db: sqlite3.Connection, rank: Callable[[sqlite3.Connection], Ranked]) -> _Found:
    ranked = rank(db)
    return ranked, pairs.suspects_of(db, (handle for handle, _ in ranked.hits))


def _page(
    snapshot: Snapshot, query: SearchQuery, found: _Found, wanted: range, agent: str | None
) -> Page[Hit]:
    reading, (ranked, suspected), left_out = reading_in(snapshot, query.branch), found, 0
    terms, listed = words.topic(query.q), set(ranked.earlier)

    own = _by_agent(reading, ranked, agent) if agent else None

    def hits() -> Iterator[tuple[int, Hit]]:
        nonlocal left_out
        for position, (handle, score) in enumerate(ranked.hits, wanted.start + 1):
            claim = (
                changes.claim_of(reading, handle, query.context) if own is None else own.get(handle)
            )
            if not (claim and query.covers(claim.key.namespace)):
                left_out += 1  # it is of another context, or was withdrawn just now
                continue
            one = hit(reading, claim, score, query.context, terms, suspected.get(handle, ()))
            # A branch may say again what its namespace does.
            is_repeated = handle[0] >= 0 and any(
                c.claim_ref == claim.claim_ref for c in reading.rows.added(claim.key)
            )
            if is_repeated or _adds_nothing(reading, one, listed):
                left_out += 1
            else:
                listed.add(handle)
                yield position, one

    page, cursor = take_page(hits(), query.limit)
    if cursor is None and len(ranked.hits) == len(wanted):
        cursor = to_cursor(wanted.stop)
    return Page(page, ranked.total - left_out if own is None else len(own), cursor)


def _by_agent(reading: Reading, ranked: Ranked, agent: str) -> dict[Handle, Claim]:
    found = ((handle, changes.claims_of(reading, handle)) for handle, _ in ranked.hits)
    own = (
        (handle, next((c for c in some if agent_of(c) == agent), None)) for handle, some in found
    )
    return {handle: claim for handle, claim in own if claim}


def _adds_nothing(reading: Reading, one: Hit, listed: Collection[Handle]) -> bool:
    """Whether it was listed in other words. One that is in any doubt keeps its line."""
    if one.disputed or one.stale or one.suspects:
        return False
    twins = (twin for twin in reading.twins(one.claim) if twin.context == one.claim.context)
    return any(changes.handle_of(reading.db, twin) in listed for twin in twins)


def hit(
    reading: Reading,
    claim: Claim,
    score: float,
    context: Context | None = None,
    terms: Collection[str] = (),
    suspected: Sequence[Row] = (),
) -> Hit:
    conflict, disputes = reading.conflict_of_value(claim, context), reading.disputes_of_value(claim)
    shown, stale = conflict or next(iter(disputes), None), reading.stale([claim])
    own = changes.handle_of(reading.db, claim) if suspected else None
    sides = (side for s in suspects.among(reading, suspected, context) for side in (s.a, s.b))
    others = tuple(c.claim_id for c in sides if changes.handle_of(reading.db, c) != own)
    text, excerpt = passages.spelled(claim.value), None
    if terms and len(text) > EXCERPT_CHARS:
        excerpt = passages.around(text, terms, EXCERPT_CHARS)
    return Hit(
        claim,
        score,
        shown is not None,
        shown,
        disputes,
        stale,
        others,
        excerpt,
        citations.sources(reading, claim),
    )
