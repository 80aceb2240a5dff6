"""`keep`: someone was shown some claims, and says which holds.

It retracts those of the `rivals` that are still active and that say otherwise, each by its id. So
it never touches a claim that was not shown, as `correct` may, nor bans a value. It spares a rival
that the contract takes for the same value, or that holds only in other contexts.

The kept value is claimed again. Two people who keep opposite sides then leave a conflict, and not
a blank.
"""

from msgspec import UNSET
from msgspec.structs import astuple

from replica.api.writes import ClaimRequest, KeepRequest
from replica.errors import ReplicaError, invalid, refused
from replica.facts.reading import Reading
from replica.facts.writing.writer import StagedClaim, Writer, only_the_agent
from replica.memory import contexts
from replica.memory.records import Claim


def keep(writer: Writer, request: KeepRequest) -> StagedClaim:
    writer.catch_up()
    reading = writer.reading()
    kept = _find(reading, request.claim_id, "claim_id")
    if not reading.is_active(kept):
        raise ReplicaError("not_active", "that claim is no longer active; look at it again")
    new = _restated(reading, kept, request)
    going = {rival.claim_id: None for rival in _rivals(reading, kept, new, request)}
    if request.renew:
        going |= {same.claim_id: None for same in reading.repeats(kept)}
    if writer.is_banned(new):
        going = {}
    staged = writer.claim(new)
    by = only_the_agent(request.provenance)
    for claim_id in going:
        writer.withdraw(new.namespace, claim_id, request.reason, by, staged.op_id)
    return staged._replace(retracted=tuple(going))


def _find(reading: Reading, text: str, field: str) -> Claim:
    if (claim := reading.rows.find(text, field, Claim)) is None:
        raise ReplicaError("not_found", f"`{field}`: this replica holds no claim {text}")
    return claim


def _rivals(reading: Reading, kept: Claim, new: ClaimRequest, request: KeepRequest) -> list[Claim]:
    group, rule = reading.spellings(new.namespace).group, reading.registry[new.predicate]
    if rule.problem:
        raise refused(f"values of `{new.predicate}` can't be compared: {rule.problem}")
    disputed = {c.claim_id for d in reading.disputes([kept]) for c in d.candidates}
    found = []
    for rival in (_find(reading, text, "rivals") for text in request.rivals):
        if rival.key.namespace != new.namespace:
            raise invalid(f"`rivals`: {rival.claim_id} is a claim in another namespace")
        if group(rival.key) == group(kept.key):
            differs = rule.groups([new.value, rival.value]) != [0, 0]
            meets = contexts.overlap(rival.context, new.context) or rival.claim_id in disputed
            if not (differs and meets):
                continue
        elif request.value is not UNSET:
            raise invalid("these claims are of two keys; change each value under its own")
        if not reading.is_retracted(rival):
            found.append(rival)
    return found


def _restated(reading: Reading, kept: Claim, request: KeepRequest) -> ClaimRequest:
    """Another value has the same context and validity, but not the same grounds."""
    is_same = request.value is UNSET
    inputs = kept.derived_from if is_same else ()
    if request.renew:
        inputs = tuple(filter(None, (_successor(reading, kept, i) for i in kept.derived_from)))
    namespace, subject, predicate = astuple(kept.key)
    return ClaimRequest(
        namespace,
        subject,
        predicate,
        kept.value if is_same else request.value,
        provenance=request.provenance,
        evidence_ids=kept.evidence_ids if is_same else (),
        valid_from=kept.valid_from,
        valid_until=kept.valid_until,
        context=kept.context,
        derived_from=inputs,
    )


def _successor(reading: Reading, conclusion: Claim, input_id: str) -> str | None:
    """The input itself, the one value that took its place, or nothing."""
    old = reading.claim(input_id)
    if old is None or old.key.namespace != conclusion.key.namespace:
        return None
    held = [c for state in reading.state(old.key, old.context).keys.values() for c in state.claims]
    if any(map(reading.is_disputed, held)):
        raise refused(f"it rests on {old.key.subject} / {old.key.predicate}; settle that first")
    others = [claim for claim in held if claim.claim_ref != conclusion.claim_ref]
    same = [claim for claim in others if claim.claim_ref == old.claim_ref]
    is_one_value = not any(reading.registry[old.key.predicate].groups(c.value for c in held))
    later = [claim for claim in others if claim.claim_id > old.claim_id and is_one_value]
    return next((claim.claim_id for claim in reversed(same or later)), None)
