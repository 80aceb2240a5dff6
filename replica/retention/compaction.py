"""Compaction: purging long-retracted claims, and what only they needed."""

from datetime import datetime
from functools import partial

from msgspec.structs import replace

from crypto.envelope import read_header
from crypto.ids import from_text, to_text
from crypto.patterns import matches
from crypto.statements import COMPACTION, MAX_LIST_IDS
from replica.api import plans
from replica.api import retention as api
from replica.errors import ReplicaError, refused
from replica.facts.branches import holding
from replica.facts.rows import Rows
from replica.memory import compaction
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Evidence, Record, Retraction, id_of, is_valid_at
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import COMPACT, COMPACT_UNATTENDED
from replica.printable import name_some
from replica.retention import branch_compaction
from replica.retention.purging import Plan, purge
from replica.retention.scrubbing import Scrubber
from replica.store import ops, quarantine
from replica.store.bodies import ClaimAdded, read_body, unwrapped
from replica.store.transaction import Snapshot
from replica.times import to_us

_MAX_SCHEDULE_GAP_S = 86400.0
_RETRY_S = 1.0


async def compact(
    node: Node, scrubber: Scrubber, request: api.CompactRequest, *, unattended: bool = False
) -> api.Purge:
    is_anyone_away = bool(node.peers().others and (await COMPACT.consult(node)).cautions)
    peers = node.peers()
    if unattended and (objection := COMPACT_UNATTENDED.objection(peers)):
        raise refused(objection)
    # Time is taken from the slowest clock, and now, so that no later jump can matter.
    heard = peers.members or [p for p in peers.runs if p.is_member and p.has_answered]
    behind = [p for p in heard if p.disputes_our_clock and p.clock_offset_s < 0]
    now_us = node.clock_us() + int(min((p.clock_offset_s for p in behind), default=0) * 1e6)
    plan = partial(
        plan_compaction, request=request, now_us=now_us, with_evidence=not is_anyone_away
    )
    done = await purge(node, scrubber, plan, COMPACTION, request)
    if behind:
        names = name_some(sorted({peer.name for peer in behind}))
        warning = f"this replica's clock is ahead of that of {names}, so ages go by theirs"
        return replace(done, warnings=(warning, *done.warnings))
    return done


async def compact_on_schedule(node: Node, scrubber: Scrubber, request: api.CompactRequest) -> float:
    """At the start, and then four times in a grace period, or daily if that is more often."""
    if not node.signer.is_admin(node.trust) or COMPACT_UNATTENDED.objection(node.peers()):
        return _RETRY_S
    await compact(node, scrubber, request, unattended=True)
    return min(_MAX_SCHEDULE_GAP_S, max(_RETRY_S, request.grace_s / 4))


def _load(rows: Rows, key_id: int, now: datetime) -> tuple[list[Claim], list[Retraction]]:
    """A key's claims and their retractions. Where it can, it leaves out the values of the past."""
    claims, retractions = list[Claim](), dict[int, Retraction]()
    for some in rows.every_claim(key_id):
        retractions |= (found := rows.retractions(some))
        mentions = Mentions(found.values(), rows.registry)
        for claim in some:
            is_active = is_valid_at(claim, now) and not mentions.retracting(claim)
            claims.append(claim if is_active else replace(claim, value=None, provenance={}))
    if any(r.target_claim_ref or r.supersedes_claim_ref for r in retractions.values()):
        # What a ref names depends on each claim's exact value.
        claims = [claim for some in rows.every_claim(key_id) for claim in some]
    return claims, list(retractions.values())


