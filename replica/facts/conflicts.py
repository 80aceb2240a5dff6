"""Lists what needs attention: conflicts, disputes and stale conclusions."""

from collections.abc import Iterable, Iterator
from typing import Annotated

from msgspec import Meta

from crypto.ids import from_text
from replica.api.paging import from_cursor, take_page
from replica.api.reads import ConflictsQuery, Page, StaleQuery
from replica.facts import listing
from replica.facts.across import links
from replica.facts.branches.reading import reading_in
from replica.facts.reading import Reading
from replica.facts.reads import apply_clock
from replica.facts.rows import ACTIVE, JOIN_OPS, LEADS, SELECT_RECORDS
from replica.memory import contexts
from replica.memory.records import Claim, Conflict, Stale
from replica.node.node import Node
from replica.store.database import in_namespaces, scalar
from replica.store.transaction import Snapshot

_Cursor = tuple[str, ...]
"""A key or, once those are done, a namespace, two refs and a mark."""
_DISPUTE = "dispute"


async def list_conflicts(node: Node, query: ConflictsQuery) -> Page[Conflict]:
    await apply_clock(node)
    return await node.store.read(conflicts, query)


def conflicts(snapshot: Snapshot, query: ConflictsQuery) -> Page[Conflict]:
    after = from_cursor(
        query.cursor, (), Annotated[tuple[str, ...], Meta(min_length=3, max_length=4)]
    )
    page, cursor = take_page(
        _conflicts(reading_in(snapshot, query.branch), query, after), query.limit
    )
    return Page(page, count(snapshot, query), cursor)


def _conflicts(
    reading: Reading, query: ConflictsQuery, after: _Cursor
) -> Iterator[tuple[_Cursor, Conflict]]:
    if len(after) < 4:
        start = (after[0], after[1], after[2]) if after else (query.prefix, "", "")
        for position, state in listing.facts(reading, query, (listing.DISPUTED,), start):
            yield from ((position, conflict) for conflict in state.conflicts)
        after = "", "", ""
    text, values = listing.condition(query)
    pairs: Iterable[tuple[str, str, str]] = reading.db.execute(
        f"SELECT namespace, a, b FROM disputes WHERE {text} "
        "AND (namespace, a, b) > (?, ?, ?) ORDER BY 1, 2, 3",
        (*values, *after[:3]),
    )
    if query.branch:
        linked = reading.disputed_pairs(query.namespace, query.within)
        pairs = (pair for pair in linked if pair > after[:3] and listing.covers(query, pair[0]))
    for namespace, a, b in pairs:
        linking = reading.links_between(namespace, "contradicts", a, b)
        for dispute in reading.disputes_by(seq for seq, _ in linking):
            seen = (c for c in dispute.candidates if contexts.overlap(c.context, query.context))
            if any(listing.fits(reading, query, claim.key) for claim in seen):
                yield (namespace, a, b, _DISPUTE), dispute


def count(snapshot: Snapshot, query: ConflictsQuery) -> int:
    db, is_narrowed = snapshot.db, query.subject or query.predicate
    if query.branch or query.context or (is_narrowed and links.has_any(db, query.namespace)):
        return sum(1 for _ in _conflicts(reading_in(snapshot, query.branch), query, ()))
    text, values = listing.condition(query, subject=query.subject, predicate=query.predicate)
    own = f"SELECT count(*) FROM keys INDEXED BY keys_disputed WHERE disputed AND {text}"
    found: int = scalar(db, own, values)
    if links.has_any(db, query.namespace):
        text, values = listing.condition(query)
        found = scalar(db, f"{own} AND disputed = {LEADS}", values)
        found += scalar(db, f"SELECT count(*) FROM disputes WHERE {text}", values)
    return found


async def list_stale(node: Node, query: StaleQuery) -> Page[Stale]:
    await apply_clock(node)
    return await node.store.read(stale, query)


def stale(snapshot: Snapshot, query: StaleQuery) -> Page[Stale]:
    reading = reading_in(snapshot, query.branch)
    text, values = in_namespaces("namespace", query.namespace, query.within)
    tables = f"conclusions CROSS JOIN claims USING (seq) {JOIN_OPS}"
    if query.branch:  # there the index's flags say nothing
        live = snapshot.db.execute(
            f"{SELECT_RECORDS} {tables} WHERE {text} AND state >= {ACTIVE}", values
        )
        claims = *reading.rows.records(live, Claim).values(), *reading.rows.added()
        held = (
            c
            for c in claims
            if listing.covers(query, c.key.namespace) and not reading.rows.is_withdrawn(c)
        )
        every = sorted(reading.stale(held), key=lambda item: item.claim_id)
        after = from_cursor(query.cursor, b"")
        placed = ((from_text(item.claim_id), item) for item in every)
        page, cursor = take_page((pair for pair in placed if pair[0] > after), query.limit)
        return Page(page, len(every), cursor)
    flagged = f"{tables} WHERE stale AND {text} AND state >= {ACTIVE}"
    ordered = f"SELECT seq, op.id FROM {flagged} AND op.id > ? ORDER BY op.id LIMIT ?"
    rows = snapshot.db.execute(ordered, (*values, from_cursor(query.cursor, b""), query.limit + 1))
    found = (
        (op_id, item)
        for seq, op_id in rows
        for item in reading.stale(reading.rows.by_seq([seq], Claim).values())
    )
    page, cursor = take_page(found, query.limit)
    return Page(page, scalar(snapshot.db, f"SELECT count(*) FROM {flagged}", values), cursor)
