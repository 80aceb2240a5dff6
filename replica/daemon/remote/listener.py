"""HTTP on TCP. It answers probes from the first moment, and tokens once the replica runs."""

import asyncio
import logging
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import urlsplit

from aiohttp import web

from replica.addresses import Address
from replica.api import endpoints, fields
from replica.api.endpoints import R
from replica.api.serving import error_response, json_response
from replica.api.status import Health
from replica.api.tokens import Token
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.daemon import http
from replica.daemon.remote.confining import Confined
from replica.daemon.remote.connections import Connection, Connections
from replica.daemon.remote.tls import Certificate
from replica.errors import ReplicaError, missing_extra, refused

log = logging.getLogger(__name__)
_unheard = logging.Logger("aiohttp")
"""aiohttp would log a malformed header, and that may be the one with the token."""
_unheard.disabled = True

_TICK_S = 1.0
_QUEUE_S = 5.0
_FREE_GUESSES = 20
_GUESS_DELAY_S = 0.5
_FORGET_GUESSES_EVERY = 60
_MAX_GUESSERS = 10_000


class Tools(Protocol):
    """MCP's streamable HTTP."""

    async def run(self) -> None: ...

    async def answer(self, request: web.BaseRequest, memory: Any, token: Token) -> web.Response: ...


@dataclass(frozen=True)
class Listening:
    listen: str
    tls_cert: Path | None = None
    tls_key: Path | None = None
    insecure: bool = False
    origins: tuple[str, ...] = ()
    tokens_file: Path | None = None
    load_tools: Callable[[], Tools] | None = None


class _Memory(MemoryCalls):
    """What MCP's tools call, so that they pass the same check as any request."""

    _folder = None  # the daemon reads no checkout

    def __init__(self, confined: Confined) -> None:
        self._confined = confined

    async def _send(self, call: Call[R]) -> R:
        request = fields.decode(fields.encode(call.request), call.endpoint.request)
        return call.finish(await self._confined.call(call.endpoint, request, call.options))


