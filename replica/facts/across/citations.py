"""Which claims cite which files. The daemon only hands out marks, and never looks at a file."""

import posixpath
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Annotated

import msgspec
from msgspec import Meta

from crypto.ids import from_text
from replica.api.paging import from_cursor, take_page
from replica.api.reads import Citation, Page, Source, SourcesQuery
from replica.checkouts import pointers
from replica.checkouts.pointers import MARK, Mark
from replica.facts.branches.reading import reading_in
from replica.facts.reading import Reading
from replica.facts.rows import ACTIVE, JOIN_OPS, SELECT_RECORDS, Rows
from replica.limits import MAX_CAUSES, MAX_SOURCES
from replica.memory.records import Claim, Evidence, id_of, is_valid_at
from replica.memory.values import Json, ref_from_text
from replica.store.bodies import Entry, EvidenceAdded
from replica.store.database import end_of_prefix, in_namespaces, scalar
from replica.store.transaction import Snapshot

_Count = Annotated[int, Meta(ge=0, lt=2**62)]
_REPEATS = 8
"""How many of a value's latest claims are asked for their sources."""


def _mark(metadata: dict[str, Json]) -> Mark | None:
    """One that is malformed marks nothing."""
    with suppress(ValueError):
        return msgspec.convert(metadata[MARK], Mark) if MARK in metadata else None
    return None


def _path(pointer: str, mark: Mark | None) -> str:
    return mark["path"] if mark else posixpath.normpath(pointers.parse(pointer).path or ".")


def add(db: sqlite3.Connection, entry: Entry, body: EvidenceAdded) -> None:
    if (mark := _mark(body.metadata)) or "://" not in body.pointer:
        row = entry.seq, entry.namespace, _path(body.pointer, mark)
        db.execute("INSERT OR IGNORE INTO citations VALUES (?, ?, ?)", row)


def _own(rows: Rows, claim: Claim) -> Iterator[tuple[str, Mark | None]]:
    """A claim can cite evidence of any namespace, which its reader may not see."""
    found = {e.evidence_id: e for e in rows.evidence([claim])} if claim.evidence_ids else {}
    for evidence in filter(None, map(found.get, claim.evidence_ids[: 4 * MAX_SOURCES])):
        if evidence.namespace == claim.key.namespace:
            yield evidence.pointer, _mark(evidence.metadata)


def is_marked(rows: Rows, claim: Claim) -> bool:
    return any(mark for _, mark in _own(rows, claim))


def _with_grounds(reading: Reading, claim: Claim) -> list[Claim]:
    """Its value's active claims that cite or rest on anything, the newest first."""
    own = f"SELECT key, value FROM claims {JOIN_OPS} WHERE op.id = ?"
    rows = reading.db.execute(
        f"{SELECT_RECORDS} claims {JOIN_OPS} WHERE (key, value) = ({own}) AND state >= {ACTIVE} "
        "AND (instr(content, ?) OR instr(content, ?)) ORDER BY op.id DESC LIMIT ?",
        (from_text(claim.claim_id), b"evidence_ids", b"derived_from", _REPEATS),
    )
    kept = (
        c for c in reading.rows.records(rows, Claim).values() if not reading.rows.is_withdrawn(c)
    )
    added = (c for c in reading.rows.added(claim.key) if c.claim_ref == claim.claim_ref)
    found = sorted((*kept, *added), key=id_of, reverse=True)
    return [c for c in found if c.context == claim.context and is_valid_at(c, reading.valid_at)]


def _cited(reading: Reading, same: Iterable[Claim]) -> Iterator[tuple[Claim, str, Mark | None]]:
    """Saying a value again with other lines of the same file confirms it, and those then count."""
    citing: dict[str, str] = {}
    for claim in same:
        for pointer, mark in _own(reading.rows, claim):
            path = f"{mark['repository']}\n{mark['path']}" if mark else pointer
            if citing.setdefault(path, claim.claim_id) == claim.claim_id:
                yield claim, pointer, mark


