"""Which documents of some namespaces hold which terms, found with bounded work.

Counts come from those namespaces alone, so what else is stored changes no score and no cost.
"""

import math
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import msgspec

from replica.limits import MAX_SEARCH_TERMS
from replica.search.file import NUMBER, SPACE_SHIFT
from replica.store.database import end_of_prefix, in_namespaces, scalar

_READ_IDS = 6000
"""How many postings a query reads in full, those of its rarest terms."""
_COMMON = 20_000
"""Terms are counted no further."""
_SAMPLE_IDS = 500
_MAX_RANGES = 32
_IDS = msgspec.json.Decoder(list[int])


@dataclass(frozen=True)
class Scope:
    """The namespaces that a query is about."""

    db: sqlite3.Connection
    spaces: frozenset[int] | None
    """None for all of them."""
    size: int
    mean_length: float
    ranges: list[tuple[int, int]]
    only: str = ""
    """A further condition, where the ranges also span other namespaces."""

    @classmethod
    def of(
        cls,
        db: sqlite3.Connection,
        namespace: str | None,
        prefix: str = "",
        under: str = "",
        within: Sequence[str] | None = None,
    ) -> Self:
        if namespace is None and within is None and not prefix and not under:
            size, length = db.execute("SELECT total(size), total(length) FROM spaces").fetchone()
            return cls(db, None, int(size), length / (size or 1), [(0, 2**63 - 1)])
        named, values = in_namespaces("name", namespace, within)
        if under:
            named += " AND (name = ? OR name >= ? AND name < ?)"
            values += under, f"{under}/", end_of_prefix(f"{under}/")
        if prefix:
            named += " AND name >= ? AND name < ?"
            values += prefix, end_of_prefix(prefix)
        found = sorted(db.execute(f"SELECT id, size, length FROM spaces WHERE {named}", values))
        spaces, size = [row[0] for row in found], sum(row[1] for row in found)
        ranges: list[tuple[int, int]] = []
        for low in (space << SPACE_SHIFT for space in spaces):
            ranges.append(
                (ranges.pop()[0] if ranges and ranges[-1][1] == low - 1 else low, low | NUMBER)
            )
        only = ""
        if len(ranges) > _MAX_RANGES:
            only = f"AND rowid >> {SPACE_SHIFT} IN ({','.join(map(str, spaces))})"
            ranges = [(ranges[0][0], ranges[-1][1])]
        mean_length = sum(row[2] for row in found) / (size or 1)
        return cls(db, frozenset(spaces), size, mean_length, ranges, only)

    def has(self, document: int) -> bool:
        return self.spaces is None or document >> SPACE_SHIFT in self.spaces

    def _matching(self, order: str = "") -> str:
        matches = "SELECT rowid FROM postings WHERE postings MATCH ? AND rowid BETWEEN ? AND ?"
        return f"({matches} {self.only} {order} LIMIT ?)"

    def count(self, match: str, most: int) -> int:
        query, found = f"SELECT count(*) FROM {self._matching()}", 0
        for bounds in self.ranges:
            if found < most:
                found += scalar(self.db, query, (match, *bounds, most - found))
        return found

    def ids(self, match: str, most: int) -> list[int]:
        """Of each namespace, the newest come first."""
        query = f"SELECT json_group_array(rowid) FROM {self._matching('ORDER BY rowid DESC')}"
        found: list[int] = []
        for bounds in reversed(self.ranges):
            if len(found) < most:
                found += _IDS.decode(scalar(self.db, query, (match, *bounds, most - len(found))))
        return found

    def not_yet_valid(self, now_us: int) -> set[int]:
        query = (
            f"SELECT space << {SPACE_SHIFT} | n FROM documents INDEXED BY documents_to_start "
            "WHERE starts > ?"
        )
        if self.spaces is not None:
            query += f" AND space IN (SELECT value FROM json_each('{[*self.spaces]}'))"
        return {found for (found,) in self.db.execute(query, (now_us,))}


def any_of(terms: Sequence[str]) -> str:
    return "(" + " OR ".join(f'"{term}"' for term in terms) + ")"


def all_of(terms: Sequence[str]) -> str:
    return " AND ".join(f'"{term}"' for term in terms)


class Term(NamedTuple):
    text: str
    documents: int
    weight: float
    """Its inverse document frequency, as in BM25."""
    holders: set[int]
    """For a common term, only the documents that its query has other reasons to look at."""


def look_up(scope: Scope, terms: Sequence[str]) -> list[Term]:
    """The rarest first."""
    if scope.size * len(terms) <= _READ_IDS and len(terms) <= MAX_SEARCH_TERMS:
        holders = {term: set(scope.ids(any_of([term]), scope.size)) for term in terms}
        counts = {term: len(found) for term, found in holders.items()}
    else:
        counts = {term: scope.count(any_of([term]), _COMMON) for term in terms}
        rarest = sorted(terms, key=lambda term: counts[term] or math.inf)[:MAX_SEARCH_TERMS]
        counts = {term: counts[term] for term in rarest}
        holders = _holders(scope, counts)
    return [
        Term(term, n, math.log(1 + (scope.size - n + 0.5) / (n + 0.5)), holders.get(term, set()))
        for term, n in sorted(counts.items(), key=lambda item: item[1])
    ]


def _holders(scope: Scope, counts: dict[str, int]) -> dict[str, set[int]]:
    rare, common, read = list[str](), list[str](), 0
    for term in sorted(filter(counts.get, counts), key=counts.__getitem__):
        read += counts[term]
        (rare if read <= _READ_IDS else common).append(term)
    holders = {term: set(scope.ids(any_of([term]), _READ_IDS)) for term in rare}
    for term in common:
        beside = f"{any_of([term])} AND {any_of(rare)}"
        holders[term] = set(scope.ids(beside, _READ_IDS) if rare else ())
    # Of the documents with no rare term, the best are those with the most common ones.
    for size in range(len(common), 0, -1):
        found = scope.ids(all_of(common[:size]), _SAMPLE_IDS)
        for term in common[:size]:
            holders[term].update(found)
        if len(found) == _SAMPLE_IDS:
            break
    return holders
