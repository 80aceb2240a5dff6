"""Walks the facts that fit a query's filters, in order of key, and each once."""

from collections.abc import Iterator
from heapq import merge
from itertools import groupby, product
from operator import itemgetter

from crypto import patterns
from replica.api.reads import ConflictsQuery, Narrowable, ViewQuery
from replica.facts.reading import Reading
from replica.memory.materialize import MemoryState
from replica.memory.records import Key
from replica.store.database import end_of_prefix, in_namespaces, where

Filters = ViewQuery | ConflictsQuery
Position = tuple[str, str, str]
LIVE, DEAD, DISPUTED = "live = 1", "live = 0", "disputed"

_COLUMNS = ("namespace", "subject", "predicate")


def condition(query: Filters, **named: str | None) -> tuple[str, list[object]]:
    """For the query's namespace and prefix, and any other columns."""
    text, values = in_namespaces(
        "+namespace" if query.within else "namespace", query.namespace, query.within
    )
    others, more = where(**named)
    text, values = f"{text} AND {others}", values + more
    if query.prefix:
        text += " AND +namespace >= ? AND namespace < ?"
        values += query.prefix, end_of_prefix(query.prefix)
    return text, values


def covers(query: Narrowable, namespace: str) -> bool:
    return (
        getattr(query, "namespace", None) in (None, namespace)
        and namespace.startswith(getattr(query, "prefix", ""))
        and patterns.fits(query.within, namespace)
    )


def _names(
    reading: Reading, query: Filters
) -> tuple[tuple[str | None, ...], tuple[str | None, ...]]:
    """In one namespace, a filter takes in the spellings that are linked to it."""
    subject, predicate = query.subject, query.predicate
    if query.namespace is None:
        return (subject,), (predicate,)
    linked = reading.spellings(query.namespace)
    return linked.subjects.get(subject or "", (subject,)), linked.predicates.get(
        predicate or "", (predicate,)
    )


def fits(reading: Reading, query: Filters, key: Key) -> bool:
    subjects, predicates = _names(reading, query)
    return (query.subject is None or key.subject in subjects) and (
        query.predicate is None or key.predicate in predicates
    )


def _keys(
    reading: Reading,
    query: Filters,
    names: tuple[str | None, str | None],
    flag: str,
    after: Position,
) -> Iterator[tuple[Position, int]]:
    text, values = condition(query, subject=names[0], predicate=names[1])
    # Columns fixed by a filter are left out of the comparison, so that it can seek in the index.
    fixed = 0 if query.namespace is None else 1 if names[0] is None else 2
    if fixed == 2 and names[0] != after[1]:  # one of several spellings, or the first page
        if str(names[0]) < after[1]:
            return
        after = "", "", ""
    rest, marks = ", ".join(_COLUMNS[fixed:]), ", ".join("?" * (3 - fixed))
    index = "keys_disputed" if flag == DISPUTED else "keys_in_order"
    for key_id, namespace, subject, predicate in reading.db.execute(
        f"SELECT id, namespace, subject, predicate FROM keys INDEXED BY {index} WHERE {flag} "
        f"AND {text} AND ({rest}) > ({marks}) ORDER BY namespace, subject, predicate",
        (*values, *after[fixed:]),
    ):
        yield (namespace, subject, predicate), key_id


def facts(
    reading: Reading, query: Filters, flags: tuple[str, ...], after: Position
) -> Iterator[tuple[Position, MemoryState]]:
    """A fact with several spellings comes at the first that fits the filters and has a claim."""
    listed_at: dict[Position, Key | None] = {}
    wanted = product(product(*_names(reading, query)), flags)
    added = reading.touched_keys() if DISPUTED in flags else reading.rows.added_keys()
    own = (
        ((k.namespace, k.subject, k.predicate), 0)
        for k in added
        if covers(query, k.namespace) and fits(reading, query, k)
    )
    found = merge(
        *(_keys(reading, query, *both, after) for both in wanted),
        sorted(one for one in own if one[0] > after),
    )
    for position, same in groupby(found, itemgetter(0)):
        key, key_id = Key(*position), max(key_id for _, key_id in same)
        group = reading.spellings(key.namespace).group(key)
        if listed_at.get(group, key) != key:
            continue
        state = reading.state(key, query.context, key_id)
        spelled = {claim.key for held in state.keys.values() for claim in held.claims}
        if spelled != {key}:
            listed_at[group] = min(
                (k for k in spelled if k == key or fits(reading, query, k)), default=None
            )
        if listed_at.get(group, key) == key:
            yield position, state
