"""Compaction and erasure: choosing the ops for a `Purged`, and scrubbing what they leave."""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from crypto.envelope import Op, read_header
from crypto.ids import from_text, to_text
from crypto.statements import MAX_LIST_IDS, Purged
from crypto.trust import Trust
from replica.api import operations as api
from replica.errors import ReplicaError, invalid, refused
from replica.memory import compaction
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Evidence, Record, Retraction
from replica.memory.values import ref_from_text
from replica.store import events, opset, receipts, review
from replica.store.bodies import ClaimRetracted, Entry, read_body, to_record
from replica.store.database import chunks, get_meta, scalar, select_in, set_meta
from replica.store.ledger import Ledger
from replica.store.rows import RETRACTED, Rows, handle, id_of, id_range
from replica.store.signer import Signer
from replica.times import from_us

_EXAMPLES = 10


@dataclass
class Plan:
    groups: list[list[bytes]] = field(default_factory=list)
    """The ops of one group go in one `Purged`, so that no claim is ever left unretracted."""
    keys_checked: int = 0
    warnings: list[str] = field(default_factory=list)


def plan_compaction(rows: Rows, trust: Trust, now_us: int, grace_us: int) -> Plan:
    plan, cited, db = Plan(), set[str](), rows.db
    keys = db.execute(f"SELECT DISTINCT key FROM claims WHERE state = {RETRACTED}").fetchall()
    for (key_id,) in keys:
        claims = rows.claims(key_id, retracted_too=True)
        if problem := rows.registry[claims[0].key.predicate].problem:
            plan.warnings = [f"some keys were left alone, because {problem}"]
            continue
        retractions = rows.retractions(claims)
        received = select_in(db, "SELECT seq, received FROM ops WHERE seq IN (?)", retractions)
        aged = {retractions[seq].op_id for seq, at in received if at <= now_us - grace_us}
        before: list[Record] = [*claims, *retractions.values(), *rows.evidence(claims)]
        groups = compaction.removable(
            before, rows.registry, aged, lambda op_id: trust.is_purged(from_text(op_id))
        )
        going = {op_id for group in groups for op_id in group}
        after = [record for record in before if id_of(record) not in going]
        if not compaction.is_equivalent(before, after, rows.registry, from_us(now_us)):
            raise ReplicaError("internal", f"compacting {claims[0].key} would change its view")
        plan.keys_checked += 1
        plan.groups += [[from_text(op_id) for op_id in group[:MAX_LIST_IDS]] for group in groups]
        cited.update(i for claim in claims if claim.claim_id in going for i in claim.evidence_ids)
    plan.groups += [[op_id] for op_id in _unneeded_evidence(rows, sorted(cited), plan)]
    return plan


def _unneeded_evidence(rows: Rows, cited: Sequence[str], plan: Plan) -> Iterator[bytes]:
    going = {op_id for group in plan.groups for op_id in group} if cited else set()
    for evidence in rows.by_id(map(from_text, cited), Evidence):
        op_id = from_text(evidence.evidence_id)
        if compaction.may_discard(evidence) and going.issuperset(_claims_with(rows, op_id)):
            yield op_id


def _claims_with(rows: Rows, ref_or_evidence: bytes) -> list[bytes]:
    query = (
        "SELECT id FROM claim_handles JOIN claims USING (seq) JOIN ops USING (seq) WHERE handle = ?"
    )
    return [op_id for (op_id,) in rows.db.execute(query, (handle(ref_or_evidence),))]


def plan_erasure(rows: Rows, request: api.EraseRequest) -> Plan:
    ids = sorted({_data_op(rows.db, text) for text in request.op_ids})
    going = set(map(to_text, ids))
    plan = Plan([ids])
    for retraction in _retractions(rows, ids):
        if revived := [i for i in _suppressed(rows, retraction) if i not in going]:
            raise refused(
                f"erasing the retraction {retraction.op_id} would bring back the claim "
                f"{revived[0]}; erase that too"
            )
        if retraction.target_claim_ref or retraction.target_claim_id not in going:
            plan.warnings.append(f"a claim that {retraction.op_id} covers will count if it arrives")
    for claim in rows.by_id(ids, Claim):
        plan.warnings += [
            f"the retraction {r.op_id} still holds a hash of the value, which can confirm a guess"
            for r in rows.retractions([claim]).values()
            if r.op_id not in going and (r.target_claim_ref or r.supersedes_claim_ref)
        ]
        same_value = map(to_text, _claims_with(rows, ref_from_text(claim.claim_ref)))
        plan.warnings += [f"the claim {i} has the same value" for i in same_value if i not in going]
    plan.warnings = list(dict.fromkeys(plan.warnings))[:_EXAMPLES]
    return plan


