"""Merging a branch, and discarding one. Each is one transaction, and costs by the branch's size.

A merge restates the branch's work as ordinary ops, and withdraws it from the branch. It retracts,
by id, only claims that the branch withdrew, and so had seen. Where the namespace has moved on, the
result is a conflict.
"""

from collections.abc import Sequence
from graphlib import TopologicalSorter

from msgspec.structs import replace

from crypto.ids import from_text, to_text
from replica.api import plans
from replica.api.branches import BranchMerged, Discarded, DiscardRequest, MergeRequest
from replica.errors import ReplicaError, invalid, refused
from replica.facts.branches import holding
from replica.facts.branches.holding import Held
from replica.facts.branches.layer import Layer
from replica.facts.branches.reading import BranchReading
from replica.facts.reading import Reading
from replica.facts.writing.writer import Writer, only_the_agent
from replica.memory.links import OF_VALUES, among
from replica.memory.materialize import distinct
from replica.memory.records import MERGED, Claim, Conflict, Record, agent_of, id_of
from replica.memory.values import Json, ref_from_text
from replica.store import ops
from replica.store.bodies import ClaimAdded, DecisionAdded, to_entry
from replica.times import to_us

_MERGED = "merged into the namespace"


def _holding(writer: Writer, request: MergeRequest | DiscardRequest) -> tuple[BranchReading, Held]:
    writer.catch_up()
    if isinstance(reading := writer.reading(), BranchReading):
        found = holding.held(writer.tx, reading, request.namespace)
        if found.ids:
            return reading, found
    raise ReplicaError(
        "not_found", f"no branch {request.branch!r} of {request.namespace!r} holds anything here"
    )


def discard(writer: Writer, request: DiscardRequest) -> Discarded:
    _, found = _holding(writer, request)
    plan = plans.check(request.plan, found.ids)
    for op_id in () if request.dry_run else found.ids:
        writer.withdraw(request.namespace, op_id, request.reason, request.provenance)
    return Discarded(len(found.claims), len(holding.still_live(writer.tx, found)), plan)


def merge(writer: Writer, request: MergeRequest) -> BranchMerged:
    reading, found = _holding(writer, request)
    if request.only:
        found = _only(reading, found, request)
    live = {claim.claim_id for claim in reading.rows.added()}
    going, lost = (
        [c for c in found.claims if c.claim_id in live],
        holding.still_live(writer.tx, found),
    )
    plan = plans.check(request.plan, (found.ids, [claim.claim_id for claim in lost]))
    if request.dry_run:
        taken: list[Record] = [*going, *(retraction for retraction, _ in found.withdrawals)]
        part = Layer(
            request.branch, {reading.layer.seqs[id_of(r)]: r for r in taken}, writer.tx.control
        )
        after = BranchReading(writer.tx, part)
        return BranchMerged(tuple(going), tuple(lost), _conflicts(after, going, lost), plan)
    copies = _restate(writer.outside(), reading, request, found, going, lost)
    by = only_the_agent(request.provenance)
    for op_id in found.ids:
        writer.withdraw(request.namespace, op_id, _MERGED, by, copies.get(op_id))
    writer.outside().catch_up()
    now = Reading(writer.tx)
    added = [*filter(None, (now.claim(to_text(copies[claim.claim_id])) for claim in going))]
    return BranchMerged(tuple(added), tuple(lost), _conflicts(now, added, lost), plan)


def _replacements(reading: BranchReading, claim_id: str | None) -> list[str]:
    """It, and what took its place in the branch or by an earlier merge, the latest last."""
    found = [claim_id] if claim_id else []
    for one in found:
        said = (
            r for r in reading.layer.mentioning.get(from_text(one), ()) if r.target_claim_id == one
        )
        found += {
            r.supersedes_claim_id: None
            for r in said
            if r.supersedes_claim_id and r.supersedes_claim_id not in found
        }
    return found


