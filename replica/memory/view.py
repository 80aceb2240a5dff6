"""Projections: what a reader is shown. A conflict is surfaced whether or not it is resolved."""

import copy
import logging
from collections.abc import Iterable, Sequence
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from replica.memory.materialize import KeyState, MemoryState, conflict_set, distinct
from replica.memory.ranking import Rank, rank_claims
from replica.memory.records import Claim, Conflict, Key, Stale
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
    depends_on: tuple[str, ...] = ()
    disputes: tuple[str, ...] = ()
    """The ids of the conflicts that `contradicts` links make of its values."""
    stale: tuple[Stale, ...] = ()


class Projection(Struct, frozen=True):
    """In both lists of conflicts, those that links make come after the keys' own."""

    selected: tuple[Claim, ...]
    unresolved: tuple[Conflict, ...]
    surfaced_conflicts: tuple[Conflict, ...]
    explanations: tuple[Explanation, ...]


def own_conflicts(projection: Projection) -> dict[Key, Conflict]:
    """Each key's rival values or, if it is unresolved for another reason, all its values."""
    found = (*projection.unresolved, *projection.surfaced_conflicts)
    return {conflict.key: conflict for conflict in found if conflict.link_id is None}


def disputes_of(explanation: Explanation, projection: Projection) -> tuple[Conflict, ...]:
    wanted = set(explanation.disputes)
    found = projection.surfaced_conflicts if wanted else ()
    return tuple(conflict for conflict in found if conflict.conflict_id in wanted)


def joined(page: Sequence[Projection]) -> Projection:
    def in_order(conflicts: Iterable[Conflict]) -> tuple[Conflict, ...]:
        return tuple(sorted(distinct(conflicts), key=lambda conflict: conflict.link_id is not None))

    return Projection(
        tuple(claim for p in page for claim in p.selected),
        in_order(conflict for p in page for conflict in p.unresolved),
        in_order(conflict for p in page for conflict in p.surfaced_conflicts),
        tuple(explanation for p in page for explanation in p.explanations),
    )


def build_view(state: MemoryState, resolver: Resolver, prefer: Sequence[str] = ()) -> Projection:
    selected: list[Claim] = []
    unresolved: list[Conflict] = []
    explanations: list[Explanation] = []
    for key, key_state in state.keys.items():
        explanation = _explain(state, key, key_state, resolver, prefer)
        explanations.append(explanation)
        selected.extend(chosen(explanation, key_state.claims))
        conflict = key_state.conflict
        if conflict and len(conflict.candidates) == len(key_state.claims):
            if explanation.status == "unresolved":
                unresolved.append(conflict)
        elif key_state.problem or key_state.depends_on:
            unresolved.append(
                conflict_set(key, key_state.claims, key_state.groups, explanation.reason)
            )
    disputes = state.disputes
    return Projection(
        tuple(selected), (*unresolved, *disputes), state.conflicts + disputes, tuple(explanations)
    )


def chosen(explanation: Explanation, claims: Iterable[Claim]) -> list[Claim]:
    ids = set(explanation.selected)
    return [claim for claim in claims if claim.claim_id in ids]


def _explain(
    state: MemoryState, key: Key, key_state: KeyState, resolver: Resolver, prefer: Sequence[str]
) -> Explanation:
    if key_state.problem or key_state.disputes or key_state.depends_on:
        return _unresolved(state, key, key_state, prefer)
    if len(key_state.claims) == 1:
        reason = key_state.remark or "it has one active claim"
        return Explanation(key, "agreed", reason, (key_state.claims[0].claim_id,))
    ranking = rank_claims(state, key_state, prefer)
    if key_state.conflict:
        return consult(resolver, key_state.conflict, ranking)
    best = _best_of_each_value(ranking)
    reason = f"its {len(ranking)} active claims agree" if len(best) == 1 else "it takes many values"
    return Explanation(key, "agreed", key_state.remark or reason, best)


def _best_of_each_value(ranking: Sequence[Rank]) -> tuple[str, ...]:
    return tuple(sorted({rank.value_index: rank.claim_id for rank in reversed(ranking)}.values()))


def _unresolved(
    state: MemoryState, key: Key, key_state: KeyState, prefer: Sequence[str]
) -> Explanation:
    """What no resolver is asked about."""
    selected: tuple[str, ...] = ()
    if key_state.problem:
        reason = f"its contract can't be applied: {key_state.problem}"
    elif key_state.disputes:
        reason = "a value is linked as contradicting another, and one of them must be withdrawn"
        if key_state.takes_many:
            disputed = {claim.claim_id for d in key_state.disputes for claim in d.candidates}
            ranking = rank_claims(state, key_state, prefer)
            doubted = {rank.value_index for rank in ranking if rank.claim_id in disputed}
            selected = _best_of_each_value([r for r in ranking if r.value_index not in doubted])
    else:
        reason = f"its value depends on {' and '.join(key_state.depends_on)}; read it in a context"
    ids = tuple(dispute.conflict_id for dispute in key_state.disputes)
    return Explanation(key, "unresolved", reason, selected, None, (), key_state.depends_on, ids)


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
    conflicts, settled = own_conflicts(projection), set[str]()
    selected = list(projection.selected)
    explanations = []
    for explanation in projection.explanations:
        if explanation.ranking and not explanation.selected:
            conflict = conflicts[explanation.key]
            explanation = replace(
                consult(resolver, conflict, explanation.ranking), stale=explanation.stale
            )
            if explanation.selected:
                selected.extend(chosen(explanation, conflict.candidates))
                settled.add(conflict.conflict_id)
        explanations.append(explanation)
    places = {i: place for place, e in enumerate(explanations) for i in e.selected}
    return Projection(
        tuple(sorted(selected, key=lambda claim: (places[claim.claim_id], claim.claim_id))),
        tuple(c for c in projection.unresolved if c.conflict_id not in settled),
        projection.surfaced_conflicts,
        tuple(explanations),
    )
