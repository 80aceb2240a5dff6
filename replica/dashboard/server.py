"""Serves the page, and passes the few calls that it needs on to the daemon.

Every path starts with a token. A cookie would not do: browsers send those to every port of a host.
"""

import re
import secrets
import socket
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
from replica.errors import DaemonUnavailableError, ReplicaError, invalid, refused
from replica.home import Home
from replica.memory.values import Json, canonical

_FILES = {
    "": ("index.html", "text/html"),
    "style.css": ("style.css", "text/css"),
    "icon.svg": ("icon.svg", "image/svg+xml"),
    **{
        f"{name}.js": (f"{name}.js", "text/javascript")
        for name in ("app", "api", "dom", "cluster", "conflicts", "history")
    },
}
_READS: dict[str, Endpoint[Any, Any]] = {
    endpoint.path.removeprefix("/"): endpoint
    for endpoint in (
        *(endpoints.STATUS, endpoints.CONFLICTS, endpoints.HISTORY, endpoints.SEARCH),
        *(endpoints.EVIDENCE, endpoints.QUARANTINE, endpoints.QUARANTINE_ITEM),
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


class _Correction(fields.Request):
    """Takes a candidate's value, or typed text."""

    namespace: str
    subject: str
    predicate: str
    conflict_id: str
    reason: fields.Reason
    claim_id: str | None = None
    text: str = ""
    is_json: bool = False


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
        if name == "distinct_values"
        else _spelled(item)
        for name, item in node.items()
    }


class _Dashboard:
    def __init__(self, client: AsyncClient) -> None:
        self.token = secrets.token_urlsafe(24)
        self._client = client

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
        if not (slash and token.isascii() and secrets.compare_digest(token, self.token)):
            raise ReplicaError("forbidden", "open the whole address that `replica ui` printed")
        return path

    async def _answer(self, request: web.BaseRequest, path: str) -> web.Response:
        if request.method == "GET" and path in _FILES:
            name, content_type = _FILES[path]
            body = (files(__package__) / "page" / name).read_bytes()
            return web.Response(body=body, content_type=content_type, charset="utf-8")
        if request.method == "GET" and (endpoint := _READS.get(path)):
            answer = await self._client._send(Call(endpoint, read_query(request, endpoint.request)))
            return json_response(_spelled(msgspec.to_builtins(answer)))
        if (request.method, path) == ("POST", "correct"):
            return await self._correct(fields.decode(await read_body(request), _Correction))
        raise ReplicaError("not_found", "the dashboard has no such page")

    async def _correct(self, request: _Correction) -> web.Response:
        key = request.namespace, request.subject, request.predicate
        conflict = (await self._client.get(*key)).conflict
        # Every candidate but one is about to go, so the operator must have seen them all.
        if conflict is None or conflict.conflict_id != request.conflict_id:
            raise refused("the conflict has changed since it was shown; look at it again")
        value: Json = request.text
        valid_from = valid_until = None
        if request.claim_id is not None:
            kept = next((c for c in conflict.candidates if c.claim_id == request.claim_id), None)
            if kept is None:
                raise invalid("`claim_id` is not a candidate of this conflict")
            value, valid_from, valid_until = kept.value, kept.valid_from, kept.valid_until
        elif request.is_json:
            value = fields.decode(request.text.encode(), object)
        # Not `correct`, which would also retract rivals that are not valid yet, and so not shown.
        written = await self._client.claim(
            *key,
            value,
            provenance={"agent": "dashboard"},
            valid_from=valid_from,
            valid_until=valid_until,
        )
        if written.status != "suppressed":
            retraction = {"type": "retraction", "namespace": key[0], "reason": request.reason}
            retraction["supersedes_claim_id"] = written.claim_id
            rivals = (c for c in conflict.candidates if canonical(c.value) != canonical(value))
            await self._client.batch([retraction | {"target_claim_id": c.claim_id} for c in rivals])
        return json_response(written)


@asynccontextmanager
async def dashboard(home: Home, port: int) -> AsyncIterator[str]:
    """Yields the page's address."""
    async with AsyncClient(home.path, socket=home.socket, reconnect_timeout=_RECONNECT_S) as client:
        await client.status()
        try:
            listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise refused(f"can't listen on port {port}: {error.strerror}") from None
        app = _Dashboard(client)
        runner = web.ServerRunner(web.Server(app.handle, access_log=None), shutdown_timeout=1)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/{app.token}/"
        finally:
            await runner.cleanup()
