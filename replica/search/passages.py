"""The part of a long value that bears on a query."""

import re
from collections import Counter
from collections.abc import Collection, Iterator

import msgspec

from replica.memory.values import Json
from replica.search import words

_PIECE = re.compile(rf"{words.UNSPACED}{{1,8}}|(?:(?!{words.UNSPACED})\S){{1,128}}")
_LEAD = 4
"""Up to one part in so many of the room goes to what comes before the match."""


def spelled(value: Json) -> str:
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def around(text: str, terms: Collection[str], room: int) -> str:
    """At most `room` characters, with the most of the terms. Each cut is marked."""
    if len(text) <= room:
        return text
    start = _best_start(text, frozenset(terms), room - room // _LEAD - 2)
    if start := min(max(0, start - room // _LEAD), len(text) - room + 1):
        space = text.find(" ", start, start + room // _LEAD)
        text = "…" + text[max(start, space + 1) :]
    return text if len(text) <= room else text[: room - 1] + "…"


def _best_start(text: str, terms: frozenset[str], width: int) -> int:
    found, inside = [*_matches(text, terms)], Counter[str]()
    best, first = (0, 0), 0
    for start, end, matched in found:
        inside.update(matched)
        while found[first][0] < start and end - found[first][0] > width:
            inside -= Counter(found[first][2])
            first += 1
        best = max(best, (len(inside), -found[first][0]))
    return -best[1]


def _matches(text: str, terms: frozenset[str]) -> Iterator[tuple[int, int, frozenset[str]]]:
    known: dict[str, frozenset[str]] = {}
    for piece in _PIECE.finditer(text) if terms else ():
        if (matched := known.get(piece[0])) is None:
            matched = known[piece[0]] = terms.intersection(words.terms(piece[0]))
        if matched:
            yield piece.start(), piece.end(), matched
