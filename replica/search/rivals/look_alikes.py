"""Whether two claims seem to be about the same thing, and to say something else.

This guess needs no judge. It suits plain sentences, and misses most rivals as agents word them.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from replica.memory.unicode import fold
from replica.search import words
from replica.search.texts import Parts

_MAX_CHARS, _MAX_TERMS = 2000, 48
_RARE_WORD, _SAME_START, _OWN_NAMES, _FILED_APART = 0.3, 0.1, 0.1, 0.1
_BY_MEANING, _FOR_EACH_TENFOLD, _LARGE = 0.76, 0.04, 10_000
"""The least score of a rival. It rises with the namespace's size, as chance likenesses do."""
_BY_WORDS = 1.07
_PARAPHRASE = 0.75
_SAME_PREDICATE, _SAME_SUBJECT = 0.5, 0.7

_NEGATION = re.compile(r"\b(?:not|no|never|none|nor|cannot|without)\b|n['\u2019]t\b", re.I)
_CONTRARY = """
after against avoid ban below block broken cancel close decrease deny deprecate disable dislike down
drop fail false forbid former hate late left less lose lost offline off optional private refuse
reject remove slow stop under
"""
_CONTRARY_TERMS = frozenset(words.terms(_CONTRARY))
"""Models put such words close to their opposites, so one of them rules out a paraphrase."""
_NAME = re.compile(r"(?:(?<!\S)\W*(?=\S*[A-Z0-9])\S+\s*(?:(?:of|the) )?)+")
_NUMBERED = re.compile(r"\W*(?:[Tt]he )?([^\W\d]+)[ #_-]{0,2}(\d[\w.]*)")


class Counts(NamedTuple):
    """How many values a namespace has, and how many of them have each of some terms."""

    size: int
    terms: Mapping[str, int]


@dataclass(frozen=True)
class Said:
    """A claim as words."""

    parts: Parts

    @cached_property
    def text(self) -> str:
        return self.parts.sentence[:_MAX_CHARS]

    @cached_property
    def topic(self) -> list[str]:
        return words.topic(self.text)[:_MAX_TERMS] if self.text else []

    @cached_property
    def terms(self) -> frozenset[str]:
        return frozenset(self.topic)

    @cached_property
    def names(self) -> list[frozenset[str]]:
        """The runs of words that have a capital or a digit."""
        runs = (self.terms.intersection(words.terms(run)) for run in _NAME.findall(self.text))
        return list(filter(None, runs))

    @cached_property
    def named(self) -> frozenset[str]:
        return frozenset().union(*self.names)

    @cached_property
    def leaning(self) -> tuple[bool, frozenset[str]]:
        return bool(_NEGATION.search(self.text)), self.terms & _CONTRARY_TERMS

    @cached_property
    def subject(self) -> list[str]:
        return words.topic(words.spaced(self.parts.subject))

    @cached_property
    def predicate(self) -> list[str]:
        return words.topic(words.spaced(self.parts.predicate))


def _rarities(terms: Iterable[str], counts: Counts) -> list[float]:
    """1 for a term that no third claim has."""
    return [1 / math.sqrt(max(1, counts.terms.get(term, 1) - 1)) for term in terms] or [0.0]


def sentences(a: Said, b: Said, counts: Counts, likeness: float | None) -> float | None:
    """A score for likely rivals, of which one at least is prose."""
    if not (a.terms and b.terms) or _is_said_twice(a, b, likeness) or _are_numbered_apart(a, b):
        return None
    shared = _rarities(a.terms & b.terms, counts)
    # A sentence tends to start with what it is about.
    start = [a.topic[0] in b.terms, b.topic[0] in a.terms].count(True) / 2
    is_filed_apart = not any(
        set(x.subject) <= y.terms.union(y.subject) for x, y in ((a, b), (b, a))
    )
    if likeness is None:
        overlap = 2 * sum(shared) / sum(_rarities([*a.terms, *b.terms], counts))
        score, least = overlap + 0.2 * (min(2, sum(shared)) + start), _BY_WORDS
    else:
        own = min(max(_rarities(x.named - y.terms, counts)) for x, y in ((a, b), (b, a)))
        score = likeness + _RARE_WORD * max(shared) + _SAME_START * start - _OWN_NAMES * own
        least = _BY_MEANING + _FOR_EACH_TENFOLD * math.log10(min(_LARGE, max(1, counts.size)))
    score -= _FILED_APART * is_filed_apart
    return min(1, 0.5 + score - least) if score >= least else None


def _is_said_twice(a: Said, b: Said, likeness: float | None) -> bool:
    if a.leaning != b.leaning:
        return False
    if a.terms <= b.terms or b.terms <= a.terms:
        # "York" is not "New York".
        return (
            all(name in b.names for name in a.names)
            or all(name in a.names for name in b.names)
            or a.named == b.named
        )
    # Both name the same things, end on one of them, and only join them by other words.
    same_names = a.named == b.named and min(len(a.names), len(b.names)) > 1
    ends_on_a_name = a.topic[-1] in a.named or b.topic[-1] in b.named
    return same_names and ends_on_a_name and (likeness or 0) >= _PARAPHRASE


def _are_numbered_apart(a: Said, b: Said) -> bool:
    """As "ticket 12 is open" and "ticket 13 is closed"."""
    first, second = _NUMBERED.match(a.text), _NUMBERED.match(b.text)
    if not (first and second) or first[1].lower() != second[1].lower() or first[2] == second[2]:
        return False
    return first.end() < len(a.text) - 1 and second.end() < len(b.text) - 1


def may_share_a_subject(a: Iterable[str], b: Iterable[str]) -> bool:
    """By their terms: one may have more words than the other, but no other numbers."""
    ours, theirs = set(a), set(b)
    return not any(character.isdigit() for term in ours ^ theirs for character in term)


def facts(a: Said, b: Said, subjects: float | None, predicates: float | None) -> float | None:
    """The same for two claims of keys, given a model's likeness of their parts."""
    if a.parts.value.casefold().split() == b.parts.value.casefold().split():
        return None
    about = _same(a.parts.subject, b.parts.subject, a.subject, b.subject, subjects, _SAME_SUBJECT)
    what = _same(
        a.parts.predicate, b.parts.predicate, a.predicate, b.predicate, predicates, _SAME_PREDICATE
    )
    return (
        about * what if about * what >= 0.5 and may_share_a_subject(a.subject, b.subject) else None
    )


def _same(
    left: str, right: str, ours: list[str], theirs: list[str], likeness: float | None, least: float
) -> float:
    if fold(left) == fold(right) or (ours and sorted(ours) == sorted(theirs)):
        return 1.0
    if ours and theirs and (set(ours) < set(theirs) or set(theirs) < set(ours)):
        return 0.7
    # "start date" and "end date" are alike to a model, and differ in just the word that matters.
    return 0.6 if (likeness or 0) >= least and not set(ours) & set(theirs) else 0.0