def plan_compaction(
    snapshot: Snapshot, request: api.CompactRequest, *, now_us: int, with_evidence: bool
) -> Plan:
    cut_us = min(now_us - int(request.grace_s * 1e6), plans.reach_of(request.plan))
    plan, rows, trust, cited = Plan(reach=cut_us), Rows(snapshot), snapshot.trust, set[str]()
    relied_on: dict[bytes, bytes] = {}  # for each retracted claim, a retraction that lets it go
    for key_id, namespace, has_retractions in rows.keys_with_a_past():
        lets_expire = any(matches(pattern, namespace) for pattern in request.expired)
        if not (has_retractions or lets_expire):
            continue
        claims, retractions = _load(rows, key_id, snapshot.now)
        if problem := rows.registry[claims[0].key.predicate].problem:
            plan.warnings = [f"some keys were left alone, because {problem}"]
            continue
        received = ops.received(rows.db, [from_text(r.op_id) for r in retractions])
        aged = {to_text(op_id) for op_id, at in received.items() if at <= cut_us}
        ended = (
            claim for claim in claims if claim.valid_until and to_us(claim.valid_until) <= cut_us
        )
        expired = {claim.claim_id for claim in ended} if lets_expire else set()
        records: list[Record] = [*claims, *retractions, *rows.evidence(claims)]
        groups = compaction.removable(
            records, rows.registry, aged, lambda i: trust.is_purged(from_text(i)), expired
        )
        going = {op_id for group in groups for op_id in group}
        before, after = ([r for r in records if id_of(r) not in less] for less in (expired, going))
        if not compaction.is_equivalent(before, after, rows.registry, snapshot.now):
            raise ReplicaError("internal", f"compacting {claims[0].key} would change its view")
        plan.keys_checked += 1
        plan.groups += [[from_text(op_id) for op_id in group[:MAX_LIST_IDS]] for group in groups]
        cited.update(i for claim in claims if claim.claim_id in going for i in claim.evidence_ids)
        old = Mentions((r for r in retractions if r.op_id in aged), rows.registry)
        for claim in (claim for claim in claims if claim.claim_id not in expired):
            for retraction in old.retracting(claim)[:1]:
                relied_on[from_text(claim.claim_id)] = from_text(retraction.op_id)
    spent, their_evidence = branch_compaction.spent(snapshot, cut_us)
    plan.groups += spent
    cited |= their_evidence
    named = {to_text(group[0]) for group in plan.groups}
    of_branches = {claim.claim_id: claim.derived_from for _, claim in holding.every_claim(snapshot)}
    kept = compaction.underlying(rows.derivations() | of_branches, named)
    plan.groups = [
        group for group in plan.groups if to_text(group[0]) not in kept or trust.is_purged(group[0])
    ]
    plan.groups.sort()  # by time, so that each list spans little of it
    leaving = {op_id for group in plan.groups for op_id in group} if cited else set()
    found = rows.by_id(map(from_text, sorted(cited)), Evidence)
    unneeded = _uncited(
        snapshot, {from_text(e.evidence_id) for e in found if compaction.may_discard(e)}, leaving
    )
    if unneeded and not with_evidence:
        plan.warnings.append("evidence is kept, since a member that is out of reach may cite it")
        unneeded = set()
    plan.groups += [[op_id] for op_id in sorted(unneeded)]

    def check_again(later: Snapshot, ids: list[bytes]) -> None:
        # Members may come and go meanwhile. What counts is whether a claim could be back.
        needed = {relied_on[op_id] for op_id in ids if op_id in relied_on}
        withdrawn, evidence = needed - ops.present(later.db, needed), unneeded.intersection(ids)
        if (
            not all(map(later.trust.is_purged, withdrawn))
            or not later.trust.purges.keys() >= trust.purges.keys()
            or later.control.registry is not snapshot.control.registry
            or _uncited(later, evidence, leaving) != evidence
            or Rows(later).resting_on(i for i in ids if i in relied_on)
            or branch_compaction.is_overtaken(later, ids, of_branches.keys(), spent)
        ):
            raise refused("a revocation, a contract or a claim overtook the plan; run it again")

    plan.check_again = check_again
    return plan


def _uncited(snapshot: Snapshot, evidence: set[bytes], going: set[bytes]) -> set[bytes]:
    """The evidence that no other claim cites, not even one in quarantine, which may yet count."""
    bodies = [e.body for e in Rows(snapshot).claims_with(evidence) if e.op_id not in going]
    for kind in ("ClaimAdded", "Branched") if evidence else ():
        for op in quarantine.scan(snapshot.db, kind):
            if (header := read_header(op.content)) and isinstance(
                body := unwrapped(read_body(header, op.content)), ClaimAdded
            ):
                bodies.append(body)
    staying = (c for _, c in holding.every_claim(snapshot) if from_text(c.claim_id) not in going)
    evidence = evidence.difference(
        *(map(from_text, c.evidence_ids) for c in (staying if evidence else ()))
    )
    return evidence.difference(*(b.evidence_ids for b in bodies if isinstance(b, ClaimAdded)))
