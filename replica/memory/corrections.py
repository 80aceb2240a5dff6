"""What a correction retracts: its rivals, and its writer's own older claims that add nothing."""

from collections.abc import Sequence
from typing import NamedTuple

from replica.memory import contexts
from replica.memory.contracts import Rule
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, overlap

KEPT_REPEATS = 16
"""A writer's newest claims of one value that stay, so that a heartbeat stays bounded."""


class Others(NamedTuple):
    """The other claims of a correction's key, each list in id order."""

    rivals: list[Claim]
    """In its own context or a narrower one. These go."""
    wider: list[Claim]
    """Rivals that also hold outside its context, and so stay."""
    equal: list[Claim]
    repeats: list[Claim]
    """Its writer's older equal claims. One goes if it `adds_nothing`."""


def others(new: Claim, claims: Sequence[Claim], rule: Rule) -> Others:
    ordered = sorted(claims, key=lambda claim: claim.claim_id)
    groups = rule.groups([new.value, *(claim.value for claim in ordered)])[1:]
    found = Others([], [], [], [])
    for claim, differs in zip(ordered, groups, strict=True):
        is_within = contexts.is_within(claim.context, new.context)
        if not differs:
            if is_within and overlap(claim, new):
                found.equal.append(claim)
        elif overlap(claim, new) and contexts.overlap(claim.context, new.context):
            (found.rivals if is_within else found.wider).append(claim)
    same = (claim for claim, differs in zip(ordered, groups, strict=True) if not differs)
    own = [c for c in same if (_writer(c), c.context) == (_writer(new), new.context)]
    return found._replace(repeats=own[: 1 - KEPT_REPEATS])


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
