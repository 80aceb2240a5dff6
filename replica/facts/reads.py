"""Facts, views and conflicts, by running memory's pure functions on one key's rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from heapq import merge
from itertools import chain

from replica.api import reads as api
from replica.api.paging import from_cursor, take_page
from replica.api.reads import Page
from replica.errors import ReplicaError, refused
from replica.facts.llm import ModelResolver
from replica.facts.rows import JOIN_OPS, SELECT_RECORDS, Rows
from replica.memory.materialize import MemoryState
from replica.memory.records import Claim, Conflict, Decision, Key
from replica.memory.resolvers import RANKED, Decided, Resolver
from replica.memory.view import Projection, build_view
from replica.node.node import Node
from replica.node.peers import read_block
from replica.store.database import end_of_prefix, scalar, where
from replica.store.transaction import Snapshot
from replica.times import from_us

_COLUMNS = ("namespace", "subject", "predicate")


@dataclass(frozen=True)
class Reader:
    node: Node
    model: ModelResolver | None

    async def fact(self, query: api.FactQuery) -> api.Fact:
        at = self.instant(query)
        claims, projection = await self.node.store.read(fact, query, at)
        key, read = Key(query.namespace, query.subject, query.predicate), read_block(self.node, at)
        return api.fact_of(key, claims, await self.consult(projection, query), read)

    async def view(self, query: api.ViewQuery) -> api.View:
        at = self.instant(query)
        projection, cursor = await self.node.store.read(view, query, at)
        read = read_block(self.node, at)
        return api.view_of(await self.consult(projection, query), cursor, read)

    def instant(self, options: api.ViewOptions) -> datetime:
        """A view of the past is also taken at that instant, unless the reader names another."""
        if options.resolver == "llm" and self.model is None:
            raise refused("the `llm` resolver is off; add an [llm] section to config.toml")
        return options.valid_at or options.as_of or from_us(self.node.clock_us())

    async def consult(self, projection: Projection, options: api.ViewOptions) -> Projection:
        if options.resolver == "llm" and self.model is not None:
            return await self.model.resolve(projection)
        return projection


async def apply_clock(node: Node) -> None:
    """Before a read that trusts the index on which claims hold now."""
    try:
        await node.store.apply_clock()
    except ReplicaError as error:  # reads go on while writes fail, which status reports
        if error.code not in ("storage_full", "database_replaced"):
            raise


async def list_conflicts(node: Node, query: api.ConflictsQuery) -> Page[Conflict]:
    await apply_clock(node)
    return await node.store.read(conflicts, query)


async def list_namespaces(node: Node, query: api.NamespacesQuery) -> Page[str]:
    await apply_clock(node)
    return await node.store.read(_namespaces, query)


def _condition(query: api.ViewQuery | api.ConflictsQuery) -> tuple[str, list[object]]:
    condition, values = where(**{column: getattr(query, column) for column in _COLUMNS})
    if query.prefix:
        condition += " AND +namespace >= ? AND namespace < ?"
        values += query.prefix, end_of_prefix(query.prefix)
    return condition, values


def _keys(
    rows: Rows, query: api.ViewQuery | api.ConflictsQuery, flag: str
) -> Iterator[tuple[tuple[str, ...], int]]:
    """The keys after the cursor that fit the query's filters and have a flag set, in order."""
    after = from_cursor(query.cursor, (query.prefix, "", ""), tuple[str, str, str])
    condition, values = _condition(query)
    # Columns fixed by a filter are left out of the comparison, so that it can seek in the index.
    fixed = next((n for n in range(2) if getattr(query, _COLUMNS[n]) is None), 2)
    rest, marks = ", ".join(_COLUMNS[fixed:]), ", ".join("?" * (3 - fixed))
    index = "keys_disputed" if flag == "disputed" else "keys_in_order"
    for key_id, *key in rows.db.execute(
        f"SELECT id, namespace, subject, predicate FROM keys INDEXED BY {index} WHERE {flag} "
        f"AND {condition} AND ({rest}) > ({marks}) ORDER BY namespace, subject, predicate",
        (*values, *after[fixed:]),
    ):
        yield tuple(key), key_id


