"""The asyncio client."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, ExitStack, aclosing, nullcontext
from functools import cached_property
from typing import BinaryIO, Self, TypeVar

import aiohttp
import msgspec
from yarl import URL

from replica.api import endpoints
from replica.api.reads import Event
from replica.api.writes import Merged
from replica.client import files, wire
from replica.client.awaitable import AsyncMemory
from replica.client.methods import Call
from replica.client.wire import HttpRequest
from replica.errors import DaemonUnavailableError, ReplicaError

R = TypeVar("R")

_MAX_CALLS = 64
"""At once over TCP, where a daemon limits a token's connections. Watches are not counted."""


class AsyncClient(wire.Reconnecting, AsyncMemory):
    """`Client` for asyncio, with the same arguments and methods."""

    _session: aiohttp.ClientSession | None = None
    _address: ExitStack

    @cached_property
    def _turn(self) -> AbstractAsyncContextManager[None]:
        return asyncio.Semaphore(_MAX_CALLS) if self._remote else nullcontext()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        session, self._session = self._session, None
        vars(self).pop("_turn", None)  # it belongs to one event loop
        if session is not None:
            with self._address:
                await session.close()

    async def watch(
        self, namespace: str | None = None, *, cursor: str | None = None, branch: str | None = None
    ) -> AsyncGenerator[Event, None]:
        reader = wire.EventReader(namespace, cursor, branch or self._branch)
        while True:
            try:
                async with aclosing(self._stream(reader.request())) as pieces:
                    async for piece in pieces:
                        for event in reader.feed(piece):
                            yield event
            except ReplicaError as error:
                if error.code not in ("interrupted", "shutting_down"):
                    raise

    async def _send(self, call: Call[R]) -> R:
        async with self._turn:
            body = await self._exchange(wire.to_http(call), aiohttp.ClientResponse.read)
        return wire.from_http(call, body)

    def _bundle(self, member: str | None = None) -> AsyncGenerator[bytes, None]:
        return self._stream(HttpRequest("GET", wire.export_target(member), None, {}))

    def _snapshot(self) -> AsyncGenerator[bytes, None]:
        return self._stream(HttpRequest("GET", endpoints.BACKUP_PATH, None, {}))

    async def _merge(self, file: BinaryIO, *, strict: bool) -> Merged:
        request = HttpRequest("POST", wire.merge_target(strict=strict), None, {})
        body = await self._exchange(request, aiohttp.ClientResponse.read, file)
        return msgspec.json.decode(body, type=Merged)

    async def _stream(self, request: HttpRequest) -> AsyncGenerator[bytes, None]:
        async with await self._exchange(request, _opened) as response:
            try:
                async for piece in response.content.iter_any():
                    yield piece
            except aiohttp.ClientError:
                raise DaemonUnavailableError("interrupted", "the daemon stopped halfway") from None

    async def _exchange(
        self,
        request: HttpRequest,
        consume: Callable[[aiohttp.ClientResponse], Awaitable[R]],
        upload: BinaryIO | None = None,
    ) -> R:
        patience = self._patience()
        while True:
            try:
                async with asyncio.timeout(self._timeout):
                    response = await self._open(request, upload)
                    self._was_there = True
                    if response.status != 200:
                        raise wire.failure(await response.read())
                    return await consume(response)
            except aiohttp.ConnectionTimeoutError as error:
                pause_s = patience.pause(error, was_there=self._was_there)
            except TimeoutError:
                raise wire.no_answer(self._timeout) from None
            except aiohttp.ClientConnectorCertificateError as error:
                pause_s = patience.pause(error.certificate_error, was_there=self._was_there)
            except aiohttp.ClientConnectorError as error:
                pause_s = patience.pause(error.os_error, was_there=self._was_there)
            except (aiohttp.ClientError, ReplicaError) as error:
                self._was_there = True
                pause_s = patience.pause(error, was_there=True, may_have_run=not request.repeatable)
            await asyncio.sleep(pause_s)

    async def _open(self, request: HttpRequest, upload: BinaryIO | None) -> aiohttp.ClientResponse:
        if self._session is None:
            self._address = ExitStack()
            connector: aiohttp.BaseConnector
            if self._remote:
                connector = aiohttp.TCPConnector(ssl=self._remote.tls or True, limit=0)
            else:
                address = self._address.enter_context(self._home.socket_address())
                connector = aiohttp.UnixConnector(address, limit=0)
            timeout = aiohttp.ClientTimeout(total=None, sock_connect=wire.CONNECT_S)
            self._session = aiohttp.ClientSession(connector=connector, timeout=timeout)
        target, headers = self._addressed(request)
        origin = (
            self._remote.url.removesuffix(self._remote.base) if self._remote else "http://replica"
        )
        return await self._session.request(
            request.method,
            URL(origin + target, encoded=True),
            data=_pieces(upload) if upload else request.body,
            headers=headers,
            allow_redirects=False,
        )


async def _opened(response: aiohttp.ClientResponse) -> aiohttp.ClientResponse:
    return response


async def _pieces(file: BinaryIO) -> AsyncGenerator[bytes, None]:
    file.seek(0)
    while piece := file.read(files.CHUNK_BYTES):
        yield piece
