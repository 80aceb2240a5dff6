"""The few facts that bear on a prompt. Search always finds some, and this usually finds none."""

import sqlite3
from collections.abc import Sequence
from functools import partial

from replica.api.reads import SearchQuery
from replica.facts.changes import Handle
from replica.search import added, hits, words
from replica.search.file import NUMBER
from replica.search.postings import Scope
from replica.search.ranking import Added, Ranked, Sense
from replica.search.rivals.comparing import Comparing
from replica.search.rivals.nearness import Wording
from replica.store.database import select_in

_MOST = 5
_CANDIDATES = 20
_WORDS_WEIGH = 0.5
"""Against 1 for likeness of meaning."""
_LEAST, _LEAST_BESIDE_THE_BEST = 0.27, 0.19
_LEAST_BY_WORDS = 0.16
_END_CHARS = 500
"""Of a long prompt, its two ends say what is wanted. The middle is what was pasted."""


def gist(prompt: str) -> str:
    if len(prompt) <= 2 * _END_CHARS:
        return prompt
    return f"{prompt[:_END_CHARS]}\n{prompt[-_END_CHARS:]}"


async def bearing_on(comparing: Comparing, query: SearchQuery) -> hits.PageOf:
    sense = await comparing.meaning.sense(query.q, remember=False) if query.q.strip() else None
    own, _ = await added.of(comparing.index.node.store, comparing.meaning, query)
    rank = partial(_rank, query=query, sense=sense, own=own, now_us=comparing.index.node.clock_us())
    return await hits.ranked_by(comparing, rank, query, range(_MOST + 1))


def _rank(
    db: sqlite3.Connection,
    query: SearchQuery,
    sense: Sense | None,
    own: Sequence[Added],
    now_us: int,
) -> Ranked:
    scope = Scope.of(db, query.namespace, within=query.within)
    if not (scope.size or own):
        return Ranked([], 0)
    wording = Wording(scope, "\t\t" + " ".join(words.topic(query.q)))
    alike = sense.nearest(scope, _CANDIDATES) if sense else {}
    found = {*alike, *wording.sharing_most(_CANDIDATES)} - scope.not_yet_valid(now_us)
    if sense:
        alike |= sense.of(db, found - alike.keys())
    by_number = {document & NUMBER: document for document in found}
    rows = select_in(db, "SELECT n, key, value, terms FROM documents WHERE n IN (?)", by_number)
    offered = [((key, value), terms, alike.get(by_number[n])) for n, key, value, terms in rows]
    offered += ((one.document.handle, one.terms, one.likeness) for one in own)
    scores: dict[Handle, float] = {}
    for handle, terms, likeness in offered:
        overlap = wording.overlap(terms)
        by_words = overlap * _LEAST / _LEAST_BY_WORDS
        scores[handle] = by_words if likeness is None else likeness + _WORDS_WEIGH * overlap
    best = sorted(scores.items(), key=lambda pair: pair[1], reverse=True)[:_MOST]
    if not best or best[0][1] < _LEAST:
        return Ranked([], 0)
    kept = [pair for pair in best if pair[1] >= _LEAST_BESIDE_THE_BEST]
    return Ranked(kept, len(kept))
