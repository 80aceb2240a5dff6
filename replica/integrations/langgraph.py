"""A LangGraph `BaseStore` on a replica's daemon."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Self, TypeVar

from replica.api.reads import Page
from replica.client.blocking import Client
from replica.errors import invalid, missing_extra
from replica.integrations import _langgraph_paths as paths
from replica.limits import MAX_PAGE
from replica.memory.records import Claim, Conflict
from replica.memory.unicode import nfc
from replica.memory.values import Json, check_value

try:
    from langgraph.store import base
except ImportError as error:
    raise ImportError(missing_extra("langgraph", "The LangGraph store")) from error

__all__ = ["ReplicaItem", "ReplicaStore"]

T = TypeVar("T")

_PREDICATE = "langgraph_item"


class ReplicaItem(base.SearchItem):
    """An item. If hosts put rival values, `value` is the newest and `conflict` has them all."""

    __slots__ = ("conflict",)

    conflict: Conflict | None


class ReplicaStore(base.BaseStore):
    """Items are claims in the namespaces under `root`, so every replica holds them.

    Without a client, it uses the daemon that `Client()` finds.
    """

    def __init__(self, client: Client | None = None, *, root: str = "langgraph") -> None:
        self._client = client or Client()
        self._root = nfc(root)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.close()

    def batch(self, ops: Iterable[base.Op]) -> list[base.Result]:
        """Reads see the store as it was before the batch. Its puts are one transaction."""
        results: list[base.Result] = []
        puts: dict[tuple[tuple[str, ...], str], base.PutOp] = {}
        for op in ops:
            if isinstance(op, base.GetOp):
                results.append(self._get(op))
            elif isinstance(op, base.SearchOp):
                results.append(self._search(op))
            elif isinstance(op, base.ListNamespacesOp):
                results.append(self._list(op))
            else:
                puts[tuple(op.namespace), op.key] = op
                results.append(None)
        if writes := [write for op in puts.values() for write in self._writes(op)]:
            self._client.batch(writes)
        return results

    async def abatch(self, ops: Iterable[base.Op]) -> list[base.Result]:
        return await asyncio.to_thread(self.batch, list(ops))

    def conflicts(self, namespace_prefix: tuple[str, ...] = ()) -> list[ReplicaItem]:
        """The items that have rival values. A put settles one."""
        return [
            self._item(_newest(conflict.candidates), conflict)
            for name in self._names(namespace_prefix)
            for conflict in _every(partial(self._client.conflicts, name, None, _PREDICATE))
        ]

    async def aconflicts(self, namespace_prefix: tuple[str, ...] = ()) -> list[ReplicaItem]:
        return await asyncio.to_thread(self.conflicts, namespace_prefix)

    def _name(self, labels: Sequence[str]) -> str:
        return "/".join((self._root, *map(paths.escape, labels)))

    def _labels(self, name: str) -> tuple[str, ...]:
        return tuple(map(paths.unescape, name.removeprefix(self._root).split("/")[1:]))

    def _names(self, prefix: Sequence[str]) -> Iterator[str]:
        start = self._name(prefix)
        found = _every(partial(self._client.namespaces, start))
        return (name for name in found if name == start or name.startswith(start + "/"))

    def _item(self, claim: Claim, conflict: Conflict | None) -> ReplicaItem:
        labels, key = self._labels(claim.key.namespace), paths.unescape(claim.key.subject)
        item = ReplicaItem(labels, key, claim.value, _created(claim), claim.timestamp)
        item.conflict = conflict
        return item

    def _get(self, op: base.GetOp) -> ReplicaItem | None:
        key = self._name(op.namespace), paths.escape(op.key), _PREDICATE
        fact = self._client.get(*key, resolver="latest")
        shown = (claim for claim in fact.claims if claim.claim_id in fact.explanation.selected)
        return next((self._item(claim, fact.conflict) for claim in shown), None)

    def _items(self, name: str) -> Iterator[ReplicaItem]:
        cursor = None
        while True:
            page = self._client.view(name, None, _PREDICATE, cursor=cursor, resolver="latest")
            conflicts = {conflict.key: conflict for conflict in page.surfaced_conflicts}
            yield from (self._item(claim, conflicts.get(claim.key)) for claim in page.selected)
            if (cursor := page.next) is None:
                return

    def _search(self, op: base.SearchOp) -> list[base.SearchItem]:
        items: Iterable[ReplicaItem] = (
            item
            for name in self._names(op.namespace_prefix)
            for item in self._scored(name, op.query)
            if not op.filter or paths.passes(item.value, op.filter)
        )
        if op.query:  # as in LangGraph's own stores, a query ranks the items and removes none
            items = sorted(items, key=lambda item: -(item.score or 0))
        return list(islice(items, op.offset, op.offset + op.limit))

    def _scored(self, name: str, query: str | None) -> Iterator[ReplicaItem]:
        scores: dict[str, float] = {}
        for hit in _every(partial(self._client.search, query, name)) if query else ():
            scores.setdefault(paths.unescape(hit.claim.key.subject), hit.score)
        for item in self._items(name):
            item.score = scores.get(item.key)
            yield item

    def _list(self, op: base.ListNamespacesOp) -> list[tuple[str, ...]]:
        found = {
            labels[: op.max_depth]
            for labels in map(self._labels, self._names(()))
            if all(
                paths.fits(labels, condition.path)
                if condition.match_type == "prefix"
                else paths.fits(labels[::-1], condition.path[::-1])
                for condition in op.match_conditions or ()
            )
        }
        return sorted(found)[op.offset :][: op.limit]

    def _writes(self, op: base.PutOp) -> Iterator[dict[str, Json]]:
        """Only the claims seen here are retracted, so a concurrent put becomes a conflict."""
        name, subject = self._name(op.namespace), paths.escape(op.key)
        seen = self._client.get(name, subject, _PREDICATE, resolver="strict").claims
        reason = "deleted" if op.value is None else "replaced by a later put"
        for claim in seen:
            target = {"namespace": name, "target_claim_id": claim.claim_id}
            yield {"type": "retraction", **target, "reason": reason}
        if op.value is not None:
            try:
                check_value(op.value, "value")
            except ValueError as error:
                raise invalid(str(error)) from None
            key = {"namespace": name, "subject": subject, "predicate": _PREDICATE}
            created = {"created_at": min(map(_created, seen)).isoformat()} if seen else {}
            yield {"type": "claim", **key, "value": op.value, "provenance": created}


def _newest(claims: Sequence[Claim]) -> Claim:
    return max(claims, key=lambda claim: claim.timestamp)


def _created(claim: Claim) -> datetime:
    with suppress(KeyError, TypeError, ValueError):  # provenance is any writer's word
        if (created := datetime.fromisoformat(claim.provenance["created_at"])).tzinfo:
            return created
    return claim.timestamp


def _every(read: Callable[..., Page[T]]) -> Iterator[T]:
    page = read(limit=MAX_PAGE)
    yield from page.items
    while page.next:
        page = read(limit=MAX_PAGE, cursor=page.next)
        yield from page.items
