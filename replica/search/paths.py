"""Answers a question that takes several facts, by stepping from a value to the subject it names."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from replica.api.paging import take_page
from replica.api.reads import Page, Path, PathsQuery, Step
from replica.facts import reads
from replica.facts.reading import Reading
from replica.facts.reads import Reader
from replica.limits import MAX_KEY_PART_BYTES, MAX_PATH_STEPS
from replica.memory.links import KINDS
from replica.memory.records import Key
from replica.memory.spelling import fold
from replica.memory.values import Json, canonical
from replica.memory.view import Projection, disputes_of, joined, own_conflicts
from replica.search import words
from replica.search.meaning.meaning import Meaning
from replica.search.questions import Edge, Mention, Question
from replica.store.transaction import Snapshot

_STARTS = 8
_WIDTH = 48
"""How many chains are taken a step further."""
_KEYS_LISTED, _KEYS_READ = 2000, 32
"""Of one subject. Those whose predicates share the most letters with the question are read."""
_EMBEDDED = 48
"""How many new predicates and values the model reads at each step."""


class _Chain(NamedTuple):
    score: float
    mention: Mention
    steps: tuple[Step, ...]
    edges: tuple[Edge, ...]
    reached: Json


async def paths(reader: Reader, meaning: Meaning, query: PathsQuery) -> Page[Path]:
    store, question, at = reader.node.store, Question(query.q), reader.instant(query)
    named = await store.read(_named, query, list(question.mentions()), at)
    starts = (_Chain(question.score(m, ()), m, (), (), m.text) for m in named)
    frontier, found = _best(starts, _STARTS), list[_Chain]()
    for _ in range(MAX_PATH_STEPS):
        if not (names := {name for chain in frontier if (name := _as_name(chain.reached))}):
            break
        keys, projection = await store.read(_facts_of, query, question, names, at)
        steps = _steps(await reader.consult(projection, query))
        await _learn(question, meaning, [_edge(s)[0] for some in steps.values() for s in some])
        longer = [
            _extend(question, chain, step)
            for chain in frontier
            for key in keys.get(_as_name(chain.reached), ())
            if all(key != taken.key for taken in chain.steps)
            for step in steps.get(key, ())
        ]
        found += longer
        frontier = _best((chain for chain in longer if _as_name(chain.reached)), _WIDTH)
    # Two mentions may lead down the same steps.
    distinct = {tuple((s.key, canonical(s.value)) for s in c.steps): c for c in _best(found)[::-1]}
    answers = (
        (None, Path(c.reached, any(s.conflict for s in c.steps), c.score, c.steps))
        for c in _best(distinct.values())
    )
    return Page(take_page(answers, query.limit)[0], len(distinct), None)


def _best(chains: Iterable[_Chain], most: int | None = None) -> list[_Chain]:
    def standing(chain: _Chain) -> tuple[object, ...]:
        return -chain.score, -len(chain.mention.text), [step.key for step in chain.steps]

    return sorted(chains, key=standing)[:most]


def _as_name(value: Json) -> str:
    """The spelling under which a value could be a subject, or nothing."""
    is_name = type(value) is int or (isinstance(value, str) and len(value) <= MAX_KEY_PART_BYTES)
    return fold(str(value)) if is_name else ""


def _edge(step: Step) -> tuple[Edge, Json]:
    """What the step says, and where it leads. A `relation` has its own predicate in its value."""
    predicate, value = step.key.predicate, step.value
    if predicate == "relation" and isinstance(value, dict) and "to" in value:
        predicate, value = str(value.get("type", predicate))[:MAX_KEY_PART_BYTES], value["to"]
    return Edge(words.spaced(predicate), str(value) if _as_name(value) else ""), value


def _extend(question: Question, chain: _Chain, step: Step) -> _Chain:
    edge, reached = _edge(step)
    score = question.score(chain.mention, edges := (*chain.edges, edge))
    return _Chain(score, chain.mention, (*chain.steps, step), edges, reached)


async def _learn(question: Question, meaning: Meaning, edges: Sequence[Edge]) -> None:
    texts = dict.fromkeys([*(e.predicate for e in edges), *(e.value for e in edges)])
    new = [text for text in texts if text and text not in question.likeness][:_EMBEDDED]
    question.likeness.update(
        zip(new, await meaning.compare(new, question.words) or (), strict=False)
    )


def _named(
    snapshot: Snapshot, query: PathsQuery, mentions: Sequence[Mention], at: datetime
) -> list[Mention]:
    reading = reads.reading_for(snapshot, query, at)
    return [m for m in mentions if _keys_about(reading, query.namespace, m.text, 1)]


def _facts_of(
    snapshot: Snapshot, query: PathsQuery, question: Question, names: Iterable[str], at: datetime
) -> tuple[dict[str, list[Key]], Projection]:
    """For each name, the keys under which the projection has its facts."""
    reading, keys, projections = reads.reading_for(snapshot, query, at), {}, dict[Key, Projection]()
    for name in sorted(names):
        listed = _keys_about(reading, query.namespace, name, _KEYS_LISTED)
        if len(listed) > _KEYS_READ:
            listed.sort(key=lambda key: -question.shares_letters(key.predicate))
        read = [reading.state(key, query.context) for key in listed[:_KEYS_READ]]
        states = {key: state for state in read for key in state.keys}
        projections |= {key: reads.project(reading, state, query) for key, state in states.items()}
        keys[name] = list(states)
    return keys, joined(list(projections.values()))


def _keys_about(reading: Reading, namespace: str, name: str, most: int) -> list[Key]:
    """Of the subjects that are spelled like a name, and of those that are linked to them."""
    linked = reading.spellings(namespace).spelled_like(name)
    found = (
        key
        for one in {name, *linked}
        for key in reading.rows.keys_about(namespace, one, most, past=reading.past)
    )
    return sorted({key for key in found if key.predicate not in KINDS})


def _steps(projection: Projection) -> dict[Key, list[Step]]:
    """A fact that is unresolved has a step for each rival."""
    selected, own = (
        {claim.claim_id: claim for claim in projection.selected},
        own_conflicts(projection),
    )
    steps = {}
    for e in projection.explanations:
        conflict = own.get(e.key)
        taken = [(selected[claim_id].value, conflict) for claim_id in reversed(e.selected)]
        if conflict and not taken:
            taken = [(value, conflict) for value in reversed(conflict.distinct_values)]
        for dispute in () if conflict else disputes_of(e, projection):
            ours = [
                claim for claim in dispute.candidates if claim.key == e.key
            ] or dispute.candidates[:1]
            taken += [(claim.value, dispute) for claim in ours]
        steps[e.key] = [
            Step(e.key, e.status, value, doubt, tuple(s for s in e.stale if s.value == value))
            for value, doubt in taken[:_WIDTH]
        ]
    return steps
