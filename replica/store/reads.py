"""Answers reads, by running memory's pure functions on one key's rows at a time."""

import base64
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import chain, islice
from typing import Any, TypeVar

import msgspec

from crypto.envelope import time_of
from crypto.ids import from_text
from replica.api import reads as api
from replica.api.reads import HistoryEntry, Hit, Page
from replica.errors import ReplicaError, invalid
from replica.limits import MAX_PAGE_BYTES
from replica.memory.materialize import MemoryState, Mentions
from replica.memory.records import Claim, Conflict, Decision, Evidence, Key, is_valid_at
from replica.memory.resolvers import RANKED, Decided, Resolver
from replica.memory.view import Projection, build_view
from replica.store import fulltext
from replica.store.database import scalar, where
from replica.store.rows import ACTIVE, ACTIVE_IN_INTERVAL, SELECT_RECORDS, Rows
from replica.times import from_us

T = TypeVar("T")

_COLUMNS = ("namespace", "subject", "predicate")


def to_cursor(position: object) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(position)).decode().rstrip("=")


def from_cursor(cursor: str | None, start: T, kind: Any = None) -> T:
    if cursor is None:
        return start
    try:
        raw = base64.urlsafe_b64decode(cursor + "==")
        position: T = msgspec.json.decode(raw, type=kind or type(start))
    except ValueError:
        raise invalid("`cursor` is not the `next` of an earlier page") from None
    if isinstance(position, int) and not 0 <= position < 2**62:
        raise invalid("`cursor` is not the `next` of an earlier page")
    return position


def take_page(items: Iterator[tuple[object, T]], limit: int) -> tuple[list[T], str | None]:
    """Fill a page from items with their positions. It ends early once it is large."""
    page: list[T] = []
    size, last = 0, None
    for position, item in items:
        if len(page) == limit or size > MAX_PAGE_BYTES:
            return page, to_cursor(last)
        page.append(item)
        size, last = size + len(msgspec.msgpack.encode(item)), position
    return page, None


def _keys(
    rows: Rows, query: api.ViewQuery | api.ConflictsQuery, flag: str
) -> Iterator[tuple[tuple[str, ...], int]]:
    """The keys after the cursor that fit the query's filters and have a flag set, in order."""
    after = from_cursor(query.cursor, ("", "", ""), tuple[str, str, str])
    filters = {column: getattr(query, column) for column in _COLUMNS}
    condition, values = where(**filters)
    # Columns fixed by a filter are left out of the comparison, so that it can seek in the index.
    fixed = next((n for n in range(2) if filters[_COLUMNS[n]] is None), 2)
    rest, marks = ", ".join(_COLUMNS[fixed:]), ", ".join("?" * (3 - fixed))
    for key_id, *key in rows.db.execute(
        f"SELECT id, namespace, subject, predicate FROM keys WHERE {flag} AND {condition} "
        f"AND ({rest}) > ({marks}) ORDER BY namespace, subject, predicate",
        (*values, *after[fixed:]),
    ):
        yield tuple(key), key_id


def _project(rows: Rows, state: MemoryState, options: api.ViewOptions) -> Projection:
    # A model is asked afterwards, outside the snapshot, about what `strict` leaves open.
    resolver: Resolver = RANKED.get(options.resolver, RANKED["strict"])
    if options.resolver == "decided" and options.scope is not None:
        found: list[Decision] = []
        for conflict in state.conflicts:
            decided = rows.db.execute(
                SELECT_RECORDS + "decisions JOIN ops USING (seq) "
                "WHERE namespace = ? AND scope = ? AND conflict_id = ?",
                (conflict.key.namespace, options.scope, conflict.conflict_id),
            )
            found += rows.records(decided, Decision).values()
        as_of = options.as_of
        resolver = Decided((d for d in found if not as_of or d.time <= as_of), options.scope)
    return build_view(state, resolver, options.prefer)


def fact(rows: Rows, query: api.FactQuery, at: datetime) -> tuple[tuple[Claim, ...], Projection]:
    key = Key(query.namespace, query.subject, query.predicate)
    state = rows.state(rows.key_id(key), at, query.as_of)
    claims = state.keys[key].claims if state.keys else ()
    return claims, _project(rows, state, query)


def view(rows: Rows, query: api.ViewQuery, at: datetime) -> tuple[Projection, str | None]:
    keys = _keys(rows, query, "1" if query.as_of else "live")
    states = ((key, rows.state(key_id, at, query.as_of)) for key, key_id in keys)
    projections = ((key, _project(rows, state, query)) for key, state in states if state.keys)
    page, cursor = take_page(projections, query.limit)
    return Projection(
        tuple(chain.from_iterable(p.selected for p in page)),
        tuple(chain.from_iterable(p.unresolved for p in page)),
        tuple(chain.from_iterable(p.surfaced_conflicts for p in page)),
        tuple(chain.from_iterable(p.explanations for p in page)),
    ), cursor


