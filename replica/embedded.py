"""A replica inside the program, with no daemon and no socket."""

import tempfile
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import IO, Self, TypeVar

from crypto.keyfile import Credential
from crypto.keys import SecretKey
from replica.api import fields
from replica.api.reads import Event, WatchQuery
from replica.api.writes import Merged
from replica.client.awaitable import AsyncMemory
from replica.client.calls import Call
from replica.daemon import bundles, setup, upkeep
from replica.daemon.keyring import Keyring
from replica.daemon.node import Parts, parts_of, run_node
from replica.daemon.plugins import installed_functions
from replica.daemon.service import Service
from replica.home import Home, StrPath
from replica.store import enrolment
from replica.times import wall_clock_us

R = TypeVar("R")


class Replica(AsyncMemory):
    """It has the methods of `AsyncClient`. Get one from `open` or `in_memory`."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._node = service.node

    @classmethod
    @asynccontextmanager
    async def open(
        cls, home: StrPath | None = None, *, name: str | None = None
    ) -> AsyncIterator[Self]:
        """Run the replica in a home, syncing over its broker if it has one.

        With `name`, a directory that holds no replica yet becomes a new cluster with no broker.
        """
        located = Home.locate(home)
        if name is not None and not located.config.exists():
            setup.found_cluster(located, name, None)
        with parts_of(located) as parts:
            async with run_node(parts) as node:
                yield cls(Service(node))

    @classmethod
    @asynccontextmanager
    async def in_memory(
        cls, name: str = "memory", *, join: "Replica | None" = None
    ) -> AsyncIterator[Self]:
        """Run a replica that stores nothing on disk.

        It is the admin of a new cluster or, with `join`, a writer in that admin's cluster. Only
        replicas of one cluster can merge.
        """
        name = setup.valid_name(name)
        keyring = await join._enrol(name) if join else Keyring.found(name, wall_clock_us())[0]
        async with run_node(Parts(keyring, functions=installed_functions())) as node:
            await node.completeness.declare()  # its key is as new as its database
            yield cls(Service(node))

    async def _enrol(self, name: str) -> Keyring:
        node, key = self._node, SecretKey.generate()
        await node.store.write(
            lambda ledger: enrolment.grant(ledger, node.signer, key.public, name, "writer", ("*",))
        )
        grants = tuple(node.trust.lineage(key.public))
        return Keyring(None, Credential("member", node.keyring.cluster, key, grants), None)

    async def merge(self, other: "Replica", *, strict: bool = False) -> Merged:
        """Take in every op that `other` holds, with the same checks as from any peer."""
        with tempfile.SpooledTemporaryFile() as file:
            async for piece in other._bundle():
                file.write(piece)
            return await self._merge(file, strict=strict)

    async def watch(
        self, namespace: str | None = None, *, cursor: str | None = None
    ) -> AsyncGenerator[Event, None]:
        query = fields.check({"namespace": namespace, "cursor": cursor}, WatchQuery)
        async with aclosing(self._service.watch(query)) as pages:
            async for events, _ in pages:
                for event in events:
                    yield event

    async def _send(self, call: Call[R]) -> R:
        # Through JSON, as over the socket: the writer's thread must not see the caller's objects.
        request = fields.decode(fields.encode(call.request), call.endpoint.request)
        return call.finish(await self._service.call(call.endpoint, request, call.options))

    def _bundle(self) -> AsyncGenerator[bytes, None]:
        return bundles.export(self._node)

    def _snapshot(self) -> AsyncGenerator[bytes, None]:
        return upkeep.backup(self._node)

    async def _merge(self, file: IO[bytes], *, strict: bool) -> Merged:
        return await bundles.merge(self._node, file, strict=strict)
