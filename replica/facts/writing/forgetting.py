"""`forget`: retracts the live claims that fit some selectors, each by its id. It bans nothing.

They are chosen on a reader, since that may take a pass over a namespace, and go in one transaction.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from msgspec import UNSET

from crypto.ids import from_text
from replica import credentials
from replica.api import plans
from replica.api.reads import ClaimQuery
from replica.api.writes import ForgetRequest, Forgotten
from replica.errors import invalid, refused
from replica.facts import history
from replica.facts.branches.reading import BranchReading, reading_in
from replica.facts.reading import Reading
from replica.facts.reads import apply_clock
from replica.facts.rows import ACTIVE, ANY_KEY, FEW_CLAIMS, JOIN_OPS, SELECT_RECORDS
from replica.facts.writing.writer import Writer
from replica.limits import MAX_BATCH_WRITES
from replica.memory import contexts
from replica.memory.records import Claim, agent_of, may_ask_to_erase
from replica.node.node import Node
from replica.store import ops
from replica.store.bodies import ASKS_FOR_ERASURE
from replica.store.database import select_in
from replica.store.transaction import Snapshot

_EXAMPLES = 10


class Chosen(NamedTuple):
    ids: list[str]
    more: bool
    examples: list[Claim]
    reach: int
    """When the last of them was received."""
    own: set[str]
    """Those whose erasure is asked for."""


async def choose(node: Node, request: ForgetRequest) -> Chosen:
    await apply_clock(node)
    is_narrow = request.subject or request.claim_id
    author = node.trust.label(node.signer.member.public) or ""
    return await node.store.read(_choose, request, author, reader="api" if is_narrow else "bulk")


def preview(request: ForgetRequest, chosen: Chosen) -> Forgotten:
    plan = plans.check(request.plan, chosen.ids, chosen.reach)
    warnings = _about_erasure(request, chosen)
    return Forgotten(tuple(chosen.ids), chosen.more, tuple(chosen.examples), plan, warnings)


def forget(writer: Writer, request: ForgetRequest, chosen: Chosen) -> Forgotten:
    plans.check(request.plan, chosen.ids, chosen.reach)
    writer.catch_up()
    query = f"SELECT op.id FROM claims {JOIN_OPS} WHERE op.id IN (?) AND {_states(request)}"
    live = {op_id for (op_id,) in select_in(writer.tx.db, query, map(from_text, chosen.ids))}
    if isinstance(reading := writer.reading(), BranchReading):
        live.update(from_text(i) for i in reading.layer.claims)
        kept = (
            i
            for i in chosen.ids
            if (request.namespace, i) in reading.layer.withdrawn and i not in chosen.own
        )
        live.difference_update(map(from_text, kept))
    going = tuple(claim_id for claim_id in chosen.ids if from_text(claim_id) in live)
    reason = credentials.masked(request.reason) if request.erase else request.reason
    for claim_id in going:
        is_asking = claim_id in chosen.own
        writer.withdraw(request.namespace, claim_id, reason, request.provenance, erase=is_asking)
    return Forgotten(going, chosen.more, warnings=_about_erasure(request, chosen))


def _states(request: ForgetRequest) -> str:
    """A claim that was retracted is still stored, and so can be erased."""
    return "1" if request.erase else f"state >= {ACTIVE}"


def _about_erasure(request: ForgetRequest, chosen: Chosen) -> tuple[str, ...]:
    if request.erase and (others := len(chosen.ids) - len(chosen.own)):
        return (
            f"{others:,} of them were written by another member or agent, or outside the branch, "
            "and are only withdrawn. "
            "An admin can `replica erase` those",
        )
    return ()


def _choose(snapshot: Snapshot, request: ForgetRequest, author: str) -> Chosen:
    def is_own(claim: Claim) -> bool:
        is_here = not request.branch or (
            isinstance(reading, BranchReading) and claim.claim_id in reading.layer.claims
        )
        return is_here and may_ask_to_erase(claim, request.namespace, author, request.provenance)

    found, reading = _fitting(snapshot, request), reading_in(snapshot, request.branch)
    if request.erase:
        asked = {
            r.target_claim_id
            for r in reading.rows.mentioning([ASKS_FOR_ERASURE]).values()
            if r.author == author
        }
        found = (
            (claim, at)
            for claim, at in found
            if (claim.claim_id not in asked if is_own(claim) else not reading.is_retracted(claim))
        )
    ids, examples, reach, own = list[str](), list[Claim](), 0, set[str]()
    for claim, received_us in islice(found, MAX_BATCH_WRITES):
        ids.append(claim.claim_id)
        if request.erase and is_own(claim):
            own.add(claim.claim_id)
        reach = max(reach, received_us)
        if len(examples) < _EXAMPLES:
            examples.append(claim)
    return Chosen(ids, next(found, None) is not None, examples, reach, own)


def _fitting(snapshot: Snapshot, request: ForgetRequest) -> Iterator[tuple[Claim, int]]:
    reading, reach = reading_in(snapshot, request.branch), plans.reach_of(request.plan)
    like = None
    if request.claim_id is not None:
        like = history.claim(snapshot, ClaimQuery(request.claim_id, request.branch))
        if like.key.namespace != request.namespace:
            raise invalid("`claim_id` is a claim in another namespace")
    for some in _candidates(reading, request, like):
        fitting = [claim for claim in some if _fits(reading, request, claim, like)]
        received = ops.received(snapshot.db, (from_text(claim.claim_id) for claim in fitting))
        timed = ((claim, received[from_text(claim.claim_id)]) for claim in fitting)
        yield from (pair for pair in timed if pair[1] <= reach)


def _candidates(
    reading: Reading, request: ForgetRequest, like: Claim | None
) -> Iterator[list[Claim]]:
    """Those of the right keys, under any linked spelling."""
    linked = reading.spellings(request.namespace)
    conditions: list[str] = [
        ANY_KEY if request.erase else "live = 1",
        "namespace = ?",
        _states(request),
    ]
    values: list[object] = [request.namespace]
    added = reading.rows.added()
    if request.erase and isinstance(reading, BranchReading):
        added = [*reading.layer.claims.values()]
    added = [claim for claim in added if claim.key.namespace == request.namespace]
    for column, groups in (("subject", linked.subjects), ("predicate", linked.predicates)):
        if name := getattr(request, column) or (like and getattr(like.key, column)):
            values += (names := groups.get(name, (name,)))
            conditions.append(f"{column} IN ({', '.join('?' * len(names))})")
            added = [claim for claim in added if getattr(claim.key, column) in names]
    if request.agent:  # which spares decoding the others
        conditions.append("instr(content, ?)")
        values.append(request.agent.encode())
    tables = f"keys INDEXED BY keys_in_order CROSS JOIN claims ON key = keys.id {JOIN_OPS}"
    rows = reading.db.execute(f"{SELECT_RECORDS} {tables} WHERE {' AND '.join(conditions)}", values)
    while some := rows.fetchmany(FEW_CLAIMS):
        found = reading.rows.records(some, Claim).values()
        yield [claim for claim in found if not reading.rows.is_withdrawn(claim)]
    yield added


def _fits(reading: Reading, request: ForgetRequest, claim: Claim, like: Claim | None) -> bool:
    if request.value is not UNSET:
        rule = reading.registry[claim.key.predicate]
        if rule.problem:
            raise refused(f"values of `{claim.key.predicate}` can't be compared: {rule.problem}")
        if rule.groups([request.value, claim.value]) != [0, 0]:
            return False
    if request.source is not None:
        cited = (e for e in reading.rows.evidence([claim]) if e.namespace == request.namespace)
        if not any(_is_within(evidence.pointer, request.source) for evidence in cited):
            return False
    return (
        contexts.is_within(claim.context, request.context)
        and request.agent in (None, agent_of(claim))
        and (like is None or claim.claim_ref == like.claim_ref)
    )


def _is_within(pointer: str, source: str) -> bool:
    """`src/a.py:3` is within `src/a.py` and `src`, but not within `src/a`."""
    rest = pointer.removeprefix(whole := source.rstrip("/") or source)
    return pointer.startswith(whole) and rest[:1] in ("", "/", ":", "#")