def _inputs(reading: Reading, same: list[Claim]) -> Iterator[list[Claim]]:
    """At any depth. Each comes as the claims that now say what it said."""
    seen, waiting = set[str](), same[:1]
    while waiting:
        conclusion = waiting.pop()
        for claim_id in conclusion.derived_from:
            below = reading.claim(claim_id) if claim_id not in seen else None
            seen.add(claim_id)
            if below and below.key.namespace == conclusion.key.namespace:
                yield (now := _with_grounds(reading, below))
                waiting += now[:1]


def sources(reading: Reading, claim: Claim) -> tuple[Source, ...]:
    """Those of its value, and the marked ones of all that it was concluded from."""
    same = [claim] if reading.past else _with_grounds(reading, claim)
    found = [
        Source(claim.claim_id, pointer, mark=mark) for _, pointer, mark in _cited(reading, same)
    ]
    for below in islice(_inputs(reading, same), MAX_CAUSES):
        found += (
            Source(claim.claim_id, pointer, via=by.claim_id, mark=mark)
            for by, pointer, mark in _cited(reading, below)
            if mark
        )
    return tuple(found)


def of_values(reading: Reading, claims: Iterable[Claim]) -> tuple[Source, ...]:
    """Under the newest claim of each."""
    newest = {claim.claim_ref: claim for claim in sorted(claims, key=lambda c: c.claim_id)}
    return tuple(source for claim in newest.values() for source in sources(reading, claim))


def _conclusions(reading: Reading, claim: Claim) -> Iterator[Claim]:
    """They may rest on an earlier claim of the same value."""
    rows, seen, waiting = reading.rows, {claim.claim_id}, [claim]
    while waiting and len(seen) <= MAX_CAUSES:
        ref = ref_from_text(waiting.pop().claim_ref)
        resting = rows.resting_on(entry.op_id for entry in rows.claims_with([ref]))
        for conclusion in rows.by_id(sorted(resting), Claim):
            holds = is_valid_at(conclusion, reading.valid_at) and not rows.is_withdrawn(conclusion)
            if holds and conclusion.claim_id not in seen:
                seen.add(conclusion.claim_id)
                waiting.append(conclusion)
                yield conclusion


def _citing(reading: Reading, evidence: Evidence, has_conclusions: bool) -> Iterator[Citation]:
    mark = _mark(evidence.metadata)
    for claim in sorted(
        reading.rows.claims_of([from_text(evidence.evidence_id)], past=False),
        key=lambda c: c.claim_id,
    ):
        if (
            claim.key.namespace != evidence.namespace
            or evidence.evidence_id not in claim.evidence_ids
        ):
            continue
        same = _with_grounds(reading, claim)
        if same == [claim] or (claim, evidence.pointer, mark) in _cited(reading, same):
            yield Citation(claim, evidence.pointer, mark=mark)
            for conclusion in _conclusions(reading, claim) if mark and has_conclusions else ():
                yield Citation(conclusion, evidence.pointer, via=claim.claim_id, mark=mark)


def listed(snapshot: Snapshot, query: SourcesQuery) -> Page[Citation]:
    """In the order in which they came. `total` is that of the page."""
    reading, after = (
        reading_in(snapshot, query.branch),
        from_cursor(query.cursor, (0, 0), tuple[_Count, _Count]),
    )
    named, values = in_namespaces("namespace", query.namespace, query.within)
    if path := query.path.rstrip("/"):
        named += " AND (path = ? OR path >= ? AND path < ?)"
        values += path, f"{path}/", end_of_prefix(f"{path}/")
    has_conclusions = bool(scalar(snapshot.db, "SELECT 1 FROM conclusions"))
    rows = snapshot.db.execute(
        f"{SELECT_RECORDS} citations {JOIN_OPS} WHERE {named} AND seq >= ? ORDER BY seq",
        (*values, after[0]),
    )
    found = (
        ((seq, n), citation)
        for row in rows
        for seq, evidence in reading.rows.records([row], Evidence).items()
        for n, citation in enumerate(_citing(reading, evidence, has_conclusions), 1)
        if (seq, n) > after
    )
    items, cursor = take_page(found, query.limit)
    return Page(items, len(items), cursor)
