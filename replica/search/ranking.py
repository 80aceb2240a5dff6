"""Orders the documents that answer a query.

A first pass adds up the weights of each document's terms. A second looks closer at the best:
their length, the claims observed around them, their subject, their month and their meaning.
"""

import heapq
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from statistics import median
from typing import NamedTuple, Protocol

from replica.api.reads import RecentQuery, SearchQuery
from replica.facts.changes import Handle
from replica.limits import MAX_EXACT_TOTAL
from replica.search import periods, postings, words
from replica.search.file import NUMBER, SPACE_SHIFT, WORDLESS
from replica.search.postings import Scope, Term
from replica.store.database import in_namespaces, scalar, select_in
from replica.times import MIN_US, to_us

_CLOSER_LOOK = 100
_WITH_NEIGHBOURS = 30
_NEIGHBOUR_SHARES = (0.6, 0.4)
"""What a term is worth to a document that lacks it, if the next one has it, or the one after."""
_NEIGHBOURS_WITHIN_US = 30 * 60 * 1_000_000
_LENGTH_MATTERS = 0.3
_SATURATION = 1.2
_EVERY_TERM, _SUBJECT, _MONTH, _MEANING = 0.3, 0.3, 0.4, 1.5
"""Against 1 for the document whose words fit best."""
_RELATED = 0.2
"""The least likeness of a hit that has no word of the query."""
_BY_MEANING = 50
_LOOK_BACK = 1000


class Sense(Protocol):
    """How alike in meaning documents are to one text: near 0 if unrelated, and at most 1."""

    def nearest(self, scope: Scope, most: int) -> dict[int, float]: ...

    def of(self, db: sqlite3.Connection, documents: Iterable[int]) -> dict[int, float]: ...


class Document(NamedTuple):
    handle: Handle
    observed_us: int
    length: int
    subject: list[str]


class Added(NamedTuple):
    """A document that is not in the index. Its id is negative."""

    id: int
    namespace: str
    observed_us: int
    terms: str
    has: frozenset[str]
    text: str
    likeness: float | None = None

    @property
    def document(self) -> Document:
        subject = self.terms.partition("\t")[0].split()
        return Document((self.id, b""), self.observed_us, len(self.terms), subject)


class Ranked(NamedTuple):
    hits: list[tuple[Handle, float]]
    total: int
    earlier: Sequence[Handle] = ()
    """The last of those on the pages before."""


def load(db: sqlite3.Connection, ids: Iterable[int]) -> dict[int, Document]:
    query = (
        f"SELECT space << {SPACE_SHIFT} | n, key, value, observed, length(terms), "
        "substr(terms, 1, instr(terms, char(9))) FROM documents WHERE n IN (?)"
    )
    return {
        found: Document((key_id, value), observed, length, subject.split())
        for found, key_id, value, observed, length, subject in select_in(
            db, query, (document & NUMBER for document in ids)
        )
    }


def first_pass(terms: Sequence[Term]) -> dict[int, float]:
    scores: dict[int, float] = {}
    for term in terms:
        again = {found: scores[found] + term.weight for found in term.holders & scores.keys()}
        scores.update(dict.fromkeys(term.holders, term.weight))
        scores.update(again)
    return scores


def best(scores: Mapping[int, float], most: int) -> list[int]:
    """Of equals, the newer ones."""
    return [found for _, found in heapq.nlargest(most, zip(scores.values(), scores, strict=True))]


