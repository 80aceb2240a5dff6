"""A LangGraph `BaseStore` on a replica's daemon."""

import asyncio
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import chain, islice, takewhile
from typing import Self, TypeVar

from msgspec.structs import asdict

from replica.api.reads import Page
from replica.api.writes import SEARCH_TEXT
from replica.client.blocking import Client
from replica.errors import ReplicaError, invalid, missing_extra
from replica.integrations import _langgraph_paths as paths
from replica.limits import MAX_KEY_PART_BYTES, MAX_PAGE, MAX_URL_BYTES
from replica.memory.records import Claim, Conflict, Key
from replica.memory.unicode import nfc
from replica.memory.values import Json, as_text, check_value
from replica.memory.view import own_conflicts

try:
    from langgraph.store import base

    from replica.integrations import _langgraph_steps as steps
except ImportError as error:
    raise ImportError(missing_extra("langgraph", "The LangGraph store")) from error

__all__ = ["ReplicaItem", "ReplicaStore"]

log = logging.getLogger(__name__)

T = TypeVar("T")

_PREDICATE = "langgraph_item"
_MAX_QUERY_BYTES = MAX_URL_BYTES // 4
_SPARE = 10
"""A prefix such as `users` also brings items of `users2`, which are then dropped."""
_MAX_INDEXED_CHARS = 20_000
_REFRESH_AFTER = 0.1
"""A refresh is a write to every replica, so it waits until this share of the TTL has passed."""


class ReplicaItem(base.SearchItem):
    """An item. If hosts put rival values, `value` is the newest and `conflict` has them all."""

    __slots__ = ("_claim", "conflict")

    conflict: Conflict | None
    _claim: Claim


