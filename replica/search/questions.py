"""Which subjects a question names, and how well a chain of predicates answers the rest of it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate, takewhile
from operator import eq
from typing import NamedTuple

from replica.limits import MAX_KEY_PART_BYTES
from replica.memory.unicode import fold
from replica.search import words

_MAX_WORDS = 64
_MAX_WORD_CHARS = 128
_MAX_NAME_WORDS = 14
_WORD = re.compile(rf"{words.UNSPACED}|['\u2019]s\b|(?:(?!{words.UNSPACED}|['\u2019]s\b)[^\s,;])+")
_EDGES = re.compile(r"^[\W_]+|[^\w+#]+$")

_SAME_ROOT = 0.8
_NAMES = 0.22, 0.8
"""The likeness by a model at which a word starts to count for a predicate, and counts in full."""
_DESCRIBES = 0.28, 0.6
"""The same for a value, as "city" describes "Lisbon"."""
_BY_VALUE = 0.8
_STEP_COST = 0.2
_LAST_STEP, _IN_ORDER = 0.3, 0.05


class Mention(NamedTuple):
    """A run of a question's words that may be a subject's name."""

    start: int
    end: int
    text: str


class Edge(NamedTuple):
    """The words of one step. A value that is too long to be a name is left out."""

    predicate: str
    value: str


class Question:
    def __init__(self, text: str) -> None:
        found = [*_WORD.finditer(text)][:_MAX_WORDS]
        self._text, self._spans = text, [word.span() for word in found]
        self._telling = {
            place: _EDGES.sub("", word[0][:_MAX_WORD_CHARS]).lower()
            for place, word in enumerate(found)
            if _is_telling(word[0])
        }
        self.words = list(dict.fromkeys(self._telling.values()))
        self.likeness: dict[str, Sequence[float]] = {}
        """By a model, of the texts of edges to each of `words`."""
        self._fits: dict[Edge, dict[str, float]] = {}

    def mentions(self) -> Iterator[Mention]:
        for start, (low, _) in enumerate(self._spans):
            for end, (_, high) in enumerate(self._spans[start:][:_MAX_NAME_WORDS], start + 1):
                if high - low > MAX_KEY_PART_BYTES:
                    break
                if any(place in self._telling for place in range(start, end)):
                    yield Mention(start, end, self._text[low:high])

    def shares_letters(self, predicate: str) -> float:
        return sum(self._fit_to(words.spaced(predicate), _NAMES))

    def _fit(self, edge: Edge) -> dict[str, float]:
        if edge not in self._fits:
            named, described = (
                self._fit_to(edge.predicate, _NAMES),
                self._fit_to(edge.value, _DESCRIBES),
            )
            best = map(max, named, (_BY_VALUE * fit for fit in described))
            self._fits[edge] = dict(zip(self.words, best, strict=True))
        return self._fits[edge]

    def _fit_to(self, text: str, scale: tuple[float, float]) -> list[float]:
        roots, (low, high) = tuple(words.topic(text)), scale
        alike = self.likeness.get(text) or [0.0] * len(self.words)
        return [
            max(_by_letters(word, roots), min(1, (likeness - low) / (high - low)))
            for word, likeness in zip(self.words, alike, strict=True)
        ]

    def score(self, mention: Mention, edges: Sequence[Edge]) -> float:
        """About how many of the question's words the subject and the steps account for."""
        # A question reads outward from its subject: "the lead of X's owner" is owner, then lead.
        asked = [word for place, word in self._telling.items() if place >= mention.end]
        asked += [word for place, word in reversed(self._telling.items()) if place < mention.start]
        score = len(self._telling) - len(asked) - _STEP_COST * len(edges)
        if not (asked and edges):
            return score
        fits = [self._fit(edge) for edge in edges]
        for word, times in Counter(asked).items():  # "manager's manager" takes two steps
            score += sum(sorted(fit[word] for fit in fits)[-times:])
        return score + _LAST_STEP * fits[-1][asked[-1]] + _IN_ORDER * _in_order(asked, fits)


def _is_telling(word: str) -> bool:
    bare = fold(word)
    is_possessive = bare == "s" and len(word) == 2
    is_plain = bare in words.STOP_WORDS and not (len(bare) > 1 and word.isupper())
    return bool(words.terms(word)) and not (is_possessive or is_plain)


@lru_cache(maxsize=4096)
def _by_letters(word: str, roots: tuple[str, ...]) -> float:
    """`owns` fits `owner`, though they have different stems."""
    fit = 0.0
    for stem in words.terms(word):
        for root in roots:
            shared = len([*takewhile(bool, map(eq, stem, root))])
            if stem == root or (len(stem) == 1 and not stem.isascii() and stem in root):
                return 1.0
            slack = 1 if shared >= 5 else 0
            if shared >= 3 and shared >= min(len(stem), len(root)) - slack:
                fit = _SAME_ROOT
    return fit


def _in_order(asked: Sequence[str], fits: Sequence[dict[str, float]]) -> float:
    """The best total fit when each step gets a later word than the step before."""
    best = [0.0] * (len(fits) + 1)
    for word in asked:
        for step in range(len(fits), 0, -1):
            best[step] = max(best[step], best[step - 1] + fits[step - 1][word])
        best = [*accumulate(best, max)]
    return best[-1]
