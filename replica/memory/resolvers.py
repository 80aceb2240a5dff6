"""Resolvers choose one of a conflict's candidates, or abstain. They can change nothing."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Protocol

from msgspec import Struct

from replica.memory.ranking import CRITERIA, Rank, standing
from replica.memory.records import Conflict, Decision

_CLOSE_CONFIDENCE = 0.05
_CLOSE_TIME = timedelta(seconds=300)


class Resolution(Struct, frozen=True):
    """A candidate's id, or None to abstain, and why."""

    claim_id: str | None
    reason: str


class Resolver(Protocol):
    """Anything with a `name` and this method can be passed as `resolver=`."""

    @property
    def name(self) -> str: ...

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        """`ranking` has an entry for each candidate, the best first."""


class BuiltIn:
    """Marks resolvers that are known not to touch their arguments, and so need no copy."""

    name: str


def _top_and_rival(ranking: Sequence[Rank]) -> tuple[Rank, Rank]:
    top = ranking[0]
    return top, next(rank for rank in ranking if rank.value_index != top.value_index)


def _choose_top(top: Rank, rival: Rank) -> Resolution:
    pairs = zip(CRITERIA, standing(top), standing(rival), strict=True)
    return Resolution(top.claim_id, next(why for why, ours, theirs in pairs if ours != theirs))


class Heuristic(BuiltIn):
    name = "heuristic"

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        return _choose_top(*_top_and_rival(ranking))


class Conservative(BuiltIn):
    name = "conservative"

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        top, rival = _top_and_rival(ranking)
        if (
            standing(top)[:3] == standing(rival)[:3]
            # Rounded because 0.8 - 0.75 is a hair over 0.05 in binary.
            and round(abs(top.confidence - rival.confidence), 9) <= _CLOSE_CONFIDENCE
            and abs(top.timestamp - rival.timestamp) <= _CLOSE_TIME
        ):
            return Resolution(None, "the best two values are too close in support and in time")
        return _choose_top(top, rival)


class Latest(BuiltIn):
    name = "latest"

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        newest = max(ranking, key=lambda rank: rank.timestamp)
        return Resolution(newest.claim_id, "it has the newest timestamp")


class Strict(BuiltIn):
    name = "strict"

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        return Resolution(None, "this resolver never chooses")


class Decided(BuiltIn):
    """Follows one scope's decisions. A new rival makes a new conflict, which they don't cover."""

    name = "decided"

    def __init__(self, decisions: Iterable[Decision], scope: str) -> None:
        self._chosen: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        for decision in decisions:
            conflict_id = decision.payload.get("conflict_id")
            claim_id = decision.payload.get("selected_claim_id")
            if decision.scope == scope and type(conflict_id) is type(claim_id) is str:
                self._chosen[decision.namespace, str(conflict_id)].add(str(claim_id))

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        chosen = self._chosen.get((conflict.key.namespace, conflict.conflict_id), set())
        ranks = [rank for rank in ranking if rank.claim_id in chosen]
        if not ranks:
            return Resolution(None, "the scope has no decision on this conflict")
        if len({rank.value_index for rank in ranks}) > 1:
            return Resolution(None, "the scope's decisions disagree")
        return Resolution(ranks[0].claim_id, "the scope decided on it")


class Answered(BuiltIn):
    """Replays answers that were obtained beforehand, by conflict id."""

    def __init__(self, name: str, answers: Mapping[str, Resolution]) -> None:
        self.name = name
        self._answers = answers

    def resolve(self, conflict: Conflict, ranking: Sequence[Rank]) -> Resolution:
        return self._answers[conflict.conflict_id]


RANKED: Mapping[str, Resolver] = {
    resolver.name: resolver for resolver in (Conservative(), Heuristic(), Latest(), Strict())
}
"""The resolvers that need nothing but the ranking."""
