"""Verdicts: someone has seen two claims together, and says how they stand.

`replaces` retracts, by id, every claim of `b`'s value, in other words too, since the judge was
shown them as one. It does nothing once `a`'s value has gone, or both would be lost. `contradicts`
and `same_value` are links. `neither` is worth no op.
"""

from crypto.ids import from_text
from replica.api.writes import AddLinkRequest, Judged, Ruling, Verdict, VerdictsRequest
from replica.errors import ReplicaError, invalid
from replica.facts.reading import Reading
from replica.facts.writing import answers
from replica.facts.writing.writer import Writer, located, only_the_agent
from replica.memory.links import KINDS
from replica.memory.records import Claim

_REASONS = {
    "replaces": "another claim replaces it",
    "contradicts": "judged to be rivals",
    "same_value": "judged to say the same",
}


def judge(writer: Writer, request: VerdictsRequest) -> Judged:
    results = []
    for position, verdict in enumerate(request.verdicts):
        try:
            results.append(_rule(writer, request, verdict))
        except ReplicaError as error:
            raise located(f"verdicts[{position}]", error) from None
    return Judged(tuple(results))


def _rule(writer: Writer, request: VerdictsRequest, verdict: Verdict) -> Ruling:
    writer.catch_up()
    reading, kind = writer.reading(), verdict.verdict
    a, b = (
        _find(reading, request.namespace, f, i) for f, i in (("a", verdict.a), ("b", verdict.b))
    )
    rule = reading.registry[a.key.predicate]
    if (a.key, a.context) == (b.key, b.context) and rule.groups([a.value, b.value]) == [0, 0]:
        raise invalid("`a` and `b` claim the same value of the same key")
    if kind == "neither":
        return Ruling(a.claim_id, b.claim_id, kind)
    reason = verdict.reason or _REASONS[kind]
    if kind == "replaces":
        return _replace(writer, reading, a, b, request, reason)
    link = AddLinkRequest(
        namespace=request.namespace,
        kind=kind,
        a=a.claim_id,
        b=b.claim_id,
        reason=reason,
        provenance=request.provenance,
    )
    op_id = writer.link(link).op_id
    writer.catch_up()
    made = answers.linked(writer.reading(), link, op_id)
    return Ruling(a.claim_id, b.claim_id, kind, (), made.claim_id, made.warnings)


def _find(reading: Reading, namespace: str, field: str, text: str) -> Claim:
    if (claim := reading.rows.find(text, field, Claim)) is None:
        raise ReplicaError("not_found", f"`{field}`: this replica holds no claim {text}")
    if claim.key.namespace != namespace:
        raise invalid(f"`{field}` is a claim in another namespace than {namespace!r}")
    if claim.key.predicate in KINDS:
        raise invalid(f"`{field}` is a link, and no fact; to undo it, retract it")
    return claim


def _replace(
    writer: Writer, reading: Reading, a: Claim, b: Claim, request: VerdictsRequest, reason: str
) -> Ruling:
    def saying(claim: Claim) -> list[Claim]:
        return reading.saying([reading.registry[claim.key.predicate].lasting_ref(claim)])

    if not (standing := saying(a)):
        warning = "`a` does not hold now, so nothing was retracted"
        return Ruling(a.claim_id, b.claim_id, "replaces", warnings=(warning,))
    twins = reading.twins(b)
    if any(twin in standing for twin in twins):  # it only chooses among wordings
        twins = []
    going = {c.claim_id: None for c in (*saying(b), *twins) if c.context == b.context}
    favoured, by = a if a in standing else standing[-1], only_the_agent(request.provenance)
    for claim_id in going:
        writer.withdraw(request.namespace, claim_id, reason, by, from_text(favoured.claim_id))
    warnings = () if going else ("`b` does not hold now, so nothing was retracted",)
    return Ruling(a.claim_id, b.claim_id, "replaces", tuple(going), warnings=warnings)
