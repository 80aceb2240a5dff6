"""What was said: a key's claims and retractions, decisions, and evidence."""

from heapq import merge
from itertools import groupby
from operator import itemgetter

from msgspec import Struct

from crypto.envelope import time_of
from crypto.ids import from_text, to_text
from replica.api import reads as api
from replica.api.paging import from_cursor, take_page
from replica.api.reads import HistoryEntry, Page
from replica.errors import ReplicaError, invalid
from replica.facts import listing
from replica.facts.branches.reading import BranchReading, reading_in
from replica.facts.rows import ACTIVE, JOIN_OPS, SELECT_RECORDS, Rows
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Decision, Evidence, Key, Retraction, id_of
from replica.store.database import in_namespaces, scalar
from replica.store.transaction import Snapshot
from replica.times import MAX_US, from_us


def history(snapshot: Snapshot, query: api.HistoryQuery) -> Page[HistoryEntry]:
    reading, after = reading_in(snapshot, query.branch), from_cursor(query.cursor, "")
    rows, key = reading.rows, Key(query.namespace, query.subject, query.predicate)
    key_id = rows.key_id(key)
    own = _of_the_branch(reading, key) if isinstance(reading, BranchReading) else []
    try:
        start = from_text(after) if after else b""
    except ValueError:
        raise invalid("`cursor` is not the `next` of an earlier page") from None
    current = f"FROM claims {JOIN_OPS} WHERE key = ?1 AND state >= {ACTIVE}"
    past = f"FROM past {JOIN_OPS} WHERE key = ?1 AND time >= ?2"
    since_us = min(time_of(start), MAX_US)
    by_time = rows.db.execute(f"SELECT time, id, seq {past} ORDER BY time", (key_id, since_us))
    # Ids start with their time, so only ops of one microsecond are left to be sorted.
    earlier = (
        place
        for _, tied in groupby(by_time, itemgetter(0))
        for place in sorted({row[1:] for row in tied})
    )
    places = merge(earlier, sorted(rows.db.execute(f"SELECT id, seq {current}", (key_id,))), own)
    entries = ((to_text(op_id), _entry(rows, seq)) for op_id, seq in places if op_id > start)
    page, cursor = take_page(entries, query.limit)
    retractions = "SELECT count(DISTINCT seq) FROM past WHERE key = ?1 AND seq != claim"
    counting = f"SELECT count(*) + ({retractions}) FROM claims WHERE key = ?1"
    return Page(page, scalar(rows.db, counting, (key_id,)) + len(own), cursor)


def _of_the_branch(reading: BranchReading, key: Key) -> list[tuple[bytes, int]]:
    layer, ids = reading.layer, [claim.claim_id for claim in reading.layer.by_key.get(key, ())]
    for said in (r for r in layer.retractions if r.namespace == key.namespace):
        if (target := reading.claim(said.target_claim_id or "")) and target.key == key:
            ids.append(said.op_id)
    return sorted((from_text(op_id), layer.seqs[op_id]) for op_id in ids)


def _entry(rows: Rows, seq: int) -> HistoryEntry:
    claim = rows.by_seq([seq], Struct)[seq]
    if isinstance(r := claim, Retraction):
        return HistoryEntry(r.op_id, "retraction", r.time, r.author, retraction=r)
    assert isinstance(claim, Claim)
    by = Mentions(rows.retractions([claim]).values(), rows.registry).retracting(claim)
    cited = {found.evidence_id: found for found in rows.evidence([claim])}
    return HistoryEntry(
        claim.claim_id,
        "claim",
        from_us(time_of(from_text(claim.claim_id))),
        claim.author,
        claim,
        tuple(retraction.op_id for retraction in by),
        tuple(cited[i] for i in claim.evidence_ids if i in cited),
    )


def decisions(snapshot: Snapshot, query: api.DecisionsQuery) -> Page[Decision]:
    rows = Rows(snapshot)
    condition, values = in_namespaces("namespace", query.namespace, query.within)
    if query.scope is not None:
        condition, values = f"{condition} AND scope = ?", [*values, query.scope]
    found = rows.db.execute(
        f"{SELECT_RECORDS} decisions {JOIN_OPS} WHERE {condition} AND op.id > ? "
        "ORDER BY op.id LIMIT ?",
        (*values, from_cursor(query.cursor, b""), query.limit + 1),
    )
    added = reading_in(snapshot, query.branch).added_decisions()
    own = [
        d for d in added if listing.covers(query, d.namespace) and query.scope in (None, d.scope)
    ]
    later = (d for d in own if from_text(d.decision_id) > from_cursor(query.cursor, b""))
    records = sorted((*rows.records(found, Decision).values(), *later), key=id_of)
    page, cursor = take_page(((from_text(d.decision_id), d) for d in records), query.limit)
    total = scalar(rows.db, f"SELECT count(*) FROM decisions WHERE {condition}", values)
    return Page(page, total + len(own), cursor)


def claim(snapshot: Snapshot, query: api.ClaimQuery) -> Claim:
    if (
        found := reading_in(snapshot, query.branch).rows.find(query.claim_id, "claim_id", Claim)
    ) is None:
        raise ReplicaError("not_found", "this replica holds no claim with that id")
    return found


def evidence(snapshot: Snapshot, query: api.EvidenceQuery) -> Evidence:
    found = Rows(snapshot).find(query.evidence_id, "evidence_id", Evidence)
    if found is None:
        raise ReplicaError("not_found", "this replica holds no evidence with that id")
    return found