def looks_back(options: api.ViewOptions) -> bool:
    return bool(options.as_of or options.valid_at)


def _project(rows: Rows, state: MemoryState, options: api.ViewOptions) -> Projection:
    # A model is asked afterwards, outside the snapshot, about what `strict` leaves open.
    resolver: Resolver = RANKED.get(options.resolver, RANKED["strict"])
    if options.resolver == "decided" and options.scope is not None:
        found: list[Decision] = []
        for conflict in state.conflicts:
            decided = rows.db.execute(
                f"{SELECT_RECORDS} decisions {JOIN_OPS} "
                "WHERE namespace = ? AND scope = ? AND conflict_id = ?",
                (conflict.key.namespace, options.scope, conflict.conflict_id),
            )
            found += rows.records(decided, Decision).values()
        as_of = options.as_of
        resolver = Decided((d for d in found if not as_of or d.time <= as_of), options.scope)
    return build_view(state, resolver, options.prefer)


def fact(
    snapshot: Snapshot, query: api.FactQuery, at: datetime
) -> tuple[tuple[Claim, ...], Projection]:
    key = Key(query.namespace, query.subject, query.predicate)
    return read_key(Rows(snapshot), key, query, at)


def read_key(
    rows: Rows, key: Key, options: api.ViewOptions, at: datetime
) -> tuple[tuple[Claim, ...], Projection]:
    state = rows.state(rows.key_id(key), at, options.as_of, past=looks_back(options))
    claims = state.keys[key].claims if state.keys else ()
    return claims, _project(rows, state, options)


def view(snapshot: Snapshot, query: api.ViewQuery, at: datetime) -> tuple[Projection, str | None]:
    rows = Rows(snapshot)
    keys = _keys(rows, query, "live = 1")
    if looks_back(query):
        keys = iter(merge(keys, _keys(rows, query, "live = 0")))
    states = (
        (key, rows.state(key_id, at, query.as_of, past=looks_back(query))) for key, key_id in keys
    )
    projections = ((key, _project(rows, state, query)) for key, state in states if state.keys)
    page, cursor = take_page(projections, query.limit)
    return joined(page), cursor


def joined(page: Sequence[Projection]) -> Projection:
    return Projection(
        tuple(chain.from_iterable(p.selected for p in page)),
        tuple(chain.from_iterable(p.unresolved for p in page)),
        tuple(chain.from_iterable(p.surfaced_conflicts for p in page)),
        tuple(chain.from_iterable(p.explanations for p in page)),
    )


def count_conflicts(snapshot: Snapshot, query: api.ConflictsQuery) -> int:
    condition, values = _condition(query)
    counting = f"SELECT count(*) FROM keys WHERE disputed AND {condition}"
    return int(scalar(snapshot.db, counting, values))


def conflicts(snapshot: Snapshot, query: api.ConflictsQuery) -> Page[Conflict]:
    rows, now = Rows(snapshot), snapshot.now
    found = (
        (key, conflict)
        for key, key_id in _keys(rows, query, "disputed")
        for conflict in rows.state(key_id, now).conflicts
    )
    page, cursor = take_page(found, query.limit)
    return Page(page, count_conflicts(snapshot, query), cursor)


def _namespaces(snapshot: Snapshot, query: api.NamespacesQuery) -> Page[str]:
    names: list[str] = []
    first = "SELECT min(namespace) FROM keys WHERE live = 1 AND namespace {} ?"
    name = scalar(snapshot.db, first.format(">="), (query.prefix,))
    while name is not None and name.startswith(query.prefix):
        names.append(name)
        name = scalar(snapshot.db, first.format(">"), (name,))
    after = from_cursor(query.cursor, "")
    page, cursor = take_page(((name, name) for name in names if name > after), query.limit)
    return Page(page, len(names), cursor)
