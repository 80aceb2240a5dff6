"""What a person can do to memory from the page. Each is a few ordinary writes, with a reason."""

from collections.abc import Iterable, Sequence

from msgspec.structs import astuple

from replica.api import fields
from replica.api.reads import Fact
from replica.api.writes import Claimed
from replica.client.asynchronous import AsyncClient
from replica.errors import ReplicaError, invalid, refused
from replica.memory import contexts
from replica.memory.records import Claim, Conflict
from replica.memory.values import Json, canonical

AGENT: dict[str, Json] = {"agent": "dashboard"}


class Act(fields.Request):
    """It is about `claim_id`. `text` is a value that was typed, to stand in for that claim's."""

    claim_id: str
    reason: fields.Reason
    conflict_id: str | None = None
    other_id: str | None = None
    text: str | None = None
    is_json: bool = False

    @property
    def value(self) -> Json:
        text = self.text or ""
        return fields.decode(text.encode(), object) if self.is_json else text


async def keep(client: AsyncClient, act: Act) -> Claimed:
    """One side of a conflict or of two suspects, or a typed value, wins over the rest."""
    kept, fact = await _active(client, act.claim_id)
    if act.other_id is not None:
        other, theirs = await _active(client, act.other_id)
        return await _claim_again(client, act, kept, _equals(other, theirs))
    conflict = _shown(fact, act.conflict_id)
    if conflict.link_id is not None:
        if act.text is not None:
            raise invalid("a dispute is between two keys; change each value on its own page")
        rivals = [claim for claim in conflict.candidates if claim.claim_ref != kept.claim_ref]
    else:
        value = canonical(kept.value if act.text is None else act.value)
        overlapping = (c for c in conflict.candidates if contexts.overlap(c.context, kept.context))
        rivals = [claim for claim in overlapping if canonical(claim.value) != value]
    return await _claim_again(client, act, kept, rivals)


async def renew(client: AsyncClient, act: Act) -> Claimed:
    """Say it again, or say something else, resting on what its inputs' keys hold now."""
    claim, fact = await _active(client, act.claim_id)
    inputs = [found for i in claim.derived_from if (found := await _successor(client, claim, i))]
    return await _claim_again(client, act, claim, _equals(claim, fact), inputs)


async def withdraw(client: AsyncClient, act: Act) -> object:
    """A value with its repeats, or a link. It can be claimed again."""
    claim, fact = await _active(client, act.claim_id)
    return await client.batch(_retractions(_equals(claim, fact), act.reason))


async def _active(client: AsyncClient, claim_id: str) -> tuple[Claim, Fact]:
    claim = await client.get_claim(claim_id)
    if claim not in (fact := await client.get(*astuple(claim.key))).claims:
        raise refused("that claim is no longer active; look at it again")
    return claim, fact


def _shown(fact: Fact, conflict_id: str | None) -> Conflict:
    """Every candidate but one is about to go, so the person must have seen them all."""
    for conflict in filter(None, (fact.conflict, *fact.disputes)):
        if conflict.conflict_id == conflict_id:
            return conflict
    raise refused("the conflict has changed since it was shown; look at it again")


def _equals(claim: Claim, fact: Fact) -> list[Claim]:
    return [other for other in fact.claims if other.claim_ref == claim.claim_ref]


async def _successor(client: AsyncClient, conclusion: Claim, input_id: str) -> str | None:
    """The input itself, the one value that took its place, or nothing."""
    try:
        old = await client.get_claim(input_id)
    except ReplicaError as error:
        if error.code != "not_found":
            raise
        return None
    fact = await client.get(*astuple(old.key), context=old.context)
    if fact.conflict or fact.disputes:
        raise refused(f"it rests on {old.key.subject} / {old.key.predicate}; settle that first")
    others = [claim for claim in fact.claims if claim.claim_ref != conclusion.claim_ref]
    same = [claim for claim in others if claim.claim_ref == old.claim_ref]
    later = [claim for claim in others if claim.claim_id > old.claim_id and len(fact.values) == 1]
    return next((claim.claim_id for claim in reversed(same or later)), None)


async def _claim_again(
    client: AsyncClient,
    act: Act,
    claim: Claim,
    rivals: Iterable[Claim],
    inputs: Sequence[str] | None = None,
) -> Claimed:
    """A new claim, so that two people who keep opposite sides make a conflict and not a blank.

    Not `correct`, which would also retract rivals that are not valid yet, and so were not shown.
    """
    is_same = act.text is None
    written = await client.claim(
        claim.key.namespace,
        claim.key.subject,
        claim.key.predicate,
        claim.value if is_same else act.value,
        provenance=AGENT,
        evidence_ids=claim.evidence_ids if is_same else (),
        valid_from=claim.valid_from,
        valid_until=claim.valid_until,
        context=claim.context,
        derived_from=(claim.derived_from if is_same else ()) if inputs is None else inputs,
    )
    if written.status != "suppressed":
        await client.batch(_retractions(rivals, act.reason, supersedes_claim_id=written.claim_id))
    return written


def _retractions(claims: Iterable[Claim], reason: str, **more: str) -> list[dict[str, Json]]:
    said = {"type": "retraction", "reason": reason, **more}
    return [{**said, "target_claim_id": claim.claim_id} for claim in claims]


ACTS = {"keep": keep, "renew": renew, "withdraw": withdraw}
