"""The order of preference among one key's claims. Repeating a claim adds no weight."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from msgspec import Struct

from replica.memory.materialize import KeyState, MemoryState
from replica.memory.records import QUALITIES, Claim, Quality, quality_of
from replica.memory.unicode import nfc
from replica.times import to_us

CRITERIA = (
    "the reader prefers its author",
    "a retraction names it as the replacement",
    "it has better evidence",
    "it has higher confidence",
    "it was observed later",
    "more members assert its value",
    "it has the lowest claim id",
)
"""Why one claim ranks above another, for each position of `standing`."""


class Rank(Struct, frozen=True):
    """What speaks for one candidate."""

    claim_id: str
    value_index: int
    """Its value's position in the conflict's `distinct_values`."""
    preference: int
    """0 unless the reader prefers its member or agent. Higher is better."""
    superseding: bool
    quality: Quality
    confidence: float
    timestamp: datetime
    members: int
    """How many distinct members assert its value."""


def standing(rank: Rank) -> tuple[int, bool, int, float, int, int, str]:
    """Sorts the best first."""
    return (
        -rank.preference,
        not rank.superseding,
        QUALITIES.index(rank.quality),
        -rank.confidence,
        -to_us(rank.timestamp),
        -rank.members,
        rank.claim_id,
    )


def rank_claims(state: MemoryState, key_state: KeyState, prefer: Sequence[str]) -> tuple[Rank, ...]:
    authors: defaultdict[int, set[str]] = defaultdict(set)
    for claim, group in zip(key_state.claims, key_state.groups, strict=True):
        authors[group].add(claim.author)
    value_index = {group: index for index, group in enumerate(authors)}
    ranks = (
        Rank(
            claim.claim_id,
            value_index[group],
            _preference(claim, prefer),
            claim.claim_id in state.superseding,
            _best_quality(claim, state),
            claim.confidence,
            claim.timestamp,
            len(authors[group]),
        )
        for claim, group in zip(key_state.claims, key_state.groups, strict=True)
    )
    return tuple(sorted(ranks, key=standing))


def _preference(claim: Claim, prefer: Sequence[str]) -> int:
    agent = claim.provenance.get("agent")
    for position, name in enumerate(prefer):
        if name == claim.author or (isinstance(agent, str) and name == nfc(agent)):
            # Any writer can name any agent, so a proven author of that name comes first.
            place = 2 * (len(prefer) - position)
            return place if name == claim.author else place - 1
    return 0


def _best_quality(claim: Claim, state: MemoryState) -> Quality:
    cited = (state.evidence.get(evidence_id) for evidence_id in claim.evidence_ids)
    return min((quality_of(e) for e in cited if e), key=QUALITIES.index, default="none")
