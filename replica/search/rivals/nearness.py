"""How near two claims are, whatever they say: their likeness, plus the rare words that they share.

It is about the same either way round, so one comparison serves both claims.
"""

import math
from collections.abc import Mapping

from replica.search import postings, ranking, texts, words
from replica.search.postings import Scope

RARE_UP_TO = 100
WORTH_A_LOOK = 0.2
"""With a model, anything less is about another matter."""
_MAX_TERMS = 32
_IDLE = frozenset(words.terms(" ".join(words.STOP_WORDS)))
_SAY_NOTHING = frozenset(map(words.distinct, texts.SELF_CONTAINED))


def telling(stored: str) -> list[str]:
    """Of a document's `terms`, those that say what it is about."""
    subject, predicate, value = stored.split("\t")
    found = f"{subject} {'' if predicate in _SAY_NOTHING else predicate} {value}".split()
    return [term for term in dict.fromkeys(found) if term not in _IDLE]


def _start(term: str) -> str:
    """Agents cut words short: `repo`, `config`, `auth`."""
    return term[:4] if term.isalpha() else term


class Wording:
    """One claim's terms, and who else has them."""

    def __init__(self, scope: Scope, stored: str) -> None:
        self._scope, terms = scope, telling(stored)
        self._length, self._holders = len(terms), dict[str, list[int]]()
        size = max(1, min(scope.size, RARE_UP_TO))
        self._weights = {
            term: math.log(1 + size / max(2, len(self.holders(term)))) / math.log(1 + size / 2)
            for term in terms[:_MAX_TERMS]
        }

    def holders(self, term: str) -> list[int]:
        """The newest, if there are many."""
        if term not in self._holders:
            self._holders[term] = self._scope.ids(postings.any_of([term]), RARE_UP_TO)
        return self._holders[term]

    @property
    def counts(self) -> dict[str, int]:
        return {term: len(found) for term, found in self._holders.items()}

    def sharing_most(self, most: int) -> list[int]:
        return self.best(self._weights, most)

    def best(self, weights: Mapping[str, float], most: int) -> list[int]:
        scores: dict[int, float] = {}
        for term, weight in weights.items():
            for document in self.holders(term):
                scores[document] = scores.get(document, 0) + weight
        return ranking.best(scores, most)

    def overlap(self, stored: str) -> float:
        """1 for the same terms, if no third claim has them."""
        theirs = telling(stored)
        starts = set(map(_start, theirs))
        shared = sum(weight for term, weight in self._weights.items() if _start(term) in starts)
        return shared and shared / math.sqrt(self._length * len(theirs))
