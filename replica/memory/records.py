"""The paper's four kinds of record, and the conflict set."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from itertools import repeat
from typing import Literal

from msgspec import Struct

from replica.memory.values import Json, canonical

Quality = Literal["verified", "primary", "secondary", "unverified", "none"]
QUALITIES: tuple[Quality, ...] = ("verified", "primary", "secondary", "unverified", "none")
"""Best first."""
MERGED = "replica:merged"
"""In the provenance of what a merge restates: its `branch`, `op_id`, `author` and `agent`."""


class Key(Struct, frozen=True, order=True):
    """What a claim is about."""

    namespace: str
    subject: str
    predicate: str


class Claim(Struct, frozen=True):
    """One assertion. `author` is proven by the signature; `provenance` is the writer's word."""

    claim_id: str
    claim_ref: str
    key: Key
    value: Json
    confidence: float
    timestamp: datetime
    evidence_ids: tuple[str, ...]
    provenance: dict[str, Json]
    author: str
    valid_from: datetime | None = None
    valid_until: datetime | None = None
    context: dict[str, str] = {}
    derived_from: tuple[str, ...] = ()


class Evidence(Struct, frozen=True):
    """A pointer to something that supports claims. `metadata["quality"]` ranks them."""

    evidence_id: str
    namespace: str
    pointer: str
    metadata: dict[str, Json]
    author: str
    time: datetime


class Retraction(Struct, frozen=True):
    """Deactivates one claim by id, or every claim of a value by ref, in its own namespace."""

    op_id: str
    namespace: str
    reason: str
    author: str
    time: datetime
    target_claim_id: str | None = None
    target_claim_ref: str | None = None
    supersedes_claim_id: str | None = None
    supersedes_claim_ref: str | None = None
    provenance: dict[str, Json] = {}


class Decision(Struct, frozen=True):
    """What a planner chose. It changes no claim."""

    decision_id: str
    namespace: str
    scope: str
    payload: dict[str, Json]
    author: str
    time: datetime


Record = Claim | Evidence | Retraction | Decision


class Conflict(Struct, frozen=True):
    """The rival claims of a key or, with `link_id`, of two values that a link sets in dispute.

    `support` says, for each of `distinct_values`, how many pairs of member and agent assert it.
    It decides nothing, since an agent's name is its writer's own word.
    """

    conflict_id: str
    key: Key
    candidates: tuple[Claim, ...]
    distinct_values: tuple[Json, ...]
    reason: str
    link_id: str | None = None
    support: tuple[int, ...] = ()


Why = Literal["disputed", "retracted", "expired", "purged", "unknown"]


class Cause(Struct, frozen=True, order=True):
    claim_id: str
    why: Why


class Stale(Struct, frozen=True):
    """A conclusion, and the claims under it, at any depth, that no longer stand."""

    claim_id: str
    because: tuple[Cause, ...]
    key: Key
    value: Json


def id_of(record: Record) -> str:
    if isinstance(record, Claim):
        return record.claim_id
    if isinstance(record, Retraction):
        return record.op_id
    return record.evidence_id if isinstance(record, Evidence) else record.decision_id


def namespace_of(record: Record) -> str:
    return record.key.namespace if isinstance(record, Claim) else record.namespace


def origin_of(claim: Claim) -> dict[str, Json]:
    """Empty unless a merge restated it."""
    origin = claim.provenance.get(MERGED)
    return origin if isinstance(origin, dict) else {}


def agent_of(said: Claim | Retraction) -> str | None:
    agent = said.provenance.get("agent")
    return agent if isinstance(agent, str) else None


def may_ask_to_erase(
    claim: Claim, namespace: str, author: str, provenance: dict[str, Json]
) -> bool:
    """Its member may. A request that names an agent, as a token's does, reaches only its claims."""
    is_its_agent = provenance.get("agent") in (None, agent_of(claim))
    return (claim.key.namespace, claim.author) == (namespace, author) and is_its_agent


def sides(conflict: Conflict) -> list[tuple[Claim, int]]:
    """For each of its values, the newest claim that spells it so, and its support."""
    values = [canonical(value) for value in conflict.distinct_values]
    saying = defaultdict[str, list[Claim]](list)
    for claim in conflict.candidates:
        saying[canonical(claim.value)].append(claim)
    found = [saying[value][-1] for value in values]
    if conflict.link_id and values[0] == values[1]:  # one value, of two keys or in two contexts
        refs = {claim.claim_ref: claim for claim in saying[values[0]]}
        found = [*refs.values()][:2]
    return [*zip(found, conflict.support or repeat(1), strict=False)]


def support_of(claims: Iterable[Claim]) -> int:
    """A merged claim speaks for its first writer, so merges on two hosts count once."""

    def voice(claim: Claim) -> tuple[str, str]:
        origin = origin_of(claim) or {"author": claim.author, "agent": agent_of(claim)}
        return str(origin.get("author")), str(origin.get("agent"))

    return len({*map(voice, claims)})


def is_valid_at(claim: Claim, instant: datetime) -> bool:
    """An interval includes its start and excludes its end."""
    return (claim.valid_from is None or claim.valid_from <= instant) and (
        claim.valid_until is None or instant < claim.valid_until
    )


def overlap(left: Claim, right: Claim) -> bool:
    """Whether there is an instant at which both are valid."""
    starts = [claim.valid_from for claim in (left, right) if claim.valid_from]
    ends = [claim.valid_until for claim in (left, right) if claim.valid_until]
    return not (starts and ends) or max(starts) < min(ends)


def quality_of(evidence: Evidence) -> Quality:
    stated = evidence.metadata.get("quality")
    return next((quality for quality in QUALITIES if quality == stated), "none")
