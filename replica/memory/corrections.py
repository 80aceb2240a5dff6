"""What a correction retracts: its rivals, and its writer's own older claims that add nothing."""

from collections.abc import Sequence

from replica.memory.contracts import Rule
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, overlap

KEPT_REPEATS = 16
"""A writer's newest claims of one value that stay, so that a heartbeat stays bounded."""


def rivals_and_repeats(
    new: Claim, claims: Sequence[Claim], rule: Rule
) -> tuple[list[Claim], list[Claim]]:
    """Among a key's unretracted claims, in id order. A repeat goes if it `adds_nothing`."""
    ordered = sorted(claims, key=lambda claim: claim.claim_id)
    groups = rule.groups([new.value, *(claim.value for claim in ordered)])[1:]
    rivals = [c for c, group in zip(ordered, groups, strict=True) if group and overlap(c, new)]
    own = [
        c
        for c, group in zip(ordered, groups, strict=True)
        if not group and _writer(c) == _writer(new)
    ]
    return rivals, own[: 1 - KEPT_REPEATS]


def _writer(claim: Claim) -> object:
    return claim.author, claim.provenance.get("agent")


def adds_nothing(old: Claim, new: Claim, mentions: Mentions) -> bool:
    """Whether the value ranks as high, has the same evidence and holds as long without `old`."""
    return (
        old.confidence <= new.confidence
        and old.timestamp <= new.timestamp
        and set(old.evidence_ids) <= set(new.evidence_ids)
        and not mentions.favouring(old)
        and (
            new.valid_from is None
            or (old.valid_from is not None and new.valid_from <= old.valid_from)
        )
        and (
            new.valid_until is None
            or (old.valid_until is not None and old.valid_until <= new.valid_until)
        )
    )
