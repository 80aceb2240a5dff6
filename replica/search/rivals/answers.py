"""What one claim's writer is shown beside it: its conflict, its nearest facts and look-alikes."""

from collections.abc import Sequence
from typing import TypeVar

from msgspec.structs import replace

from replica.api.paging import whole
from replica.api.reads import ClaimQuery, Hit, Page, SearchQuery
from replica.api.writes import Claimed, WriteOptions
from replica.errors import ReplicaError
from replica.facts import changes, history
from replica.facts.branches.reading import reading_in
from replica.facts.reading import Reading
from replica.limits import MAX_NEARBY
from replica.memory.records import Conflict
from replica.search import hits, texts, words
from replica.search.rivals import finding
from replica.search.rivals.comparing import Comparing
from replica.search.rivals.finding import Asked, Found, Rival
from replica.store.transaction import Snapshot

C = TypeVar("C", bound=Claimed)


async def similar(comparing: Comparing, query: ClaimQuery) -> Page[Hit]:
    return whole((await _around(comparing, query))[0])


async def nearby(comparing: Comparing, query: ClaimQuery) -> Page[Hit]:
    return whole((await _around(comparing, query))[1])


async def with_others(
    comparing: Comparing, done: C, options: WriteOptions, branch: str | None
) -> C:
    """The claim is stored, and its writer must not take it for lost if this fails."""
    query = ClaimQuery(done.claim_id, branch)
    try:
        if options.with_rivals and done.status == "conflict":
            done = replace(done, conflict=await comparing.index.node.store.read(_conflict, query))
        if done.status != "suppressed":
            alike, nearest = await _around(comparing, query, is_seen=options.with_nearby)
            done = replace(done, similar=alike) if options.with_rivals else done
            done = replace(done, nearby=nearest) if options.with_nearby else done
    except ReplicaError as error:
        done = replace(done, warnings=(*done.warnings, f"could not look for rivals: {error}"))
    return done


async def _around(
    comparing: Comparing, query: ClaimQuery, *, is_seen: bool = False
) -> tuple[tuple[Hit, ...], tuple[Hit, ...]]:
    index, meaning = comparing.index, comparing.meaning
    if query.branch:
        return (), await _by_search(comparing, query)
    asked = await index.node.store.read(_by_id, query)
    await meaning.loading()
    await meaning.catch_up()
    (found,) = await finding.find(index, meaning, [asked])
    if is_seen:
        comparing.note_seen((asked.handle, other.handle) for other in found.nearest)
    return await index.node.store.read(_as_hits, asked, found)


async def _by_search(comparing: Comparing, query: ClaimQuery) -> tuple[Hit, ...]:
    """A branch's claims are compared with others only once they are merged."""
    claim = await comparing.index.node.store.read(history.claim, query)
    said = texts.parts(claim).sentence, claim.key.namespace
    page = await hits.search(
        comparing, SearchQuery(*said, limit=MAX_NEARBY + 1, branch=query.branch)
    )
    return tuple(hit for hit in page.items if hit.claim.claim_ref != claim.claim_ref)[:MAX_NEARBY]


def _conflict(snapshot: Snapshot, query: ClaimQuery) -> Conflict | None:
    claim = history.claim(snapshot, query)
    return hits.hit(reading_in(snapshot, query.branch), claim, 0, claim.context).conflict


def _by_id(snapshot: Snapshot, query: ClaimQuery) -> Asked:
    claim = history.claim(snapshot, query)
    return finding.ask(Reading(snapshot), changes.handle_of(snapshot.db, claim), claim)


def _as_hits(
    snapshot: Snapshot, asked: Asked, found: Found
) -> tuple[tuple[Hit, ...], tuple[Hit, ...]]:
    reading, terms = Reading(snapshot), words.topic(asked.said.text)

    def shown(rivals: Sequence[Rival]) -> tuple[Hit, ...]:
        return tuple(hits.hit(reading, r.claim, r.score, terms=terms) for r in rivals)

    return shown(found.look_alikes), shown(found.nearest)
