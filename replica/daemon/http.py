"""The API: HTTP in, calls of `Routes` out."""

import logging
import os
import socket
import struct
import sys
import time
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import Any, Protocol

import msgspec
from aiohttp import web

from replica.api import endpoints, fields, openapi
from replica.api.endpoints import Endpoint, R
from replica.api.reads import ALL_EVENTS_HEADER, STALE_EVENTS, Event, WatchQuery
from replica.api.retention import ExportQuery, MergeQuery
from replica.api.serving import error_response, json_response, read_body, read_query
from replica.api.writes import WriteOptions
from replica.daemon import metrics, status
from replica.daemon.routes import Routes
from replica.daemon.service import Service
from replica.errors import ReplicaError, invalid
from replica.limits import MAX_URL_BYTES
from replica.retention import backups, bundles

log = logging.getLogger(__name__)


class Caller(Protocol):
    """The routes, as whoever sent a request may use them."""

    def admit(self, method: str, path: str) -> None: ...

    async def call(self, endpoint: Endpoint[Any, R], request: Any, options: WriteOptions) -> R: ...

    def watch(self, query: WatchQuery) -> AsyncGenerator[tuple[list[Event], str], None]: ...


Handler = Callable[[web.BaseRequest, Caller], Awaitable[web.StreamResponse]]

BACKLOG = 1024
_FINISH_REQUESTS_S = 2.0
_METHOD_AND_VERSION_BYTES = 32
_NO_OPTIONS = WriteOptions()
_SOL_LOCAL, _LOCAL_PEERCRED = 0, 1  # macOS


async def runner(
    handle: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], **options: Any
) -> web.ServerRunner:
    longest = MAX_URL_BYTES + _METHOD_AND_VERSION_BYTES
    server = web.Server(
        handle, access_log=None, handler_cancellation=True, max_line_size=longest, **options
    )
    made = web.ServerRunner(server, shutdown_timeout=_FINISH_REQUESTS_S)
    await made.setup()
    return made


def peer_uid(connection: socket.socket) -> int:
    if sys.platform == "darwin":
        return int(
            struct.unpack_from("II", connection.getsockopt(_SOL_LOCAL, _LOCAL_PEERCRED, 76))[1]
        )
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
    return int(struct.unpack("iII", credentials)[1])


def _require_owner(request: web.BaseRequest) -> None:
    connection = request.get_extra_info("socket")
    if connection is None or peer_uid(connection) not in (0, os.geteuid()):
        raise ReplicaError("forbidden", "this route answers only the daemon's own user and root")


