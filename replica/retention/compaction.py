"""Compaction: purging long-retracted claims, and what only they needed."""

from functools import partial

from crypto.envelope import read_header
from crypto.ids import from_text, to_text
from crypto.statements import MAX_LIST_IDS
from replica.api import retention as api
from replica.errors import ReplicaError
from replica.facts.rows import Rows, id_of
from replica.memory import compaction
from replica.memory.records import Evidence, Record
from replica.node import waiting
from replica.node.node import Node
from replica.retention.purging import Plan, purge
from replica.store import ops, quarantine
from replica.store.bodies import ClaimAdded, read_body
from replica.store.transaction import Snapshot


async def compact(node: Node, request: api.CompactRequest) -> api.Purge:
    # A member that is away may be citing any evidence, so that goes only when none is.
    is_all_here = not (node.completeness.others() and (await waiting.pull_from_others(node)).missed)
    plan = partial(plan_compaction, grace_us=int(request.grace_s * 1e6), with_evidence=is_all_here)
    return await purge(node, plan, "compaction", dry_run=request.dry_run)


def plan_compaction(snapshot: Snapshot, grace_us: int, *, with_evidence: bool) -> Plan:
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
    leaving = {op_id for group in plan.groups for op_id in group} if cited else set()
    found = rows.by_id(map(from_text, sorted(cited)), Evidence)
    unrated = {from_text(e.evidence_id) for e in found if compaction.may_discard(e)}
    if unneeded := _uncited(snapshot, unrated, leaving):
        if with_evidence:
            plan.groups += [[op_id] for op_id in sorted(unneeded)]
            plan.still_holds = lambda later: _uncited(later, unneeded, leaving) == unneeded
        else:
            plan.warnings.append(
                "evidence is kept, since a member that is out of reach may cite it"
            )
    return plan


def _uncited(snapshot: Snapshot, evidence: set[bytes], going: set[bytes]) -> set[bytes]:
    """The evidence that no other claim cites, not even one in quarantine, which may yet count."""
    bodies = [e.body for e in Rows(snapshot).claims_with(evidence) if e.op_id not in going]
    for op in quarantine.scan(snapshot.db, "ClaimAdded") if evidence else ():
        if (header := read_header(op.content)) and isinstance(
            body := read_body(header, op.content), ClaimAdded
        ):
            bodies.append(body)
    return evidence.difference(*(b.evidence_ids for b in bodies if isinstance(b, ClaimAdded)))
