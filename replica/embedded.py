"""A replica inside the program, with no daemon and no socket."""

import tempfile
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import IO, Self, TypeVar

from crypto.keyfile import Credential
from crypto.keys import SecretKey
from crypto.statements import Granted
from replica.api import fields
from replica.api.reads import Event, WatchQuery
from replica.api.writes import Merged
from replica.client.awaitable import AsyncMemory
from replica.client.methods import Call
from replica.daemon import homes
from replica.daemon.routes import Routes
from replica.daemon.service import Parts, Service, parts_of, running
from replica.errors import invalid
from replica.facts.plugins import installed_functions
from replica.home import Home, StrPath
from replica.membership.entry import welcoming
from replica.membership.keyring import Keyring
from replica.retention import backups, bundles
from replica.times import wall_clock_us

R = TypeVar("R")


class Replica(AsyncMemory):
    """It has the methods of `AsyncClient`. Get one from `open` or `in_memory`."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._node = service.node
        self._routes = Routes(service)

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
            homes.found_cluster(located, name, None)
        with parts_of(located) as parts:
            async with running(parts) as service:
                yield cls(service)

    @classmethod
    @asynccontextmanager
    async def in_memory(
        cls, name: str = "memory", *, join: "Replica | None" = None
    ) -> AsyncIterator[Self]:
        """Run a replica that stores nothing on disk.

        It is the admin of a new cluster or, with `join`, a writer in that admin's cluster. Only
        replicas of one cluster can merge.
        """
        name = homes.valid_name(name)
        if not isinstance(join, Replica | None):
            raise invalid(
                f"`join` takes a Replica that is an admin, and was given {type(join).__name__}. "
                "To join a daemon's cluster, use `replica join`, and then `Replica.open(home)`"
            )
        keyring = await join._enrol(name) if join else Keyring.found(name, wall_clock_us())[0]
        async with running(Parts(keyring, functions=installed_functions())) as service:
            await service.node.completeness.declare()  # its key is as new as its database
            yield cls(service)

    async def _enrol(self, name: str) -> Keyring:
        node, key = self._node, SecretKey.generate()
        await node.store.write(
            welcoming.grant, node.signer, Granted(key.public, name, "writer", ("*",))
        )
        grants = tuple(node.trust.lineage(key.public))
        return Keyring(None, Credential("member", node.trust.cluster, key, grants), None)

    async def merge(self, other: "Replica", *, strict: bool = False) -> Merged:
        """Take in every op that `other` holds, with the same checks as from any peer."""
        with tempfile.SpooledTemporaryFile() as file:
            async for piece in other._bundle():
                file.write(piece)
            return await self._merge(file, strict=strict)

    async def watch(
        self, namespace: str | None = None, *, cursor: str | None = None, branch: str | None = None
    ) -> AsyncGenerator[Event, None]:
        query = fields.check(
            {"namespace": namespace, "cursor": cursor, "branch": branch or self._branch}, WatchQuery
        )
        async with aclosing(self._routes.watch(query)) as pages:
            async for events, _ in pages:
                for event in events:
                    yield event

    async def _send(self, call: Call[R]) -> R:
        # Through JSON, as over the socket: the writer's thread must not see the caller's objects.
        request = fields.decode(fields.encode(call.request), call.endpoint.request)
        return call.finish(await self._routes.call(call.endpoint, request, call.options))

    def _bundle(self, member: str | None = None) -> AsyncGenerator[bytes, None]:
        return bundles.export(self._node, member)

    def _snapshot(self) -> AsyncGenerator[bytes, None]:
        return backups.backup(self._node)

    async def _merge(self, file: IO[bytes], *, strict: bool) -> Merged:
        return await bundles.merge(self._node, file, strict=strict)
