"""What each endpoint does. The socket API and embedded use both call this."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from replica.api import endpoints, operations, reads, writes
from replica.api.endpoints import Endpoint, Q, R
from replica.api.fields import Request
from replica.api.reads import Page
from replica.api.writes import WriteOptions
from replica.daemon import agreement, governance, status, upkeep
from replica.daemon.llm import ModelResolver
from replica.daemon.node import Node
from replica.errors import ReplicaError, refused
from replica.limits import MAX_WATCHERS
from replica.memory.records import Conflict, Key
from replica.memory.view import Projection
from replica.store import events, receipts, review
from replica.store import reads as stored
from replica.store.ledger import Ledger
from replica.store.rows import Rows
from replica.store.writes import Writer
from replica.times import from_us

T = TypeVar("T")

_HEARTBEAT_S = 15.0
_NO_OPTIONS = WriteOptions()


def whole(items: tuple[T, ...]) -> Page[T]:
    return Page(items, len(items), None)


class Service:
    def __init__(self, node: Node) -> None:
        self.node = node
        llm, base = node.config.llm, node.keyring.directory or Path()
        self._model = ModelResolver(llm, base, node.store) if llm else None
        self._watchers = 0
        self._handlers: dict[Endpoint[Any, Any], Callable[[Any], Awaitable[Any]]] = {}
        on, e = self._on, endpoints
        on(e.IMPORT, self._import)
        on(e.FACT, self._fact)
        on(e.VIEW, self._view)
        on(e.CONFLICTS, self._conflicts)
        on(e.HISTORY, self._reading(stored.history))
        on(e.SEARCH, self._reading(lambda rows, q: stored.search(rows, q, self._now())))
        on(e.DECISIONS, self._reading(stored.decisions))
        on(e.EVIDENCE, self._reading(stored.evidence))
        on(e.NAMESPACES, self._reading(stored.namespaces))
        on(e.QUARANTINE, self._reading(lambda rows, q: review.items(rows.db, node.trust, q)))
        on(
            e.QUARANTINE_ITEM,
            self._reading(lambda rows, q: review.detail(rows.db, node.trust, q.id)),
        )
        on(
            e.DROP,
            lambda request: node.store.write(
                lambda ledger: review.drop(ledger.db, ledger.trust, request)
            ),
        )
        on(e.HEALTH, lambda _: _ready(operations.Health("ok")))
        on(e.STATUS, lambda _: status.status(node))
        on(e.MEMBERS, lambda _: _ready(whole(status.members(node))))
        on(e.SYNC, partial(agreement.sync, node))
        on(e.LINK, self._link)
        on(e.INVITE, partial(governance.invite, node))
        on(e.REVOKE, partial(governance.revoke, node))
        on(e.ROTATE, node.rotation.rotate)
        on(e.ADMIN_KEY, partial(governance.admin_key, node))
        on(e.ADMIN_REVOKE, partial(governance.draft_admin_revocation, node))
        on(e.RELEASE, partial(governance.release, node))
        on(e.CONTRACTS, lambda _: _ready(whole(upkeep.contracts(node))))
        on(e.SET_CONTRACT, partial(upkeep.set_contract, node))
        on(e.CHECK_CONTRACTS, lambda _: upkeep.check_contracts(node))
        on(e.COMPACT, partial(upkeep.compact, node))
        on(e.ERASE, partial(upkeep.erase, node))
        on(e.VERIFY, partial(upkeep.verify, node))

    def _on(self, endpoint: Endpoint[Q, R], handler: Callable[[Q], Awaitable[R]]) -> None:
        self._handlers[endpoint] = handler

    def _reading(self, read: Callable[[Rows, Q], R]) -> Callable[[Q], Awaitable[R]]:
        return lambda query: self.node.store.read(lambda rows: read(rows, query))

    def _now(self) -> datetime:
        return from_us(self.node.clock_us())

    async def call(
        self, endpoint: Endpoint[Q, R], request: Q, options: WriteOptions = _NO_OPTIONS
    ) -> R:
        if endpoint.kind == "write":
            return await self._write(endpoint, request, options)
        response: R = await self._handlers[endpoint](request)
        return response

    async def _write(
        self, endpoint: Endpoint[Any, R], request: Request, options: WriteOptions
    ) -> R:
        def job(ledger: Ledger) -> Callable[[], tuple[R, list[bytes]]]:
            writer = Writer(ledger, self.node.signer)
            stage: Callable[..., Callable[[], Any]] = (
                writer.batch if isinstance(request, writes.BatchRequest) else writer.write
            )
            key = options.idempotency_key
            return receipts.once(
                ledger, writer, key, request, endpoint.response, partial(stage, request)
            )

        response, op_ids = await self.node.store.submit(job)
        if options.wait_for and op_ids:
            await agreement.replicated(self.node, op_ids, options.wait_for, options.timeout)
        return response

    async def _import(self, request: writes.ImportRequest) -> writes.Imported:
        signer = self.node.signer
        return await self.node.store.write(lambda ledger: Writer(ledger, signer).add_new(request))

    def _instant(self, options: reads.ViewOptions) -> datetime:
        """A view of the past is also taken at that instant, unless the reader names another."""
        if options.resolver == "llm" and self._model is None:
            raise refused("the `llm` resolver is off; add an [llm] section to config.toml")
        return options.valid_at or options.as_of or self._now()

    async def _consult(self, projection: Projection, options: reads.ViewOptions) -> Projection:
        if options.resolver == "llm" and self._model is not None:
            return await self._model.resolve(projection)
        return projection

    async def _fact(self, query: reads.FactQuery) -> reads.Fact:
        at = self._instant(query)
        claims, projection = await self.node.store.read(lambda rows: stored.fact(rows, query, at))
        key, read = (
            Key(query.namespace, query.subject, query.predicate),
            status.read_block(self.node, at),
        )
        return reads.fact_of(key, claims, await self._consult(projection, query), read)

    async def _view(self, query: reads.ViewQuery) -> reads.View:
        at = self._instant(query)
        projection, cursor = await self.node.store.read(lambda rows: stored.view(rows, query, at))
        read = status.read_block(self.node, at)
        return reads.view_of(await self._consult(projection, query), cursor, read)

    async def _conflicts(self, query: reads.ConflictsQuery) -> Page[Conflict]:
        try:
            await self.node.apply_clock()
        except ReplicaError as error:  # reads go on when the disk is full, which status reports
            if error.code != "storage_full":
                raise
        return await self.node.store.read(lambda rows: stored.conflicts(rows, query, self._now()))

    async def _link(self, request: operations.LinkRequest) -> operations.LinkRequest:
        await self.node.replication.set_online(request.online)
        return request

    async def watch(
        self, query: reads.WatchQuery
    ) -> AsyncGenerator[tuple[list[reads.Event], str], None]:
        """Pages of events, each with the cursor after it. The first comes at once.

        A watcher reads from the stored log at its own pace, so a stalled one holds nothing up.
        """
        node = self.node
        if self._watchers >= MAX_WATCHERS:
            raise ReplicaError("busy", f"{MAX_WATCHERS} watchers are already connected")
        self._watchers += 1
        try:
            cursor = query.cursor or await node.store.read(lambda rows: events.head(rows.db))
            while not node.closing:
                seen = node.changed.count
                read = partial(
                    events.read, cursor=cursor, namespace=query.namespace, now=self._now()
                )
                found, cursor, more = await node.store.read(read)
                yield found, cursor
                if not more:
                    await node.changed.wait(_HEARTBEAT_S, since=seen)
        finally:
            self._watchers -= 1


async def _ready(value: T) -> T:
    return value