class Listener:
    def __init__(self, settings: Listening) -> None:
        self._settings, self.address = settings, _check(settings)
        chain, key = settings.tls_cert, settings.tls_key
        self._certificate = Certificate(chain, key) if chain and key else None
        self._connections, self._guesses = Connections(), Counter[str]()
        self._api: http.Api | None = None
        self._tools: asyncio.Task[Tools] | None = None

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        host, port = self.address
        try:
            family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
            family = socket.AF_INET if host == "localhost" else family
            bound = socket.create_server(
                (host, port), family=family, backlog=http.BACKLOG, dualstack_ipv6=host == "::"
            )
        except OSError as error:
            raise refused(f"can't listen on {self.address}: {error.strerror}") from None
        bound.setblocking(False)
        self._runner = await http.runner(self._handle, logger=_unheard)
        assert self._runner.server is not None
        tls = self._certificate.context if self._certificate else lambda: None
        accepting = self._connections.accept(bound, self._runner.server, tls)
        self._tasks = [asyncio.create_task(accepting), asyncio.create_task(self._keep_watch())]
        log.info("listening on %s://%s", "https" if self._certificate else "http", self.address)
        if not (self._certificate or self.address.is_loopback):
            log.warning("tokens and memory cross the network in clear, as --insecure allows")
        with bound:
            try:
                yield
            finally:
                await self.close()

    async def close(self) -> None:
        if tasks := self._tasks:
            self._tasks = []
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await self._runner.cleanup()

    async def serve(self, api: http.Api) -> None:
        await api.service.tokens.load(self._settings.tokens_file)
        self._api = api

    async def _keep_watch(self) -> None:
        while True:
            for _ in range(_FORGET_GUESSES_EVERY):
                await asyncio.sleep(_TICK_S)
                if self._api:
                    self._api.service.tokens.follow_file()
                self._connections.sweep(lambda s: self._api and self._api.service.tokens.find(s))
            self._guesses.clear()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if (connection := self._connections.of(request)) is None:
            return web.Response(status=503)  # it has just been ended
        connection.request = request
        try:
            return await self._answer(request, connection)
        except ReplicaError as error:
            response = error_response(error)
            response.force_close()
            if error.code == "unauthorized":
                response.headers["WWW-Authenticate"] = "Bearer"
            return response
        finally:
            connection.request = None
            self._connections.renew(connection)

    async def _answer(self, request: web.BaseRequest, connection: Connection) -> web.StreamResponse:
        self._check_origin(request.headers.get("Origin"))
        if (api := self._api) is None:
            if request.path == endpoints.HEALTH.path:
                return json_response(Health("ok"))
            code = "not_ready" if request.path == endpoints.READY.path else "starting"
            raise ReplicaError(code, "the replica is starting, or has yet to join")
        if endpoints.REACH.get((request.method, request.path)) == "public":
            return await api.handle(request)
        token = await self._authenticate(request, connection, api)
        confined = Confined(api.routes, api.service, token)
        if request.path != endpoints.MCP_PATH:
            return await api.handle(request, confined)
        confined.admit("GET", endpoints.VIEW.path)
        self._tools = self._tools or asyncio.create_task(self._start_tools(api))
        return await (await asyncio.shield(self._tools)).answer(request, _Memory(confined), token)

    def _check_origin(self, origin: str | None) -> None:
        """A page in a browser names its origin. MCP demands this check, against DNS rebinding."""
        if origin is None or origin.lower() in (
            o.rstrip("/").lower() for o in self._settings.origins
        ):
            return
        try:
            is_local = Address(urlsplit(origin).hostname or "", 0).is_loopback
        except ValueError:
            is_local = False
        if not (is_local and self.address.is_loopback):
            raise ReplicaError("forbidden", "that Origin is not allowed; see --allow-origin")

    async def _authenticate(
        self, request: web.BaseRequest, connection: Connection, api: http.Api
    ) -> Token:
        scheme, _, secret = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not (secret := secret.strip()):
            raise ReplicaError("unauthorized", "send a token, as `Authorization: Bearer TOKEN`")
        if (token := api.service.tokens.find(secret)) is None:
            await self._slow_down(connection.address)
            raise ReplicaError("unauthorized", "the token is unknown here, revoked or expired")
        deadline = asyncio.get_running_loop().time() + _QUEUE_S
        while not self._connections.vouch(connection, secret):
            if asyncio.get_running_loop().time() >= deadline:
                raise ReplicaError("busy", "too many connections are in use, by this token or all")
            await asyncio.sleep(_QUEUE_S / 50)
        self._connections.renew(connection)
        return token

    async def _slow_down(self, address: str) -> None:
        """Only wrong tokens wait, so nobody can lock out the agents behind the same proxy."""
        address = address if address in self._guesses or len(self._guesses) < _MAX_GUESSERS else "*"
        self._guesses[address] += 1
        if self._guesses[address] == _FREE_GUESSES:
            log.warning("%s keeps sending wrong tokens, and is being slowed down", address)
        if self._guesses[address] >= _FREE_GUESSES:
            await asyncio.sleep(_GUESS_DELAY_S)

    async def _start_tools(self, api: http.Api) -> Tools:
        """On first use, since the SDK takes a second and much memory to load."""
        try:
            if self._settings.load_tools is None:
                raise ImportError
            tools = await asyncio.to_thread(self._settings.load_tools)
        except ImportError:
            raise ReplicaError("not_found", missing_extra("mcp", "/mcp")) from None
        api.service.node.spawn(tools.run())
        return tools


def _check(settings: Listening) -> Address:
    try:
        address, has_tls = Address.parse(settings.listen), settings.tls_cert is not None
        if has_tls != (settings.tls_key is not None):
            raise ValueError("--tls-cert and --tls-key go together")
        if has_tls and settings.insecure:
            raise ValueError("give a certificate or --insecure, not both")
        if not (has_tls or settings.insecure or address.is_loopback):
            raise ValueError(
                "beyond loopback, tokens and memory would cross the network in clear; "
                "give --tls-cert and --tls-key, or --insecure if something else encrypts them"
            )
    except ValueError as error:
        raise ReplicaError("invalid_config", f"--listen: {error}") from None
    return address
