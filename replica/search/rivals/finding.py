"""Finds the nearest facts and the look-alikes of some claims, with bounded work for each.

The index offers a few candidates, the database says which of those could be rivals at all, and
`nearness` and `look_alikes` score what is left.
"""

import sqlite3
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

from replica.checkouts.pointers import IMPORTED
from replica.facts import changes, near
from replica.facts.changes import Handle
from replica.facts.reading import Reading
from replica.limits import MAX_LOOK_ALIKES, MAX_NEARBY
from replica.memory.links import Spellings
from replica.memory.records import Claim
from replica.search import documents, postings, ranking, texts, words
from replica.search.file import NUMBER, SPACE_SHIFT
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.search.postings import Scope
from replica.search.ranking import Sense
from replica.search.rivals import look_alikes, open_pairs
from replica.search.rivals.look_alikes import Counts, Said
from replica.search.rivals.nearness import RARE_UP_TO, Wording
from replica.store.database import scalar, select_in
from replica.store.transaction import Snapshot

_CANDIDATES = 6
"""From each of the ways to find them."""
_SAME_SUBJECT = 24
_OF_ONE_FILE = 1000
_EMBEDDED_ON_DEMAND = 3


class Asked(NamedTuple):
    handle: Handle
    claim: Claim
    said: Said
    near: list[Handle]


class Rival(NamedTuple):
    score: float
    handle: Handle
    claim: Claim


class Found(NamedTuple):
    """Each list has the best first."""

    look_alikes: list[Rival]
    nearest: list[Rival]


class _Offer(NamedTuple):
    alike: dict[Handle, float | None]
    """Possible look-alikes, each with its likeness by the model, if that is known."""
    nearest: dict[Handle, float]
    wording: Counts


class _Possible(NamedTuple):
    alike: dict[Handle, tuple[Claim, Said]]
    nearest: list[Rival]


def ask(reading: Reading, handle: Handle, claim: Claim) -> Asked:
    said = Said(texts.parts(claim))
    like = () if said.parts.is_prose else near.spelled_like(reading, claim.key)
    keys = [key for key in like if key != claim.key][:_CANDIDATES]
    return Asked(
        handle,
        claim,
        said,
        [h for key in keys for h in changes.values_of(reading.rows, key, _CANDIDATES)],
    )


async def find(
    index: SearchIndex, meaning: Meaning, some: Sequence[Asked], *, for_queues: bool = False
) -> list[Found]:
    """Links can be retracted, so the queues apply them only when they are read."""
    offers = await index.read_now(_offer_each, meaning, some)
    possible = await index.node.store.read(_possible, some, offers, for_queues, reader="search")
    wanted = defaultdict[str, set[str]](set)
    for asked, offer, claims in zip(some, offers, possible, strict=True):
        for claim, theirs in claims.alike.values():
            if asked.said.parts.is_prose or theirs.parts.is_prose:
                terms = {*asked.said.topic, *theirs.topic}
                wanted[claim.key.namespace] |= terms - offer.wording.terms.keys()
    counted = await index.read_now(_count_terms, wanted) if any(wanted.values()) else {}
    found = []
    for asked, offer, claims in zip(some, offers, possible, strict=True):
        size, known = offer.wording
        counts = Counts(size, ChainMap({**known}, counted.get(asked.claim.key.namespace, {})))
        rivals = await _look_alikes(meaning, asked.said, offer, claims, counts)
        found.append(Found(rivals, claims.nearest))
    return found


async def _look_alikes(
    meaning: Meaning, ours: Said, offer: _Offer, claims: _Possible, counts: Counts
) -> list[Rival]:
    rivals, spare = [], _EMBEDDED_ON_DEMAND
    for handle, (claim, theirs) in claims.alike.items():
        likeness = offer.alike[handle]
        if not (ours.parts.is_prose or theirs.parts.is_prose):
            score = await _judge_facts(meaning, ours, theirs)
        else:
            if likeness is None and theirs.text and (spare := spare - 1) >= 0:
                likeness = await _likeness(meaning, ours.text, theirs.text)
            score = look_alikes.sentences(ours, theirs, counts, likeness)
        rivals += [Rival(score, handle, claim)] if score else []
    rivals.sort(key=lambda rival: (rival.score, rival.claim.claim_id), reverse=True)
    return rivals[:MAX_LOOK_ALIKES]


async def _judge_facts(meaning: Meaning, a: Said, b: Said) -> float | None:
    """The model is asked about one part only where the other is known to be the same."""
    if score := look_alikes.facts(a, b, None, None):
        return score
    if look_alikes.facts(a, b, None, 1):
        names = words.spaced(a.parts.predicate), words.spaced(b.parts.predicate)
        return look_alikes.facts(a, b, None, await _likeness(meaning, *names))
    if look_alikes.facts(a, b, 1, None):
        return look_alikes.facts(
            a, b, await _likeness(meaning, a.parts.subject, b.parts.subject), None
        )
    return None


async def _likeness(meaning: Meaning, left: str, right: str) -> float | None:
    found = await meaning.compare([left], [right])
    return found[0][0] if found else None


def _offer_each(db: sqlite3.Connection, meaning: Meaning, some: Sequence[Asked]) -> list[_Offer]:
    scopes = {name: Scope.of(db, name) for name in {asked.claim.key.namespace for asked in some}}
    return [_offer(scopes[asked.claim.key.namespace], meaning, asked) for asked in some]