def rank(
    db: sqlite3.Connection,
    query: SearchQuery,
    sense: Sense | None,
    now_us: int,
    wanted: range,
    added: Sequence[Added] = (),
) -> Ranked:
    scope = Scope.of(db, query.namespace, query.prefix, query.under, query.within)
    asked = words.topic(query.q)
    if not (asked and (scope.size or added)):
        return Ranked([], 0)
    terms, hidden = postings.look_up(scope, asked), scope.not_yet_valid(now_us)
    is_counted = all(len(term.holders) == term.documents for term in terms)
    own = {one.id: one for one in added}
    for term in terms if added else ():
        term.holders.update(one.id for one in added if term.text in one.has)
    rough = first_pass(terms)
    alike = sense.nearest(scope, _BY_MEANING) if sense else {}
    alike |= {one.id: one.likeness for one in added if one.likeness is not None}

    def loaded(ids: set[int]) -> dict[int, Document]:
        return load(db, ids - own.keys()) | {n: own[n].document for n in ids & own.keys()}

    related = [found for found in best(alike, _BY_MEANING) if alike[found] >= _RELATED]
    front = best(rough, _CLOSER_LOOK)
    seeds = front[:_WITH_NEIGHBOURS] + related[: _WITH_NEIGHBOURS // 3]
    around = _neighbours(db, (seed for seed in seeds if seed not in own))
    documents = loaded({*front, *related, *around} - hidden)
    if sense:
        alike |= sense.of(db, documents.keys() - alike.keys() - own.keys())
    scores = _closer_look(query.q, scope, terms, documents, around, alike)
    scores = {d: s for d, s in scores.items() if d in rough or alike.get(d, 0) >= _RELATED}
    first = sorted(scores, key=lambda d: (scores[d], documents[d].observed_us, d), reverse=True)

    match = postings.any_of([term.text for term in terms])
    rest = _rest(scope, match, rough, hidden | scores.keys(), wanted.stop)
    upto = list(islice(chain(first, rest), wanted.stop))
    earlier, page = upto[: wanted.start][-_LOOK_BACK:], upto[wanted.start :]
    documents |= loaded({*earlier, *page} - documents.keys())
    # What had no closer look comes after, so its score must too.
    unit = min(scores.values(), default=1) / max(rough.values(), default=1)
    hits = [(documents[d].handle, scores.get(d) or unit * rough.get(d, 0)) for d in page]
    if is_counted:
        total = len((rough.keys() | scores.keys()) - hidden)
    elif hidden or sense:
        matching = scope.ids(match, MAX_EXACT_TOTAL + len(hidden))
        total = len({*matching, *scores} - hidden)
    else:
        total = scope.count(match, MAX_EXACT_TOTAL) + len(rough.keys() & own.keys())
    return Ranked(hits, min(total, MAX_EXACT_TOTAL), [documents[d].handle for d in earlier])


def newest(
    db: sqlite3.Connection,
    query: RecentQuery,
    now_us: int,
    wanted: range,
    added: Sequence[Added] = (),
) -> Ranked:
    """By the time observed. Links, and other claims with no words, are left out."""
    named, values = in_namespaces("name", query.namespace, query.within)
    spaces = f"space {'=' if query.namespace else 'IN'} (SELECT id FROM spaces WHERE {named})"
    back = min(wanted.start, _LOOK_BACK)
    listed = (
        f"documents WHERE {spaces} AND NOT {WORDLESS} AND ifnull(starts, 0) <= ? AND observed >= ?"
    )
    since_us = to_us(query.since) if query.since else MIN_US
    given = *values, now_us, since_us
    own = sorted((one.observed_us, one.id, b"") for one in added if one.observed_us >= since_us)
    skipped = 0 if own else wanted.start - back
    rows = db.execute(
        f"SELECT observed, key, value FROM {listed} "
        "ORDER BY observed DESC, n DESC LIMIT ? OFFSET ?",
        (*given, wanted.stop - skipped, skipped),
    ).fetchall()
    both = heapq.merge(reversed(own), rows, key=lambda row: row[0], reverse=True)
    found = [row[1:] for row in islice(both, wanted.start - back - skipped, wanted.stop - skipped)]
    page = [(handle, 0.0) for handle in found[back:]]
    if query.since:
        return Ranked(
            page, scalar(db, f"SELECT count(*) FROM {listed}", given) + len(own), found[:back]
        )
    wordless = f"SELECT space << {SPACE_SHIFT} | n FROM documents WHERE {spaces} AND {WORDLESS}"
    scope = Scope.of(db, query.namespace, within=query.within)
    hidden = scope.not_yet_valid(now_us).union(n for (n,) in db.execute(wordless, values))
    return Ranked(page, scope.size - len(hidden) + len(own), found[:back])


def _rest(
    scope: Scope, match: str, rough: Mapping[int, float], skipped: set[int], most: int
) -> Iterator[int]:
    yield from (found for found in best(rough, most + len(skipped)) if found not in skipped)
    others = scope.ids(match, most + len(rough) + len(skipped))
    yield from (found for found in others if found not in rough and found not in skipped)


def _neighbours(db: sqlite3.Connection, seeds: Iterable[int]) -> dict[int, dict[int, float]]:
    """For each of the seeds and of those around them, the share that it gets from which others."""
    shares: defaultdict[int, dict[int, float]] = defaultdict(dict)
    # Many may share one time, and SQLite seeks among those only if it is asked for that time alone.
    tied = (
        "SELECT n FROM documents WHERE space = ? AND observed = ? AND n {} ? ORDER BY n {} LIMIT ?"
    )
    apart = (
        "SELECT n FROM documents WHERE space = ? AND observed BETWEEN ? AND ? "
        "ORDER BY observed {0}, n {0} LIMIT ?"
    )
    most = len(_NEIGHBOUR_SHARES)
    for seed, document in load(db, seeds).items():
        space, n, at = seed >> SPACE_SHIFT, seed & NUMBER, document.observed_us
        for sign, order, low, high in (
            ("<", "DESC", at - _NEIGHBOURS_WITHIN_US, at - 1),
            (">", "ASC", at + 1, at + _NEIGHBOURS_WITHIN_US),
        ):
            found = db.execute(
                f"SELECT * FROM ({tied.format(sign, order)}) "
                f"UNION ALL SELECT * FROM ({apart.format(order)})",
                (space, at, n, most, space, low, high, most),
            ).fetchall()
            for (number,), share in zip(found, _NEIGHBOUR_SHARES, strict=False):
                other = space << SPACE_SHIFT | number
                shares[seed][other] = shares[other][seed] = share
    return shares


def _closer_look(
    text: str,
    scope: Scope,
    terms: Sequence[Term],
    documents: Mapping[int, Document],
    around: Mapping[int, Mapping[int, float]],
    alike: Mapping[int, float],
) -> dict[int, float]:
    brevity = {
        found: _brevity(d.length / (scope.mean_length or d.length))
        for found, d in documents.items()
    }
    fit = dict.fromkeys(documents, 0.0)
    for term in terms:
        own = {found: brevity[found] for found in term.holders & documents.keys()}
        for found, worth in _shared(own, around).items():
            if found in fit:
                fit[found] += term.weight * worth
    top, meaning = max(fit.values(), default=0) or 1, _shared(alike, around)
    # A document that has no vector yet is neither helped nor held back by that.
    usual = median(alike.values()) if alike else 0
    said, is_named = set(words.terms(text)), periods.named_in(text)
    return {
        found: fit[found] / top
        + _MEANING * max(0, meaning.get(found, usual))
        + (_EVERY_TERM if all(found in term.holders for term in terms) else 0)
        + (_SUBJECT if document.subject and said.issuperset(document.subject) else 0)
        + (_MONTH if is_named and is_named(document.observed_us) else 0)
        for found, document in documents.items()
    }


def _brevity(relative_length: float) -> float:
    """BM25's factor for a term that occurs once."""
    return (1 + _SATURATION) / (1 + _SATURATION * (1 + _LENGTH_MATTERS * (relative_length - 1)))


def _shared(
    own: Mapping[int, float], around: Mapping[int, Mapping[int, float]]
) -> dict[int, float]:
    """The greater of each document's own worth and its share of a neighbour's."""
    worth = dict(own)
    for found in own.keys() & around.keys():
        for other, share in around[found].items():
            worth[other] = max(worth.get(other, 0), share * own[found])
    return worth