def count_conflicts(rows: Rows, query: api.ConflictsQuery) -> int:
    condition, values = where(**{column: getattr(query, column) for column in _COLUMNS})
    return int(scalar(rows.db, f"SELECT count(*) FROM keys WHERE disputed AND {condition}", values))


def conflicts(rows: Rows, query: api.ConflictsQuery, now: datetime) -> Page[Conflict]:
    found = (
        (key, conflict)
        for key, key_id in _keys(rows, query, "disputed")
        for conflict in rows.state(key_id, now).conflicts
    )
    page, cursor = take_page(found, query.limit)
    return Page(tuple(page), count_conflicts(rows, query), cursor)


def history(rows: Rows, query: api.HistoryQuery) -> Page[HistoryEntry]:
    key_id = rows.key_id(Key(query.namespace, query.subject, query.predicate))
    claims = rows.claims(key_id, retracted_too=True)
    mentions = Mentions(rows.retractions(claims).values(), rows.registry)
    cited = {evidence.evidence_id: evidence for evidence in rows.evidence(claims)}
    entries: dict[str, HistoryEntry] = {}
    for claim in claims:
        retractions = mentions.retracting(claim)
        entries[claim.claim_id] = HistoryEntry(
            claim.claim_id,
            "claim",
            from_us(time_of(from_text(claim.claim_id))),
            claim.author,
            claim,
            tuple(r.op_id for r in retractions),
            tuple(cited[i] for i in claim.evidence_ids if i in cited),
        )
        for r in retractions:
            entries[r.op_id] = HistoryEntry(r.op_id, "retraction", r.time, r.author, retraction=r)
    after = from_cursor(query.cursor, "")
    page, cursor = take_page(((i, entries[i]) for i in sorted(entries) if i > after), query.limit)
    return Page(tuple(page), len(entries), cursor)


def decisions(rows: Rows, query: api.DecisionsQuery) -> Page[Decision]:
    condition, values = where(namespace=query.namespace, scope=query.scope)
    found = rows.db.execute(
        f"{SELECT_RECORDS} decisions JOIN ops USING (seq) WHERE {condition} AND ops.id > ? "
        "ORDER BY ops.id LIMIT ?",
        (*values, from_cursor(query.cursor, b""), query.limit + 1),
    )
    records = rows.records(found, Decision).values()
    page, cursor = take_page(((from_text(d.decision_id), d) for d in records), query.limit)
    total = scalar(rows.db, f"SELECT count(*) FROM decisions WHERE {condition}", values)
    return Page(tuple(page), total, cursor)


def evidence(rows: Rows, query: api.EvidenceQuery) -> Evidence:
    found = rows.find(query.evidence_id, "evidence_id", Evidence)
    if found is None:
        raise ReplicaError("not_found", "this replica holds no evidence with that id")
    return found


def namespaces(rows: Rows, query: api.NamespacesQuery) -> Page[str]:
    names: list[str] = []
    first = "SELECT namespace FROM keys WHERE namespace {} ? AND live ORDER BY namespace LIMIT 1"
    name = scalar(rows.db, first.format(">="), (query.prefix,))
    while name is not None and name.startswith(query.prefix):
        names.append(name)
        name = scalar(rows.db, first.format(">"), (name,))
    after = from_cursor(query.cursor, "")
    page, cursor = take_page(((name, name) for name in names if name > after), query.limit)
    return Page(tuple(page), len(names), cursor)


def search(rows: Rows, query: api.SearchQuery, now: datetime) -> Page[Hit]:
    condition, values = where(namespace=query.namespace)
    matches = (
        "FROM search CROSS JOIN claims ON seq = search.rowid CROSS JOIN keys ON keys.id = key "
        f"WHERE search MATCH ? AND {condition}"
    )
    values = [fulltext.query(query.q), *values]
    timed = rows.db.execute(f"SELECT seq {matches} AND state = {ACTIVE_IN_INTERVAL}", values)
    timed_claims = rows.by_seq([seq for (seq,) in timed], Claim)
    lapsed = {seq for seq, claim in timed_claims.items() if not is_valid_at(claim, now)}
    total = scalar(rows.db, f"SELECT count(*) {matches} AND state >= {ACTIVE}", values)
    start = from_cursor(query.cursor, 0)
    ranked = rows.db.execute(
        f"SELECT seq, key, disputed, -bm25(search) AS score {matches} "
        "ORDER BY score DESC, (SELECT id FROM ops WHERE ops.seq = claims.seq) DESC LIMIT ?",
        (*values, start + query.limit + 1 + len(lapsed)),
    )
    current = islice((row for row in ranked if row[0] not in lapsed), start, None)
    hits = ((position, _hit(rows, row, now)) for position, row in enumerate(current, start + 1))
    page, cursor = take_page(hits, query.limit)
    return Page(tuple(page), total - len(lapsed), cursor)


def _hit(rows: Rows, row: Sequence[Any], now: datetime) -> Hit:
    seq, key_id, disputed, score = row
    conflict = next(iter(rows.state(key_id, now).conflicts), None) if disputed else None
    return Hit(rows.by_seq([seq], Claim)[seq], score, conflict is not None, conflict)
