"""Projections: what a reader is shown. A conflict is surfaced whether or not it is resolved."""

import copy
import logging
from collections.abc import Iterable, Sequence
from typing import Literal

from msgspec import Struct

from replica.memory.materialize import KeyState, MemoryState, conflict_set
from replica.memory.ranking import Rank, rank_claims
from replica.memory.records import Claim, Conflict, Key
from replica.memory.resolvers import BuiltIn, Resolution, Resolver

log = logging.getLogger(__name__)

FactStatus = Literal["agreed", "resolved", "unresolved", "absent"]


class Explanation(Struct, frozen=True):
    """Why a key shows what it does. `resolver` and `ranking` are set where one was asked."""

    key: Key
    status: FactStatus
    reason: str
    selected: tuple[str, ...] = ()
    resolver: str | None = None
    ranking: tuple[Rank, ...] = ()


class Projection(Struct, frozen=True):
    selected: tuple[Claim, ...]
    unresolved: tuple[Conflict, ...]
    surfaced_conflicts: tuple[Conflict, ...]
    explanations: tuple[Explanation, ...]


def build_view(state: MemoryState, resolver: Resolver, prefer: Sequence[str] = ()) -> Projection:
    selected: list[Claim] = []
    unresolved: list[Conflict] = []
    explanations: list[Explanation] = []
    for key, key_state in state.keys.items():
        explanation = _explain(state, key, key_state, resolver, prefer)
        explanations.append(explanation)
        selected.extend(chosen(explanation, key_state.claims))
        if explanation.status == "unresolved":
            unresolved.append(
                key_state.conflict
                or conflict_set(key_state.claims, key_state.groups, explanation.reason)
            )
    return Projection(tuple(selected), tuple(unresolved), state.conflicts, tuple(explanations))


def chosen(explanation: Explanation, claims: Iterable[Claim]) -> list[Claim]:
    ids = set(explanation.selected)
    return [claim for claim in claims if claim.claim_id in ids]


def _explain(
    state: MemoryState, key: Key, key_state: KeyState, resolver: Resolver, prefer: Sequence[str]
) -> Explanation:
    if key_state.problem:
        return Explanation(key, "unresolved", f"its contract can't be applied: {key_state.problem}")
    if len(key_state.claims) == 1:
        return Explanation(
            key, "agreed", "it has one active claim", (key_state.claims[0].claim_id,)
        )
    ranking = rank_claims(state, key_state, prefer)
    if key_state.conflict:
        return consult(resolver, key_state.conflict, ranking)
    best: dict[int, str] = {}
    for rank in ranking:
        best.setdefault(rank.value_index, rank.claim_id)
    reason = f"its {len(ranking)} active claims agree" if len(best) == 1 else "it takes many values"
    return Explanation(key, "agreed", reason, tuple(sorted(best.values())))


def consult(resolver: Resolver, conflict: Conflict, ranking: tuple[Rank, ...]) -> Explanation:
    """Ask a resolver, and fail closed: anything but a candidate leaves the conflict unresolved."""
    resolution = (
        resolver.resolve(conflict, ranking)
        if isinstance(resolver, BuiltIn)
        else _consult_foreign(resolver, conflict, ranking)
    )
    if resolution.claim_id is None:
        return Explanation(
            conflict.key, "unresolved", resolution.reason, (), resolver.name, ranking
        )
    selected = (resolution.claim_id,)
    return Explanation(
        conflict.key, "resolved", resolution.reason, selected, resolver.name, ranking
    )


def _consult_foreign(resolver: Resolver, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
    try:
        resolution: object = resolver.resolve(copy.deepcopy(conflict), ranking)
    except Exception as error:
        log.warning("the resolver %r failed", resolver.name, exc_info=True)
        return Resolution(None, f"the resolver raised {type(error).__name__}")
    if isinstance(resolution, Resolution) and resolution.claim_id in (
        None,
        *(rank.claim_id for rank in ranking),
    ):
        return resolution
    log.warning("the resolver %r named no candidate of %s", resolver.name, conflict.conflict_id)
    return Resolution(None, "the resolver's answer is not one of the candidates")


def resolve_again(projection: Projection, resolver: Resolver) -> Projection:
    """Put the open conflicts of a `strict` projection to a resolver that lives elsewhere."""
    open_conflicts = {conflict.key: conflict for conflict in projection.unresolved}
    selected = list(projection.selected)
    explanations = []
    for explanation in projection.explanations:
        if explanation.ranking and (conflict := open_conflicts.get(explanation.key)):
            explanation = consult(resolver, conflict, explanation.ranking)
            if explanation.selected:
                selected.extend(chosen(explanation, open_conflicts.pop(conflict.key).candidates))
        explanations.append(explanation)
    return Projection(
        tuple(sorted(selected, key=lambda claim: (claim.key, claim.claim_id))),
        tuple(open_conflicts.values()),
        projection.surfaced_conflicts,
        tuple(explanations),
    )
