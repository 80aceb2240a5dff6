"""Answers a question that takes several facts, by stepping from a value to the subject it names."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from replica.api.paging import take_page
from replica.api.reads import Page, Path, PathsQuery, Step
from replica.facts import reads
from replica.facts.reading import Reading
from replica.facts.reads import Reader
from replica.limits import MAX_KEY_PART_BYTES, MAX_PATH_STEPS
from replica.memory.links import KINDS
from replica.memory.materialize import KeyState
from replica.memory.records import Key
from replica.memory.unicode import fold
from replica.memory.values import Json, canonical
from replica.memory.view import Projection, joined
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
        keys, held, projection = await store.read(_facts_of, query, question, names, at)
        steps = _steps(await reader.consult(projection, query), held)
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
) -> tuple[dict[str, list[Key]], dict[Key, KeyState], Projection]:
    """For each name, the keys under which its facts are listed; and those facts."""
    reading, keys, projections = reads.reading_for(snapshot, query, at), {}, dict[Key, Projection]()
    held: dict[Key, KeyState] = {}
    for name in sorted(names):
        listed = _keys_about(reading, query.namespace, name, _KEYS_LISTED)
        if len(listed) > _KEYS_READ:
            listed.sort(key=lambda key: -question.shares_letters(key.predicate))
        read = [reading.state(key, query.context) for key in listed[:_KEYS_READ]]
        states = {key: state for state in read for key in state.keys}
        projections |= {key: reads.project(reading, state, query) for key, state in states.items()}
        held |= {key: state.keys[key] for key, state in states.items()}
        keys[name] = list(states)
    return keys, held, joined(list(projections.values()))


def _keys_about(reading: Reading, namespace: str, name: str, most: int) -> list[Key]:
    """Of the subjects that are spelled like a name, and of those that are linked to them."""
    linked = reading.spellings(namespace).spelled_like(name)
    found = (
        key
        for one in {name, *linked}
        for key in reading.rows.keys_about(namespace, one, most, past=reading.past)
    )
    return sorted({key for key in found if key.predicate not in KINDS})


def _steps(projection: Projection, held: Mapping[Key, KeyState]) -> dict[Key, list[Step]]:
    """A fact that is unresolved has a step for each of its values."""
    steps = {}
    for e in projection.explanations:
        state, selected = held[e.key], set(e.selected)
        found = (*state.disputes, *filter(None, [state.conflict]))
        against = {claim.claim_id: conflict for conflict in found for claim in conflict.candidates}
        taken: dict[int, Step] = {}
        for claim, group in zip(reversed(state.claims), reversed(state.groups), strict=True):
            is_new = group not in taken or (claim.claim_id in against and not taken[group].conflict)
            if is_new and (claim.claim_id in selected or e.status == "unresolved"):
                stale = tuple(s for s in e.stale if s.value == claim.value)
                taken[group] = Step(
                    e.key, e.status, claim.value, against.get(claim.claim_id), stale
                )
        steps[e.key] = list(taken.values())[:_WIDTH]
    return steps