def _retractions(rows: Rows, ids: Sequence[bytes]) -> Iterator[Retraction]:
    """Those that are held here too: on a host with another clock, they are in force."""
    for stored in opset.by_id(rows.db, ids):
        op, header = stored.signed.op, stored.signed.header
        if isinstance(body := read_body(header, op.content), ClaimRetracted):
            entry = Entry(stored.seq, op.op_id, header.time_us, header.namespace or "", body)
            if isinstance(record := to_record(entry, "", rows.registry), Retraction):
                yield record


def _suppressed(rows: Rows, retraction: Retraction) -> Iterator[str]:
    """Its targets here, and among them those in quarantine, which may count later."""
    ref, target = retraction.target_claim_ref, retraction.target_claim_id
    ids = _claims_with(rows, ref_from_text(ref)) if ref else []
    if target:
        ids.append(from_text(target))
        if scalar(rows.db, "SELECT 1 FROM quarantine WHERE op_id = ?", ids[-1:]):
            yield target
    mentions = Mentions([retraction], rows.registry)
    yield from (claim.claim_id for claim in rows.by_id(ids, Claim) if mentions.retracting(claim))


def _data_op(db: sqlite3.Connection, text: str) -> bytes:
    found = db.execute(
        "SELECT id, control FROM ops WHERE id BETWEEN ?1 AND ?2 UNION "
        "SELECT op_id, control_kind IS NOT NULL FROM quarantine "
        "WHERE op_id BETWEEN ?1 AND ?2 AND length(op_id) = 32 LIMIT 2",
        id_range(text, "op_ids"),
    ).fetchall()
    if not found:
        raise ReplicaError("not_found", f"no op here has an id starting {text}")
    if len(found) > 1:
        raise invalid(f"more than one op has an id starting {text}; give more of it")
    if found[0][1]:
        raise refused(f"{text} is a grant, revocation, purge or contract, which can't be erased")
    return bytes(found[0][0])


def describe(db: sqlite3.Connection, plan: Plan) -> api.Purge:
    """The plan as a dry run reports it."""
    kinds: Counter[str] = Counter()
    examples: list[api.OpSummary] = []
    size = 0
    for ids in chunks((op_id for group in plan.groups for op_id in group), MAX_LIST_IDS):
        rows = select_in(
            db, "SELECT op_id, signature, content FROM quarantine WHERE op_id IN (?)", ids
        )
        rows += select_in(db, "SELECT id, signature, content FROM ops WHERE id IN (?)", ids)
        for op in {row[0]: Op(*row) for row in rows}.values():
            header = read_header(op.content)
            kinds[header.kind if header else "malformed"] += 1
            size += len(op.op_id) + len(op.signature) + len(op.content)
            if len(examples) < _EXAMPLES:
                examples.append(review.summarize(op))
    return api.Purge(
        kinds.total(),
        dict(kinds),
        size,
        dry_run=True,
        keys_checked=plan.keys_checked,
        examples=tuple(examples),
        warnings=tuple(plan.warnings),
    )


def sign(ledger: Ledger, signer: Signer, plan: Plan, reason: str) -> None:
    lists: list[list[bytes]] = []
    for group in sorted(plan.groups):
        if not lists or len(lists[-1]) + len(group) > MAX_LIST_IDS:
            lists.append([])
        lists[-1] += group
    for ids in lists:
        signer.control(ledger, "Purged", Purged(b"".join(sorted(ids)), reason))


def scrub(db: sqlite3.Connection) -> bool:
    """Remove every trace of purged ops from the files. False if a reader kept the WAL alive."""
    if not get_meta(db, "scrub_due"):
        return True
    db.execute("BEGIN IMMEDIATE")
    with db:
        db.execute("DELETE FROM claim_handles WHERE seq NOT IN (SELECT seq FROM claims)")
        db.execute("DELETE FROM keys WHERE id NOT IN (SELECT key FROM claims)")
        receipts.forget_purged(db)
        events.forget_purged(db)
        # FTS5 only marks a deletion. The words stay until its segments are merged.
        db.execute("INSERT INTO search (search) VALUES ('optimize')")
    db.execute("VACUUM")
    db.execute("PRAGMA busy_timeout = 2000")
    if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        return False
    set_meta(db, "scrub_due", 0)
    return True