def _offer(scope: Scope, meaning: Meaning, asked: Asked) -> _Offer:
    db, said = scope.db, asked.said
    if not (said.parts.value and scope.size):
        return _Offer({}, {}, Counts(0, {}))
    query = f"SELECT space << {SPACE_SHIFT} | n FROM documents WHERE key = ? AND value = ?"
    itself = scalar(db, query, asked.handle)
    sense, wording = _sense(db, meaning, itself), Wording(scope, documents.terms_of(said.parts))
    found = _by_rare_words(wording, said) if said.parts.is_prose else _by_key(scope, said)
    beside = _of_its_file(db, asked) - {itself}
    alike = sense.nearest(scope, _CANDIDATES + 1 + len(beside)) if sense else {}
    suspected = dict.fromkeys([*found, *alike])
    ids = {*suspected, *wording.sharing_most(2 * _CANDIDATES + len(beside))} - {itself} - beside
    alike |= sense.of(db, ids - alike.keys()) if sense else {}
    query = f"SELECT space << {SPACE_SHIFT} | n, key, value, terms FROM documents WHERE n IN (?)"
    rows = {row[0]: row[1:] for row in select_in(db, query, (d & NUMBER for d in ids))}
    scores = {d: alike.get(d, 0) + wording.overlap(row[2]) for d, row in rows.items()}
    return _Offer(
        dict.fromkeys(asked.near) | {rows[d][:2]: alike.get(d) for d in suspected if d in rows},
        {rows[d][:2]: scores[d] for d in ranking.best(scores, len(scores)) if sense or scores[d]},
        Counts(scope.size, wording.counts),
    )


def _of_its_file(db: sqlite3.Connection, asked: Asked) -> set[int]:
    """One file's notes were seen together, and their headings would crowd out other files'."""
    if IMPORTED not in asked.claim.provenance:
        return set()
    query = f"SELECT space << {SPACE_SHIFT} | n FROM documents WHERE key = ? LIMIT {_OF_ONE_FILE}"
    return {found for (found,) in db.execute(query, asked.handle[:1])}


def _sense(db: sqlite3.Connection, meaning: Meaning, document: int | None) -> Sense | None:
    vector = scalar(db, "SELECT vector FROM vectors WHERE id = ?", (document,))
    return meaning.sense_of(model, vector) if vector and (model := meaning.model) else None


def _count_terms(
    db: sqlite3.Connection, wanted: Mapping[str, set[str]]
) -> dict[str, dict[str, int]]:
    """Both are by namespace."""
    scopes = {name: Scope.of(db, name) for name in wanted}
    return {
        name: {term: scopes[name].count(postings.any_of([term]), RARE_UP_TO) for term in terms}
        for name, terms in wanted.items()
    }


def _by_rare_words(wording: Wording, said: Said) -> list[int]:
    weights = {term: len(found) ** -0.5 for term in said.topic if (found := wording.holders(term))}
    return wording.best(weights, _CANDIDATES + 1)


def _by_key(scope: Scope, said: Said) -> Iterator[int]:
    """Claims that have the whole subject, or a part of it and a part of the predicate."""
    if not (said.subject and said.predicate):
        return
    whole, predicate = postings.all_of(said.subject), postings.any_of(said.predicate)
    yield from (found := scope.ids(whole, _SAME_SUBJECT))
    if len(found) == _SAME_SUBJECT:
        yield from scope.ids(f"{whole} AND {predicate}", _CANDIDATES)
    if len(said.subject) > 1 and look_alikes.may_share_a_subject(said.subject, ()):
        yield from scope.ids(f"{postings.any_of(said.subject)} AND {predicate}", _CANDIDATES)


def _possible(
    snapshot: Snapshot, some: Sequence[Asked], offers: Sequence[_Offer], for_queues: bool
) -> list[_Possible]:
    reading = Reading(snapshot)
    return [_check(reading, *both, for_queues) for both in zip(some, offers, strict=True)]


def _check(reading: Reading, asked: Asked, offer: _Offer, for_queues: bool) -> _Possible:
    ours = asked.claim
    spellings = reading.spellings(ours.key.namespace)
    if for_queues:
        spellings = Spellings((), reading.registry)
    load = cache(partial(changes.claim_of, reading, context=ours.context))
    alike = {
        handle: (claim, Said(texts.parts(claim)))
        for handle in offer.alike
        if (claim := load(handle))
        and open_pairs.can_be_suspects(spellings, ours, claim)
        and (for_queues or not open_pairs.is_linked(reading, ours, claim))
    }
    nearest, joined = list[Rival](), set(() if for_queues else reading.sameness([ours]).of(ours))
    for handle, score in offer.nearest.items():
        if len(nearest) == (_CANDIDATES if for_queues else MAX_NEARBY):
            break
        claim = load(handle)
        if not (claim and open_pairs.can_disagree(spellings, ours, claim)):
            continue
        if joined.isdisjoint(open_pairs.refs_of(reading, claim) if joined else ()):
            nearest.append(Rival(score, handle, claim))
            joined |= set() if for_queues else reading.sameness([claim]).of(claim)
    return _Possible(alike, nearest)
