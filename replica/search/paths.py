"""Answers a question that takes several facts, by stepping from a value to the subject it names."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from replica.api.paging import take_page
from replica.api.reads import Page, Path, PathsQuery, Step
from replica.facts import reads
from replica.facts.reads import Reader
from replica.facts.rows import Rows
from replica.limits import MAX_KEY_PART_BYTES, MAX_PATH_STEPS
from replica.memory.records import Key
from replica.memory.spelling import fold
from replica.memory.values import Json, canonical
from replica.memory.view import Projection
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
    named = await store.read(_named, query, list(question.mentions()))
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
        (None, Path(c.reached, any(s.is_disputed for s in c.steps), c.score, c.steps))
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


def _named(snapshot: Snapshot, query: PathsQuery, mentions: Sequence[Mention]) -> list[Mention]:
    rows, past = Rows(snapshot), reads.looks_back(query)
    return [m for m in mentions if rows.keys_about(query.namespace, m.text, 1, past=past)]


def _facts_of(
    snapshot: Snapshot, query: PathsQuery, question: Question, names: Iterable[str], at: datetime
) -> tuple[dict[str, list[Key]], Projection]:
    rows, keys, projections = Rows(snapshot), {}, []
    for name in sorted(names):
        listed = rows.keys_about(query.namespace, name, _KEYS_LISTED, past=reads.looks_back(query))
        if len(listed) > _KEYS_READ:
            listed.sort(key=lambda key: -question.shares_letters(key.predicate))
        keys[name] = listed[:_KEYS_READ]
        projections += [reads.read_key(rows, key, query, at)[1] for key in keys[name]]
    return keys, reads.joined(projections)


def _steps(projection: Projection) -> dict[Key, list[Step]]:
    """A fact that is unresolved has a step for each rival."""
    values = {claim.claim_id: claim.value for claim in projection.selected}
    conflicts = {c.key: c for c in (*projection.unresolved, *projection.surfaced_conflicts)}
    steps = {}
    for e in projection.explanations:
        conflict = conflicts.get(e.key)
        chosen = [values[claim_id] for claim_id in reversed(e.selected)]
        shown = chosen or (conflict.distinct_values[::-1] if conflict else ())
        steps[e.key] = [Step(e.key, e.status, value, conflict) for value in shown[:_WIDTH]]
    return steps
