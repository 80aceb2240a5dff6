"""What a writer is told of its claim or link, once that is admitted."""

from typing import Literal, TypeVar

from msgspec.structs import replace

from crypto.ids import to_text
from replica.api import writes as api
from replica.facts import near
from replica.facts.branches.reading import BranchReading
from replica.facts.indexing import value_hash
from replica.facts.reading import Reading
from replica.facts.rows import ACTIVE, EXPIRED, JOIN_OPS, QUALIFIED, RETRACTED
from replica.memory import links
from replica.memory.links import OVERRULED
from replica.memory.materialize import ONLY_THE_TYPE
from replica.memory.records import Claim, Key
from replica.memory.values import ref_to_text, twin
from replica.store.database import scalar
from replica.times import to_rfc_3339

A = TypeVar("A")


def key_of(request: api.ClaimRequest) -> Key:
    return Key(request.namespace, request.subject, request.predicate)


def claimed(reading: Reading, request: api.ClaimRequest, op_id: bytes) -> api.Claimed:
    tables = f"claims {JOIN_OPS} JOIN keys ON keys.id = key"
    query = f"SELECT state, disputed FROM {tables} WHERE op.id = ?"
    state, disputed = (
        _in_a_branch(reading, op_id)
        if isinstance(reading, BranchReading)
        else reading.db.execute(query, (op_id,)).fetchone()
    )
    rule, claim_id = reading.registry[request.predicate], to_text(op_id)
    warnings = [rule.complaint(request.value), rule.problem, _as_a_link(request)]
    if disputed and _has_twin(reading, request):
        warnings.append(f"it conflicts with a value from which {ONLY_THE_TYPE}")
    is_plain = not (
        request.context or request.derived_from or reading.has_disputes(request.namespace)
    )
    if not is_plain and (claim := reading.claim(claim_id)):
        disputed = bool(
            reading.disputes_of_value(claim)
            or (reading.conflict(claim) if claim.context else disputed)
        )
        for stale in reading.stale([claim]):
            causes = ", ".join(f"{cause.claim_id} is {cause.why}" for cause in stale.because[:3])
            warnings.append(f"it is stale already: {causes}")
    status: Literal["active", "conflict", "suppressed"] = "conflict" if disputed else "active"
    if state == RETRACTED:
        status = "suppressed"
        warnings.append("the claim is stored, but a retraction keeps it out of every view")
    elif state == EXPIRED:
        status = "suppressed"
        warnings.append("the claim is stored, but it has expired, so no current view shows it")
    elif request.valid_from and request.valid_from > reading.valid_at:
        start = to_rfc_3339(request.valid_from)
        warnings.append(f"the claim is not valid yet, so no current view shows it before {start}")
    ref = rule.shown_ref(rule.refs(key_of(request), request.value, request.context))
    said = tuple(filter(None, warnings))
    return api.Claimed(claim_id, ref_to_text(ref), status, said, expired=state == EXPIRED)


def _in_a_branch(reading: BranchReading, op_id: bytes) -> tuple[int, bool]:
    claim = reading.layer.claims[to_text(op_id)]
    if reading.is_retracted(claim):
        return RETRACTED, False
    if claim.valid_until and claim.valid_until <= reading.valid_at:
        return EXPIRED, False
    return ACTIVE, bool(reading.state(claim.key).conflicts)


def _as_a_link(request: api.ClaimRequest) -> str | None:
    try:
        links.read("", request.predicate, request.value)
    except ValueError as error:
        return f"it is stored, but links nothing: {error}"
    return None


def _has_twin(reading: Reading, request: api.ClaimRequest) -> bool:
    rule, other = reading.registry[request.predicate], twin(request.value)
    if other is request.value or rule.groups([request.value, other]) == [0, 0]:
        return False
    query = f"SELECT 1 FROM claims WHERE key = ? AND state IN ({ACTIVE}, {QUALIFIED}) AND value = ?"
    return any(
        scalar(reading.db, query, (key_id, value_hash(rule, other, rule.refs(key, other)[None])))
        for key, key_id in reading.keys(key_of(request)).items()
    )


def linked(reading: Reading, request: api.AddLinkRequest, op_id: bytes) -> api.Linked:
    claim = reading.claim(claim_id := to_text(op_id))
    why = reading.spellings(request.namespace).skipped.get(claim_id)
    if request.kind == "same_value" and (first := reading.rows.find(request.a, "a", Claim)):
        why = None if reading.sameness([first]).of(first) else OVERRULED
    if claim and reading.is_retracted(claim):
        why = "the link has no effect, because it was retracted for good"
    return api.Linked(claim_id, (why,) if why else ())


def with_near(reading: Reading, request: object, answer: A) -> A:
    """Apart from the rest, which is stored for repeats: those must hold no other claim's value."""
    if isinstance(request, api.BatchRequest) and isinstance(answer, api.BatchWritten):
        pairs = zip(request.writes, answer.results, strict=True)
        return replace(answer, results=tuple(with_near(reading, *pair) for pair in pairs))
    if (
        isinstance(request, api.ClaimRequest)
        and isinstance(answer, api.Claimed | api.BatchResult)
        and (others := near.of_key(reading, key_of(request), request.context))
    ):
        names = ", ".join(f"{n.key.subject!r} / {n.key.predicate!r}" for n in others)
        warning = (
            f"nearly the same key has claims too: {names}; if it is the same, link the spellings"
        )
        return replace(answer, near=others, warnings=(*answer.warnings, warning))
    return answer
