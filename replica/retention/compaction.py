"""Compaction: purging long-retracted claims, and what only they needed."""

from collections.abc import Iterator, Sequence
from functools import partial

from crypto.ids import from_text, to_text
from crypto.statements import MAX_LIST_IDS
from replica.api import retention as api
from replica.errors import ReplicaError
from replica.facts.rows import Rows, id_of
from replica.memory import compaction
from replica.memory.records import Evidence, Record
from replica.node.node import Node
from replica.retention.purging import Plan, purge
from replica.store import ops
from replica.store.transaction import Snapshot


async def compact(node: Node, request: api.CompactRequest) -> api.Purge:
    plan = partial(plan_compaction, grace_us=int(request.grace_s * 1e6))
    return await purge(node, plan, "compaction", dry_run=request.dry_run)


def plan_compaction(snapshot: Snapshot, grace_us: int) -> Plan:
    plan, cited, rows, trust = Plan(), set[str](), Rows(snapshot), snapshot.trust
    for key_id in rows.keys_with_retracted_claims():
        claims = rows.claims(key_id, retracted_too=True)
        if problem := rows.registry[claims[0].key.predicate].problem:
            plan.warnings = [f"some keys were left alone, because {problem}"]
            continue
        retractions = rows.retractions(claims)
        stored = ops.by_id(rows.db, [from_text(r.op_id) for r in retractions.values()])
        cut_us = snapshot.now_us - grace_us
        aged = {to_text(s.signed.op.op_id) for s in stored if s.received_us <= cut_us}
        before: list[Record] = [*claims, *retractions.values(), *rows.evidence(claims)]
        groups = compaction.removable(
            before, rows.registry, aged, lambda op_id: trust.is_purged(from_text(op_id))
        )
        going = {op_id for group in groups for op_id in group}
        after = [record for record in before if id_of(record) not in going]
        if not compaction.is_equivalent(before, after, rows.registry, snapshot.now):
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
        citing = (entry.op_id for entry in rows.claims_with([op_id]))
        if compaction.may_discard(evidence) and going.issuperset(citing):
            yield op_id
