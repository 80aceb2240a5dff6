"""Facts and views, by running memory's pure functions on one key's rows at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from msgspec.structs import replace

from crypto.patterns import fits
from replica.api import reads as api
from replica.api.paging import from_cursor, take_page
from replica.api.reads import Page
from replica.errors import ReplicaError, refused
from replica.facts import listing, near
from replica.facts.across import citations
from replica.facts.branches.reading import BranchReading, reading_in
from replica.facts.llm import ModelResolver
from replica.facts.reading import Reading
from replica.facts.rows import JOIN_OPS, SELECT_RECORDS
from replica.memory.materialize import MemoryState
from replica.memory.records import Claim, Decision, Key, namespace_of
from replica.memory.resolvers import RANKED, Decided, Resolver
from replica.memory.view import Projection, build_view, joined
from replica.node.node import Node
from replica.node.peer_status import read_block
from replica.store.database import scalar
from replica.store.transaction import Snapshot
from replica.times import from_us


@dataclass(frozen=True)
class Reader:
    node: Node
    model: ModelResolver | None

    async def fact(self, query: api.FactQuery) -> api.Fact:
        at = self.instant(query)
        claims, projection, others, cited = await self.node.store.read(_cited_fact, query, at)
        key, read = (
            Key(query.namespace, query.subject, query.predicate),
            read_block(self.node, at, query.namespace),
        )
        found = api.fact_of(key, claims, await self.consult(projection, query), read, others)
        return replace(found, sources=cited) if cited else found

    async def view(self, query: api.ViewQuery) -> api.View:
        at = self.instant(query)
        projection, cursor, others = await self.node.store.read(view, query, at)
        read = read_block(self.node, at, query.namespace)
        page = api.view_of(await self.consult(projection, query), cursor, read, others)
        if query.with_sources:
            conflicts = *page.unresolved, *page.surfaced_conflicts
            shown = (*page.selected, *(c for conflict in conflicts for c in conflict.candidates))
            return replace(page, sources=await self.node.store.read(_sources, shown, query, at))
        return page

    def instant(self, options: api.ViewOptions) -> datetime:
        """A view of the past is also taken at that instant, unless the reader names another."""
        if options.resolver == "llm" and self.model is None:
            raise refused("the `llm` resolver is off; add an [llm] section to config.toml")
        return options.valid_at or options.as_of or from_us(self.node.clock_us())

    async def consult(self, projection: Projection, options: api.ViewOptions) -> Projection:
        if options.resolver == "llm" and self.model is not None:
            return await self.model.resolve(projection)
        return projection


async def apply_clock(node: Node) -> None:
    """Before a read that trusts the index on which claims hold now."""
    try:
        await node.store.apply_clock()
    except ReplicaError as error:  # reads go on while writes fail, which status reports
        if error.code not in ("storage_full", "database_replaced"):
            raise


async def list_namespaces(node: Node, query: api.NamespacesQuery) -> Page[str]:
    await apply_clock(node)
    return await node.store.read(_namespaces, query)


def looks_back(options: api.ViewOptions) -> bool:
    return bool(options.as_of or options.valid_at)


def reading_for(snapshot: Snapshot, options: api.ViewOptions, at: datetime) -> Reading:
    return reading_in(snapshot, options.branch, at, as_of=options.as_of, past=looks_back(options))


def project(reading: Reading, state: MemoryState, options: api.ViewOptions) -> Projection:
    rows = reading.rows
    # A model is asked afterwards, outside the snapshot, about what `strict` leaves open.
    resolver: Resolver = RANKED.get(options.resolver, RANKED["strict"])
    if options.resolver == "decided" and options.scope is not None:
        found: list[Decision] = []
        for conflict in state.conflicts:
            decided = rows.db.execute(
                f"{SELECT_RECORDS} decisions {JOIN_OPS} "
                "WHERE namespace = ? AND scope = ? AND conflict_id = ?",
                (conflict.key.namespace, options.scope, conflict.conflict_id),
            )
            found += rows.records(decided, Decision).values()
        found += reading.added_decisions()
        as_of = options.as_of
        resolver = Decided((d for d in found if not as_of or d.time <= as_of), options.scope)
    projection = build_view(state, resolver, options.prefer)
    if stale := reading.stale(claim for held in state.keys.values() for claim in held.claims):
        return replace(projection, explanations=(replace(projection.explanations[0], stale=stale),))
    return projection


def fact(
    snapshot: Snapshot, query: api.FactQuery, at: datetime
) -> tuple[tuple[Claim, ...], Projection, tuple[api.Near, ...]]:
    reading, key = (
        reading_for(snapshot, query, at),
        Key(query.namespace, query.subject, query.predicate),
    )
    like = near.spelled_like(reading, key)
    state = reading.state(key, query.context, like.get(key))
    claims = next((held.claims for held in state.keys.values()), ())
    return claims, project(reading, state, query), near.of_key(reading, key, query.context, like)


def _cited_fact(
    snapshot: Snapshot, query: api.FactQuery, at: datetime
) -> tuple[tuple[Claim, ...], Projection, tuple[api.Near, ...], tuple[api.Source, ...]]:
    claims, projection, others = fact(snapshot, query, at)
    has_grounds = any(claim.evidence_ids or claim.derived_from for claim in claims)
    return claims, projection, others, _sources(snapshot, claims, query, at) if has_grounds else ()


def _sources(
    snapshot: Snapshot, claims: Sequence[Claim], options: api.ViewOptions, at: datetime
) -> tuple[api.Source, ...]:
    return citations.of_values(reading_for(snapshot, options, at), claims)


def view(
    snapshot: Snapshot, query: api.ViewQuery, at: datetime
) -> tuple[Projection, str | None, tuple[api.Near, ...]]:
    reading, after = reading_for(snapshot, query, at), (query.prefix, "", "")
    flags = (listing.LIVE, listing.DEAD) if reading.past else (listing.LIVE,)
    states = listing.facts(
        reading, query, flags, from_cursor(query.cursor, after, listing.Position)
    )
    page, cursor = take_page(
        ((key, project(reading, state, query)) for key, state in states), query.limit
    )
    others: tuple[api.Near, ...] = ()
    if query.namespace and query.subject and query.predicate:
        others = near.of_key(
            reading, Key(query.namespace, query.subject, query.predicate), query.context
        )
    elif query.namespace and query.subject and not query.cursor:
        others = near.of_subject(reading, query.namespace, query.subject, query.context)
    return joined(page), cursor, others


def _namespaces(snapshot: Snapshot, query: api.NamespacesQuery) -> Page[str]:
    names: list[str] = []
    first = "SELECT min(namespace) FROM keys WHERE live = 1 AND namespace {} ?"
    name = scalar(snapshot.db, first.format(">="), (query.prefix,))
    while name is not None and name.startswith(query.prefix):
        if fits(query.within, name):
            names.append(name)
        name = scalar(snapshot.db, first.format(">"), (name,))
    if isinstance(reading := reading_in(snapshot, query.branch), BranchReading):
        touched = {namespace_of(record) for record in reading.layer.records.values()}
        held = (
            n
            for n in touched
            if listing.covers(query, n)
            and any(listing.facts(reading, api.ViewQuery(n), (listing.LIVE,), ("", "", "")))
        )
        names = sorted({*names} - touched | {*held})
    after = from_cursor(query.cursor, "")
    page, cursor = take_page(((name, name) for name in names if name > after), query.limit)
    return Page(page, len(names), cursor)