class ReplicaStore(base.BaseStore):
    """Items are claims in the namespaces under `root`, so every replica holds them.

    Without a client, it uses the daemon that `Client()` finds. With `keep_parallel`, a put does not
    replace that of a node which runs beside it, so different values become a conflict. With
    `branch`, it reads and writes in that layer over each namespace.
    """

    supports_ttl = True

    def __init__(
        self,
        client: Client | None = None,
        *,
        root: str = "langgraph",
        ttl: base.TTLConfig | None = None,
        keep_parallel: bool = False,
        branch: str | None = None,
    ) -> None:
        self.ttl_config = ttl
        self._keep_parallel = keep_parallel
        self._client = client or Client()
        if branch is not None:
            self._client = self._client.branch(branch)
        self._root = nfc(root)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._client.close()

    def batch(self, ops: Iterable[base.Op]) -> list[base.Result]:
        """Reads see the store as it was before the batch. Its puts are one transaction."""
        results: list[base.Result] = []
        puts: dict[tuple[tuple[str, ...], str], base.PutOp] = {}
        touched: list[ReplicaItem] = []
        for op in ops:
            if isinstance(op, base.GetOp):
                results.append(item := self._get(op))
                touched += [item] if item and op.refresh_ttl else []
            elif isinstance(op, base.SearchOp):
                results.append(list[base.SearchItem](items := self._search(op)))
                touched += items if op.refresh_ttl else []
            elif isinstance(op, base.ListNamespacesOp):
                results.append(self._list(op))
            else:
                puts[tuple(op.namespace), op.key] = op
                results.append(None)
        self._refresh(touched)
        while not self._commit([write for op in puts.values() for write in self._writes(op)]):
            pass
        return results

    def _commit(self, writes: list[dict[str, Json]]) -> bool:
        """False if another writer has replaced a claim that these rest on."""
        try:
            if writes:
                self._client.batch(writes)
        except ReplicaError as error:
            if error.code != "not_active":
                raise
            return False
        return True

    async def abatch(self, ops: Iterable[base.Op]) -> list[base.Result]:
        return await asyncio.to_thread(self.batch, list(ops))

    def conflicts(self, namespace_prefix: tuple[str, ...] = ()) -> list[ReplicaItem]:
        """The items that have rival values. A put settles one."""
        start = self._name(namespace_prefix)
        found = _every(partial(self._client.conflicts, predicate=_PREDICATE, prefix=start))
        items = [
            self._item(_newest(c.candidates), c)
            for c in found
            if _is_under(c.key, start) and not c.link_id
        ]
        return self._unless_outside(start, items)

    async def aconflicts(self, namespace_prefix: tuple[str, ...] = ()) -> list[ReplicaItem]:
        return await asyncio.to_thread(self.conflicts, namespace_prefix)

    def _name(self, labels: Sequence[str]) -> str:
        return "/".join((self._root, *map(paths.escape, labels)))

    def _labels(self, name: str) -> tuple[str, ...]:
        return tuple(map(paths.unescape, name.removeprefix(self._root).split("/")[1:]))

    def _item(self, claim: Claim, conflict: Conflict | None) -> ReplicaItem:
        labels, key = self._labels(claim.key.namespace), paths.unescape(claim.key.subject)
        item = ReplicaItem(labels, key, claim.value, _created(claim), claim.timestamp)
        item.conflict, item._claim = conflict, claim
        return item

    def _get(self, op: base.GetOp) -> ReplicaItem | None:
        name, subject = self._name(op.namespace), paths.escape(op.key)
        if not _can_exist(name, subject):
            return None
        fact = self._client.get(name, subject, _PREDICATE, resolver="latest")
        conflict = fact.conflict or next(iter(fact.disputes), None)
        return self._item(_newest(fact.claims), conflict) if fact.claims else None

    def _search(self, op: base.SearchOp) -> list[ReplicaItem]:
        """As in LangGraph's own stores, a query ranks the items and removes none."""
        start, end = self._name(op.namespace_prefix), op.offset + op.limit
        if not _can_exist(start):
            return []
        size, seen = MAX_PAGE if op.filter else min(end + _SPARE, MAX_PAGE), set[Key]()

        def is_wanted(item: ReplicaItem) -> bool:
            is_new = item._claim.key not in seen
            seen.add(item._claim.key)
            return is_new and (not op.filter or paths.passes(item.value, op.filter))

        found = chain(self._hits(start, op.query or "", size), self._items(start, size))
        return self._unless_outside(start, [*islice(filter(is_wanted, found), op.offset, end)])

    def _hits(self, start: str, query: str, size: int) -> Iterator[ReplicaItem]:
        query = query.encode(errors="ignore")[:_MAX_QUERY_BYTES].decode(errors="ignore")
        for hit in _every(partial(self._client.search, query, under=start), size) if query else ():
            if _is_under(hit.claim.key, start):
                own = hit.conflict if hit.conflict and not hit.conflict.link_id else None
                item = self._item(_newest(own.candidates) if own else hit.claim, hit.conflict)
                item.score = hit.score
                yield item

    def _unless_outside(self, start: str, found: list[T]) -> list[T]:
        """On a scoped replica, a search is refused for a path that a listing only finds empty."""
        if not found and _can_exist(start):
            self._client.search("", under=start, limit=1)
        return found

    def _items(self, start: str, size: int) -> Iterator[ReplicaItem]:
        read = partial(self._client.view, predicate=_PREDICATE, prefix=start, resolver="latest")
        page = read(limit=size)
        while True:
            conflicts = own_conflicts(page)
            for claim in page.selected:
                if _is_under(claim.key, start):
                    yield self._item(claim, conflicts.get(claim.key))
                elif claim.key.namespace > start + "/":
                    return
            if page.next is None:
                return
            page = read(limit=MAX_PAGE, cursor=page.next)

    def _list(self, op: base.ListNamespacesOp) -> list[tuple[str, ...]]:
        names = _every(partial(self._client.namespaces, self._root))
        found = {
            labels[: op.max_depth]
            for labels in (self._labels(n) for n in names if f"{n}/".startswith(f"{self._root}/"))
            if all(
                paths.fits(labels, condition.path)
                if condition.match_type == "prefix"
                else paths.fits(labels[::-1], condition.path[::-1])
                for condition in op.match_conditions or ()
            )
        }
        prefix = next((c.path for c in op.match_conditions or () if c.match_type == "prefix"), ())
        start = self._name(tuple(takewhile(lambda label: label != "*", prefix)))
        return self._unless_outside(start, sorted(found))[op.offset :][: op.limit]

    def _writes(self, op: base.PutOp) -> Iterator[dict[str, Json]]:
        """Only claims that this replica holds are retracted, so another host's put is a rival."""
        name, subject = self._name(op.namespace), paths.escape(op.key)
        if op.value is None and not _can_exist(name, subject):
            return
        seen = self._client.get(name, subject, _PREDICATE, resolver="strict").claims
        reason = "deleted" if op.value is None else "replaced by a later put"
        step = steps.current() if self._keep_parallel else []
        for claim in seen:
            if not steps.are_parallel(step, claim.provenance.get("step")):
                yield _retraction(claim, reason, if_active=op.value is None)
        if op.value is not None:
            try:
                check_value(
                    value := dict(op.value) if isinstance(op.value, Mapping) else op.value, "value"
                )
            except ValueError as error:
                raise invalid(str(error)) from None
            about: dict[str, Json] = (
                {"created_at": min(map(_created, seen)).isoformat()} if seen else {}
            )
            if op.index is not None:
                found = (t for path in op.index or () for t in base.get_text_at_path(value, path))
                about[SEARCH_TEXT] = "\n".join(map(_unescaped, found))[:_MAX_INDEXED_CHARS]
            if op.ttl is not None:
                about["ttl_s"] = 60 * op.ttl
            key = {"namespace": name, "subject": subject, "predicate": _PREDICATE}
            said = {"value": value, "provenance": about, "ttl_s": about.get("ttl_s")}
            if step:
                about["step"] = step
                yield {"type": "claim", **key, **said}
            else:  # which also takes what another process on this host has put since that read
                yield {"type": "correction", **key, **said, "reason": reason}

    def _refresh(self, items: Iterable[ReplicaItem]) -> None:
        """Claim each value again with a later end, unless it was replaced or is in dispute."""
        due = {i._claim.claim_id: i._claim for i in items if _needs_refresh(i)}
        writes: list[dict[str, Json]] = []
        for claim in due.values():
            said = {"value": claim.value, "timestamp": claim.timestamp}
            said |= {"provenance": claim.provenance, "ttl_s": claim.provenance["ttl_s"]}
            writes += (
                _retraction(claim, "read again", if_active=True),
                {"type": "claim", **asdict(claim.key), **said},
            )
        try:
            if not self._commit(writes) and len(due) > 1:
                for pair in zip(writes[::2], writes[1::2], strict=True):
                    self._commit([*pair])
        except ReplicaError as error:  # a replica that can't write can still read
            log.warning("could not refresh the TTL of %d items: %s", len(due), error)


