"""Finds the look-alikes of some claims, with bounded work for each.

The index offers a few candidates, the database says which of those could be rivals at all, and
`judging` scores what is left.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

from msgspec.structs import replace

from replica.api.reads import ClaimQuery, Hit, Page
from replica.api.writes import Claimed
from replica.errors import ReplicaError
from replica.facts import changes, history, near
from replica.facts.across import links
from replica.facts.changes import Handle
from replica.facts.reading import Reading
from replica.limits import MAX_LOOK_ALIKES
from replica.memory import contexts
from replica.memory.links import OF_VALUES, Spellings
from replica.memory.records import Claim, Conflict
from replica.memory.values import ref_to_text
from replica.search import hits, postings, ranking, texts, words
from replica.search.file import SPACE_SHIFT
from replica.search.index import SearchIndex
from replica.search.meaning.meaning import Meaning
from replica.search.postings import Scope
from replica.search.ranking import Sense
from replica.search.rivals import judging
from replica.search.rivals.judging import Counts, Said
from replica.store.database import scalar
from replica.store.transaction import Snapshot

C = TypeVar("C", bound=Claimed)

_CANDIDATES = 6
"""From each of the ways to find them."""
_SAME_SUBJECT = 24
_RARE_UP_TO = 100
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


_Candidates = dict[Handle, float | None]
"""Each with its likeness by the model, if that is known."""


async def similar(index: SearchIndex, meaning: Meaning, query: ClaimQuery) -> Page[Hit]:
    store = index.node.store
    asked = await store.read(_by_id, query)
    await meaning.loading()
    await meaning.catch_up()
    (rivals,) = await look_alikes(index, meaning, [asked])
    return await store.read(_as_hits, rivals)


async def with_rivals(index: SearchIndex, meaning: Meaning, done: C) -> C:
    """The claim is stored, and its writer must not take it for lost if this fails."""
    query = ClaimQuery(done.claim_id)
    try:
        if done.status == "conflict":
            done = replace(done, conflict=await index.node.store.read(_conflict, query))
        if done.status != "suppressed":
            done = replace(done, similar=(await similar(index, meaning, query)).items)
    except ReplicaError as error:
        done = replace(done, warnings=(*done.warnings, f"could not look for rivals: {error}"))
    return done


def _conflict(snapshot: Snapshot, query: ClaimQuery) -> Conflict | None:
    claim = history.claim(snapshot, query)
    return hits.hit(Reading(snapshot), claim, 0, claim.context).conflict


def _by_id(snapshot: Snapshot, query: ClaimQuery) -> Asked:
    reading = Reading(snapshot)
    claim = history.claim(snapshot, query)
    return ask(reading, changes.handle_of(snapshot.db, claim), claim)


def _as_hits(snapshot: Snapshot, rivals: Sequence[Rival]) -> Page[Hit]:
    reading = Reading(snapshot)
    claims = ((changes.claim_of(reading, r.handle, r.claim.context), r.score) for r in rivals)
    found = tuple(hits.hit(reading, claim, score) for claim, score in claims if claim)
    return Page(found, len(found), None)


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


async def look_alikes(
    index: SearchIndex, meaning: Meaning, some: Sequence[Asked], *, linked_too: bool = False
) -> list[list[Rival]]:
    """For each, the likeliest first."""
    offered = await index.read_now(_offer_each, meaning, some)
    possible = await index.node.store.read(_possible, some, offered, linked_too, reader="search")
    wanted, found = defaultdict[str, set[str]](set), []
    for asked, claims in zip(some, possible, strict=True):
        for claim, theirs in claims.values():
            if asked.said.parts.is_prose or theirs.parts.is_prose:
                wanted[claim.key.namespace].update(asked.said.topic, theirs.topic)
    counts = await index.read_now(_count_terms, wanted) if wanted else {}
    for asked, offer, claims in zip(some, offered, possible, strict=True):
        rivals, spare = [], _EMBEDDED_ON_DEMAND
        for handle, (claim, theirs) in claims.items():
            ours, likeness = asked.said, offer[handle]
            if not (ours.parts.is_prose or theirs.parts.is_prose):
                score = await _judge_facts(meaning, ours, theirs)
            else:
                if likeness is None and theirs.text and (spare := spare - 1) >= 0:
                    likeness = await _likeness(meaning, ours.text, theirs.text)
                score = judging.sentences(ours, theirs, counts[claim.key.namespace], likeness)
            rivals += [Rival(score, handle, claim)] if score else []
        rivals.sort(key=lambda rival: (rival.score, rival.claim.claim_id), reverse=True)
        found.append(rivals[:MAX_LOOK_ALIKES])
    return found


async def _judge_facts(meaning: Meaning, a: Said, b: Said) -> float | None:
    """The model is asked about one part only where the other is known to be the same."""
    if score := judging.facts(a, b, None, None):
        return score
    if judging.facts(a, b, None, 1):
        names = words.spaced(a.parts.predicate), words.spaced(b.parts.predicate)
        return judging.facts(a, b, None, await _likeness(meaning, *names))
    if judging.facts(a, b, 1, None):
        return judging.facts(a, b, await _likeness(meaning, a.parts.subject, b.parts.subject), None)
    return None


async def _likeness(meaning: Meaning, left: str, right: str) -> float | None:
    found = await meaning.compare([left], [right])
    return found[0][0] if found else None


def _offer_each(
    db: sqlite3.Connection, meaning: Meaning, some: Sequence[Asked]
) -> list[_Candidates]:
    scopes = {name: Scope.of(db, name) for name in {asked.claim.key.namespace for asked in some}}
    return [_offer(scopes[asked.claim.key.namespace], meaning, asked) for asked in some]


def _offer(scope: Scope, meaning: Meaning, asked: Asked) -> _Candidates:
    db, said = scope.db, asked.said
    if not (said.parts.value and scope.size):
        return {}
    query = f"SELECT space << {SPACE_SHIFT} | n FROM documents WHERE key = ? AND value = ?"
    itself = scalar(db, query, asked.handle)
    sense = _sense(db, meaning, itself)
    found = _by_rare_words(scope, said) if said.parts.is_prose else _by_key(scope, said)
    alike = sense.nearest(scope, _CANDIDATES + 1) if sense else {}
    ids = [document for document in dict.fromkeys([*found, *alike]) if document != itself]
    alike |= sense.of(db, set(ids) - alike.keys()) if sense else {}
    documents = ranking.load(db, ids)
    candidates = {documents[d].handle: alike.get(d) for d in ids if d in documents}
    return dict.fromkeys(asked.near) | candidates


def _sense(db: sqlite3.Connection, meaning: Meaning, document: int | None) -> Sense | None:
    vector = scalar(db, "SELECT vector FROM vectors WHERE id = ?", (document,))
    return meaning.sense_of(model, vector) if vector and (model := meaning.model) else None


def _count_terms(db: sqlite3.Connection, wanted: Mapping[str, set[str]]) -> dict[str, Counts]:
    """Both are by namespace."""
    scopes = {name: Scope.of(db, name) for name in wanted}
    return {
        name: Counts(
            scopes[name].size,
            {t: scopes[name].count(postings.any_of([t]), _RARE_UP_TO) for t in terms},
        )
        for name, terms in wanted.items()
    }


def _by_rare_words(scope: Scope, said: Said) -> list[int]:
    scores: dict[int, float] = {}
    for term in said.topic:
        holders = scope.ids(postings.any_of([term]), _RARE_UP_TO)
        for document in holders:
            scores[document] = scores.get(document, 0) + len(holders) ** -0.5
    return ranking.best(scores, _CANDIDATES + 1)


def _by_key(scope: Scope, said: Said) -> Iterator[int]:
    """Claims that have the whole subject, or a part of it and a part of the predicate."""
    if not (said.subject and said.predicate):
        return
    whole, predicate = postings.all_of(said.subject), postings.any_of(said.predicate)
    yield from (found := scope.ids(whole, _SAME_SUBJECT))
    if len(found) == _SAME_SUBJECT:
        yield from scope.ids(f"{whole} AND {predicate}", _CANDIDATES)
    if len(said.subject) > 1 and judging.may_share_a_subject(said.subject, ()):
        yield from scope.ids(f"{postings.any_of(said.subject)} AND {predicate}", _CANDIDATES)


def _possible(
    snapshot: Snapshot, some: Sequence[Asked], offered: Sequence[_Candidates], linked_too: bool
) -> list[dict[Handle, tuple[Claim, Said]]]:
    reading, found = Reading(snapshot), []
    for asked, offer in zip(some, offered, strict=True):
        claims = {h: changes.claim_of(reading, h, asked.claim.context) for h in offer}
        found.append(
            {
                h: (c, Said(texts.parts(c)))
                for h, c in claims.items()
                if c and is_open(reading, asked.claim, c, linked_too=linked_too)
            }
        )
    return found


def is_open(reading: Reading, a: Claim, b: Claim, *, linked_too: bool = False) -> bool:
    """Whether the two could disagree unnoticed, and no link has said whether they do."""
    namespace = a.key.namespace
    if b.key.namespace != namespace or not contexts.overlap(a.context, b.context):
        return False
    spellings = Spellings((), reading.registry) if linked_too else reading.spellings(namespace)
    if not (
        texts.parts(a).is_prose
        and texts.parts(b).is_prose
        and spellings.takes_many(a.key.predicate)
    ):
        # Under one key they are a conflict already, or just two of its many values.
        if spellings.group(a.key) == spellings.group(b.key):
            return False
        if any(
            spellings.takes_many(c.key.predicate) and not texts.parts(c).is_prose for c in (a, b)
        ):
            return False
    if linked_too or not links.has_any(reading.db, namespace):
        return True
    ours, theirs = (map(ref_to_text, reading.registry[c.key.predicate].own_refs(c)) for c in (a, b))
    pairs = product(OF_VALUES, ours, theirs)
    return not any(links.between(reading.db, namespace, *pair) for pair in pairs)
