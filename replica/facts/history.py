"""What was said: a key's claims and retractions, decisions, and evidence."""

from crypto.envelope import time_of
from crypto.ids import from_text
from replica.api import reads as api
from replica.api.paging import from_cursor, take_page
from replica.api.reads import HistoryEntry, Page
from replica.errors import ReplicaError
from replica.facts.rows import JOIN_OPS, SELECT_RECORDS, Rows
from replica.memory.materialize import Mentions
from replica.memory.records import Decision, Evidence, Key
from replica.store.database import scalar, where
from replica.store.transaction import Snapshot
from replica.times import from_us


def history(snapshot: Snapshot, query: api.HistoryQuery) -> Page[HistoryEntry]:
    rows = Rows(snapshot)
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
    return Page(page, len(entries), cursor)


def decisions(snapshot: Snapshot, query: api.DecisionsQuery) -> Page[Decision]:
    rows = Rows(snapshot)
    condition, values = where(namespace=query.namespace, scope=query.scope)
    found = rows.db.execute(
        f"{SELECT_RECORDS} decisions {JOIN_OPS} WHERE {condition} AND op.id > ? "
        "ORDER BY op.id LIMIT ?",
        (*values, from_cursor(query.cursor, b""), query.limit + 1),
    )
    records = rows.records(found, Decision).values()
    page, cursor = take_page(((from_text(d.decision_id), d) for d in records), query.limit)
    total = scalar(rows.db, f"SELECT count(*) FROM decisions WHERE {condition}", values)
    return Page(page, total, cursor)


def evidence(snapshot: Snapshot, query: api.EvidenceQuery) -> Evidence:
    found = Rows(snapshot).find(query.evidence_id, "evidence_id", Evidence)
    if found is None:
        raise ReplicaError("not_found", "this replica holds no evidence with that id")
    return found