def _is_under(key: Key, start: str) -> bool:
    return key.predicate == _PREDICATE and f"{key.namespace}/".startswith(f"{start}/")


def _can_exist(*parts: str) -> bool:
    return all(len(part.encode(errors="replace")) <= MAX_KEY_PART_BYTES for part in parts)


def _retraction(claim: Claim, reason: str, *, if_active: bool) -> dict[str, Json]:
    target = {"namespace": claim.key.namespace, "target_claim_id": claim.claim_id}
    return {"type": "retraction", **target, "reason": reason, "if_active": if_active}


def _unescaped(text: str) -> str:
    """LangGraph gives an object or a list as JSON, in which an escape would join two words."""
    with suppress(ValueError, RecursionError):
        if text.startswith(("{", "[")):
            return as_text(json.loads(text))
    return text


def _needs_refresh(item: ReplicaItem) -> bool:
    claim = item._claim
    ttl_s = claim.provenance.get("ttl_s")
    if item.conflict and not item.conflict.link_id:
        return False
    if claim.valid_until is None or not isinstance(ttl_s, int | float):
        return False
    return (claim.valid_until - datetime.now(UTC)).total_seconds() < (1 - _REFRESH_AFTER) * ttl_s


def _newest(claims: Sequence[Claim]) -> Claim:
    return max(claims, key=lambda claim: claim.timestamp)


def _created(claim: Claim) -> datetime:
    with suppress(KeyError, TypeError, ValueError):  # provenance is any writer's word
        if (created := datetime.fromisoformat(claim.provenance["created_at"])).tzinfo:
            return created
    return claim.timestamp


def _every(read: Callable[..., Page[T]], first: int = MAX_PAGE) -> Iterator[T]:
    page = read(limit=first)
    yield from page.items
    while page.next:
        page = read(limit=MAX_PAGE, cursor=page.next)
        yield from page.items