class Api:
    def __init__(self, service: Service) -> None:
        self.service = service
        self._node = service.node
        self.routes = Routes(service)
        self._metrics = metrics.Metrics()
        self._routes: dict[tuple[str, str], Handler] = {
            **{(e.method, e.path): partial(self._call, e) for e in endpoints.ALL},
            ("GET", endpoints.WATCH_PATH): self._watch,
            ("GET", endpoints.BUNDLE_PATH): self._export,
            ("POST", endpoints.BUNDLE_PATH): self._merge,
            ("GET", endpoints.BACKUP_PATH): self._backup,
            ("GET", endpoints.METRICS_PATH): self._scrape,
            ("GET", endpoints.OPENAPI_PATH): _describe,
        }

    async def handle(
        self, request: web.BaseRequest, caller: Caller | None = None
    ) -> web.StreamResponse:
        started, route = time.perf_counter(), (request.method, request.path)
        response = await self._answer(request, caller or self.routes)
        if route in self._routes and request.path != endpoints.WATCH_PATH:
            self._metrics.observe(*route, response.status, time.perf_counter() - started)
        return response

    async def _answer(self, request: web.BaseRequest, caller: Caller) -> web.StreamResponse:
        try:
            handler = self._route(request)
            caller.admit(request.method, request.path)
            return await handler(request, caller)
        except ReplicaError as error:
            failure = error
        except ConnectionError:
            return web.Response(status=400)  # the client has gone, and reads nothing
        except web.RequestPayloadError as error:
            failure = invalid(f"the request's body can't be read: {error}")
        except OSError as error:
            failure = ReplicaError("storage", f"a file operation failed: {error.strerror}")
        except Exception:
            log.exception("%s %s hit a bug", request.method, request.path)
            failure = ReplicaError("internal", "the daemon hit a bug; its log has the details")
        if request.writer.output_size and request.transport:
            request.transport.abort()  # a stream that fails halfway must not look whole
        return error_response(failure)

    def _route(self, request: web.BaseRequest) -> Handler:
        if handler := self._routes.get((request.method, request.path)):
            return handler
        if allowed := [method for method, path in self._routes if path == request.path]:
            raise ReplicaError("method_not_allowed", f"{request.path} takes {' or '.join(allowed)}")
        raise ReplicaError("not_found", f"there is no route {request.path}; see /openapi.json")

    async def _call(
        self, endpoint: Endpoint[Any, Any], request: web.BaseRequest, caller: Caller
    ) -> web.Response:
        if endpoint.kind == "admin":
            _require_owner(request)
        options = _NO_OPTIONS
        if endpoint.method == "GET":
            query = read_query(request, endpoint.request)
            return json_response(await caller.call(endpoint, query, options))
        key = request.headers.get("Idempotency-Key")
        if endpoint.kind == "write":
            options = read_query(request, WriteOptions, **({"idempotency_key": key} if key else {}))
        else:
            read_query(request, fields.Empty)
        _continue(request)
        body = fields.decode(await read_body(request), endpoint.request)
        return json_response(await caller.call(endpoint, body, options))

    async def _watch(self, request: web.BaseRequest, caller: Caller) -> web.StreamResponse:
        query = read_query(request, WatchQuery)
        query.cursor = request.headers.get("Last-Event-ID", query.cursor)
        wants_all = all(
            request.headers.get(name) == value for name, value in ALL_EVENTS_HEADER.items()
        )

        async def messages() -> AsyncGenerator[bytes, None]:
            started = False
            try:
                async with aclosing(caller.watch(query)) as pages:
                    async for events, cursor in pages:
                        started = True
                        events = [e for e in events if wants_all or e.type not in STALE_EVENTS]
                        yield b"".join(map(_message, events)) or f"id: {cursor}\n\n".encode()
            except ReplicaError as error:
                if not started:
                    raise
                failure = msgspec.json.encode(fields.Failure.of(error))
                yield b"event: error\ndata: %b\n\n" % failure

        return await _stream(request, "text/event-stream", messages())

    async def _export(self, request: web.BaseRequest, _: Caller) -> web.StreamResponse:
        member = read_query(request, ExportQuery).member
        return await _stream(request, "application/jsonl", bundles.export(self._node, member))

    async def _merge(self, request: web.BaseRequest, _: Caller) -> web.Response:
        strict = read_query(request, MergeQuery).strict
        _continue(request)
        with self._node.scratch() as folder, (folder / "bundle").open("w+b") as file:
            async for chunk in request.content.iter_any():
                file.write(chunk)
            return json_response(await bundles.merge(self._node, file, strict=strict))

    async def _backup(self, request: web.BaseRequest, _: Caller) -> web.StreamResponse:
        _require_owner(request)  # the database holds the secrets of open invitations
        read_query(request, fields.Empty)
        return await _stream(request, "application/vnd.sqlite3", backups.backup(self._node))

    async def _scrape(self, request: web.BaseRequest, _: Caller) -> web.Response:
        found = await status.status(self.service, fields.Empty())
        body = self._metrics.render(found, process=request.query.get("process") != "false")
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})


def _message(event: Event) -> bytes:
    head = f"id: {event.cursor}\nevent: {event.type}\ndata: "
    return head.encode() + msgspec.json.encode(event) + b"\n\n"


async def _describe(request: web.BaseRequest, _: Caller) -> web.Response:
    return json_response(openapi.document())


def _continue(request: web.BaseRequest) -> None:
    """curl waits for this before it sends a large body."""
    if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")


async def _stream(
    request: web.BaseRequest, content_type: str, pieces: AsyncGenerator[bytes, None]
) -> web.StreamResponse:
    """The head waits for the first piece, so that an early failure is still an error response."""
    response = web.StreamResponse(
        headers={"Content-Type": content_type, "Cache-Control": "no-store"}
    )
    async with aclosing(pieces):
        async for piece in pieces:
            await response.prepare(request)
            await response.write(piece)
    return response
