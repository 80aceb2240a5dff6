"""Serves the page, and passes the few calls that it needs on to the daemon.

Every path starts with a token. A cookie would not do: browsers send those to every port of a host.
"""

import json
import re
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

import msgspec
from aiohttp import web

from replica.api import endpoints, fields
from replica.api.endpoints import Endpoint
from replica.api.serving import error_response, json_response, read_body, read_query
from replica.client.asynchronous import AsyncClient
from replica.client.methods import Call
from replica.dashboard import address
from replica.dashboard.acts import ACTS, AGENT, Act
from replica.errors import DaemonUnavailableError, ReplicaError
from replica.home import Home
from replica.memory.values import Json
from replica.printable import INVISIBLE

_TYPES = {"html": "text/html", "css": "text/css", "svg": "image/svg+xml", "js": "text/javascript"}
_FILES = {file.name: file for file in (files(__package__) / "page").iterdir()}
_READS: dict[str, Endpoint[Any, Any]] = {
    endpoint.path.removeprefix("/"): endpoint
    for endpoint in (
        *(endpoints.STATUS, endpoints.CONFLICTS, endpoints.HISTORY, endpoints.SEARCH),
        *(endpoints.EVIDENCE, endpoints.QUARANTINE, endpoints.QUARANTINE_ITEM),
        *(endpoints.FACT, endpoints.VIEW, endpoints.NAMESPACES, endpoints.GET_CLAIM),
        *(endpoints.PATHS, endpoints.SUSPECTS, endpoints.STALE, endpoints.AUDIT),
    )
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "img-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
# Any port, so that it works through an SSH tunnel. Other names are how DNS rebinding gets in.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_SPELLED = ("value", "body", "provenance", "metadata")
_RECONNECT_S = 2.0


def _spelled(node: Json) -> Json:
    """Stored values go as JSON text: JavaScript would round two large integers into one."""
    if isinstance(node, list | tuple):
        return [_spelled(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        name: msgspec.json.encode(item).decode()
        if name in _SPELLED
        else [msgspec.json.encode(value).decode() for value in item]
        if name in ("values", "distinct_values")
        else _spelled(item)
        for name, item in node.items()
    }


class _Dashboard:
    def __init__(self, client: AsyncClient, home: Home, token: str) -> None:
        self._client, self._home, self._token = client, home, token
        self._is_saved = address.saved_token(home) == token

    async def handle(self, request: web.BaseRequest) -> web.Response:
        try:
            response = await self._answer(request, self._admit(request))
        except DaemonUnavailableError as error:
            response = json_response(fields.Failure.of(error), 503)
        except ReplicaError as error:
            response = error_response(error)
        response.headers.update(_HEADERS)
        return response

    def _admit(self, request: web.BaseRequest) -> str:
        """Returns the path after the token."""
        host, origin = request.headers.get("Host", ""), request.headers.get("Origin")
        if not _LOOPBACK.fullmatch(host):
            raise ReplicaError("forbidden", "the dashboard answers only as 127.0.0.1 or localhost")
        if origin != f"http://{host}" and (origin is not None or request.method != "GET"):
            raise ReplicaError("forbidden", "the dashboard answers only its own page")
        token, slash, path = request.path.removeprefix("/").partition("/")
        if not (slash and token.isascii() and secrets.compare_digest(token, self._token)):
            raise ReplicaError("forbidden", "open the whole address that `replica ui` printed")
        if self._is_saved and address.saved_token(self._home) != self._token:
            raise ReplicaError("forbidden", "this address has ended; use the one printed since")
        return path

    async def _answer(self, request: web.BaseRequest, path: str) -> web.Response:
        if (request.method, path) == ("GET", "invisible.js"):
            module = f"export const INVISIBLE = new RegExp({json.dumps(INVISIBLE)}, 'gu');"
            return web.Response(text=module, content_type=_TYPES["js"])
        if request.method == "GET" and (file := _FILES.get(path or "index.html")):
            kind = _TYPES.get(file.name.rpartition(".")[2], "text/plain")
            return web.Response(body=file.read_bytes(), content_type=kind, charset="utf-8")
        if request.method == "GET" and (endpoint := _READS.get(path)):
            answer = await self._client._send(Call(endpoint, read_query(request, endpoint.request)))
            return json_response(_spelled(msgspec.to_builtins(answer)))
        if request.method == "POST" and (act := ACTS.get(path)):
            asked = fields.decode(await read_body(request), Act)
            return json_response(await act(self._client, asked))
        if (request.method, path) == ("POST", "link"):
            link = fields.decode(await read_body(request), endpoints.ADD_LINK.request)
            link.provenance = AGENT
            linked = await self._client._send(Call(endpoints.ADD_LINK, link))
            return json_response(linked)
        raise ReplicaError("not_found", "the dashboard has no such page")


@asynccontextmanager
async def dashboard(home: Home, port: int, *, anew: bool = False) -> AsyncIterator[str]:
    """Yields the page's address."""
    async with AsyncClient(home.path, socket=home.socket, reconnect_timeout=_RECONNECT_S) as client:
        await client.status()
        listener, token = address.listen(home, port, anew=anew)
        app = _Dashboard(client, home, token)
        runner = web.ServerRunner(web.Server(app.handle, access_log=None), shutdown_timeout=1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/{token}/"
        finally:
            await runner.cleanup()