def _only(reading: BranchReading, found: Held, request: MergeRequest) -> Held:
    ids = {to_text(reading.rows.find_id(text, "only", Claim)) for text in request.only or ()}
    own = {claim.claim_id for claim in found.claims}
    if unknown := ids - own - {target.claim_id for _, target in found.withdrawals}:
        raise invalid(f"`only`: the branch neither holds nor withdraws the claim {min(unknown)}")
    claims = [claim for claim in found.claims if claim.claim_id in ids]
    for claim in claims:
        if left := own.intersection(claim.derived_from) - ids:
            raise refused(
                f"{claim.claim_id} rests on {min(left)}, which is in the branch; take that too"
            )
    withdrawals = [
        (said, target)
        for said, target in found.withdrawals
        if target.claim_id in ids
        or not ids.isdisjoint(_replacements(reading, said.supersedes_claim_id))
    ]
    return Held(claims, withdrawals, [])


def _restate(
    outside: Writer,
    reading: BranchReading,
    request: MergeRequest,
    found: Held,
    going: Sequence[Claim],
    lost: Sequence[Claim],
) -> dict[str, bytes]:
    """Returns the id of each claim's copy."""
    namespace, by = request.namespace, only_the_agent(request.provenance)
    copies, own = dict[str, bytes](), {claim.claim_id: claim for claim in going}

    def origin(record: Record, agent: Json) -> dict[str, Json]:
        place = {"branch": request.branch, "op_id": id_of(record), "author": record.author}
        return {**by, MERGED: {**place, "agent": agent}}

    def copy_of(claim_id: str) -> bytes:
        """An input may have been merged earlier, or said again. Else it stays unknown."""
        if (claim := reading.layer.claims.get(claim_id)) and claim_id not in own:
            same = (other.claim_id for other in reading.equals(claim))
            claim_id = next(
                (i for i in same if i in copies or i not in reading.layer.seqs), claim_id
            )
        return copies.get(claim_id) or from_text(claim_id)

    order = TopologicalSorter(
        {i: [below for below in own[i].derived_from if below in own] for i in own}
    )
    for claim in map(own.__getitem__, order.static_order()):
        (stored,) = ops.by_id(outside.tx.db, [from_text(claim.claim_id)])
        body = to_entry(stored.seq, stored.signed.op.op_id, stored.signed.op.content).body
        assert isinstance(body, ClaimAdded)
        # It keeps the time at which it was observed, as far as this host's clock allows.
        timestamp = min(to_us(claim.timestamp), outside.tx.now_us)
        provenance = {**claim.provenance, **origin(claim, agent_of(claim))}
        inputs = tuple(map(copy_of, claim.derived_from))
        restated = replace(body, timestamp=timestamp, provenance=provenance, derived_from=inputs)
        copies[claim.claim_id] = outside.restate(namespace, restated)
    reasons = {target.claim_id: said for said, target in found.withdrawals}
    for target in lost:
        said = reasons[target.claim_id]
        later = _replacements(reading, said.supersedes_claim_id)
        favoured = next(
            (
                copies.get(i) or from_text(i)
                for i in reversed(later)
                if i in copies or i not in reading.layer.seqs
            ),
            None,
        )
        provenance = {**only_the_agent(said.provenance), **origin(said, agent_of(said))}
        outside.withdraw(namespace, target.claim_id, said.reason, provenance, favoured)
    for decision in found.decisions:
        payload = {**decision.payload, **origin(decision, decision.payload.get("agent"))}
        if (chosen := payload.get("selected_claim_id")) in [*copies]:
            payload["selected_claim_id"] = to_text(copies[str(chosen)])
        outside.restate(namespace, DecisionAdded(decision.scope, payload))
    return copies


def _conflicts(
    reading: Reading, added: Sequence[Claim], lost: Sequence[Claim]
) -> tuple[Conflict, ...]:
    """Those of the keys that changed, and of those that a link among them joins or parts."""
    keys = {claim.key for claim in (*added, *lost)}
    for claim, link in among((*added, *lost)):
        namespace, ends = claim.key.namespace, [*filter(None, (link.a, link.b))]
        if link.kind in OF_VALUES:
            keys.update(side.key for side in reading.saying(map(ref_from_text, ends)))
        elif link.kind != "pinned":
            column = "subject" if link.kind == "same_subject" else "predicate"
            keys.update(reading.rows.keys_named(namespace, column, ends))
    states = (reading.state(key) for key in sorted(keys))
    return distinct(
        conflict for state in states for conflict in (*state.conflicts, *state.disputes)
    )
