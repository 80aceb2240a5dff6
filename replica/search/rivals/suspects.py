"""Suspects for a reader: pairs that a guess or the judging model takes for rivals."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial

from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Page, Suspect, SuspectsQuery, ViewOptions
from replica.facts import changes
from replica.facts.across import links
from replica.facts.branches.reading import reading_in
from replica.facts.changes import Handle
from replica.facts.reading import Reading
from replica.limits import MAX_LOOK_ALIKES
from replica.memory import contexts
from replica.memory.contexts import Context
from replica.memory.records import Claim
from replica.search.rivals import open_pairs, pairs
from replica.search.rivals.comparing import STEP, Comparing
from replica.search.rivals.pairs import Position, Row
from replica.store.transaction import Snapshot

WORTH_WAITING_FOR = 2000
_LOOKED_AT = 2000
"""How many pairs one request checks against the links. Its `total` is exact up to that."""


async def page(comparing: Comparing, query: SuspectsQuery) -> Page[Suspect]:
    await comparing.catch_up(WORTH_WAITING_FOR)
    return await comparing.index.node.store.read(await likeliest(comparing, query, _LOOKED_AT))


async def likeliest(
    comparing: Comparing, query: SuspectsQuery, most: int
) -> Callable[[Snapshot], Page[Suspect]]:
    read, after = comparing.index.read_now, from_cursor(query.cursor, None, Position)
    first, queued = await read(pairs.suspects, query, None, most)
    rest = first if after is None else (await read(pairs.suspects, query, after, most))[0]
    return partial(_page, query, rest, len(rest) == most, first, queued)


def _page(
    query: SuspectsQuery,
    rest: list[Row],
    has_more: bool,
    first: list[Row],
    queued: int,
    snapshot: Snapshot,
) -> Page[Suspect]:
    reading = reading_in(snapshot, query.branch)

    def still_open(rows: list[Row]) -> Iterator[tuple[Position, Suspect]]:
        for row in rows:
            found = open_pairs.suspect(reading, row)
            if found and query.namespace in (None, found.a.key.namespace):
                yield row.position, found

    items, cursor = take_page(still_open(rest), query.limit)
    if cursor is None and has_more:
        cursor = to_cursor(rest[-1].position)
    if query.branch or links.has_any(snapshot.db, query.namespace):
        queued -= len(first) - sum(1 for _ in still_open(first))
    return Page(items, queued, cursor)


def among(reading: Reading, rows: Iterable[Row], context: Context | None) -> list[Suspect]:
    """The likeliest few that still stand, of those of one value."""
    found = filter(None, (open_pairs.suspect(reading, row) for row in rows))
    return [
        suspect
        for suspect in found
        if all(contexts.overlap(side.context, context or {}) for side in (suspect.a, suspect.b))
    ][:MAX_LOOK_ALIKES]


async def of_claims(
    comparing: Comparing, claims: Iterable[Claim], options: ViewOptions
) -> tuple[Suspect, ...]:
    index, store = comparing.index, comparing.index.node.store
    await comparing.catch_up(STEP)
    rows = await index.read_now(pairs.suspects_of, await store.read(_handles, claims))
    return await store.read(_distinct, rows, options) if rows else ()


def _handles(snapshot: Snapshot, claims: Iterable[Claim]) -> list[Handle]:
    return [*filter(None, dict.fromkeys(changes.handle_of(snapshot.db, c) for c in claims))]


def _distinct(
    snapshot: Snapshot, rows: Mapping[Handle, list[Row]], options: ViewOptions
) -> tuple[Suspect, ...]:
    reading = reading_in(snapshot, options.branch)
    found = (suspect for some in rows.values() for suspect in among(reading, some, options.context))
    return tuple({(s.a.claim_id, s.b.claim_id): s for s in found}.values())
