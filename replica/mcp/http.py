"""MCP's streamable HTTP, by way of the SDK's ASGI app. No state is kept between requests."""

import asyncio
from collections.abc import MutableMapping
from typing import Any

from aiohttp import web
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from replica.api.serving import read_body
from replica.api.tokens import Token
from replica.mcp import server
from replica.mcp.tools import Toolbox

_Message = MutableMapping[str, Any]


class HttpTools:
    def __init__(self) -> None:
        app = server.build(lambda context: context.request.scope["toolbox"])
        self._manager = StreamableHTTPSessionManager(app, json_response=True, stateless=True)
        self._started = asyncio.Event()

    async def run(self) -> None:
        async with self._manager.run():
            self._started.set()
            await asyncio.Event().wait()

    async def answer(self, request: web.BaseRequest, memory: Any, token: Token) -> web.Response:
        await self._started.wait()
        only, *others = token.namespaces
        usual = None if others or "*" in only else only
        scope = {
            "type": "http",
            "method": request.method,
            "path": request.path,
            "query_string": b"",
            "headers": [
                (k.lower(), v) for k, v in request.raw_headers if k.lower() != b"authorization"
            ],
            "toolbox": Toolbox(memory, None, None, token.read_only, usual),
        }
        incoming: asyncio.Queue[_Message] = asyncio.Queue()
        incoming.put_nowait({"type": "http.request", "body": await read_body(request)})
        sent: list[_Message] = []

        async def send(message: _Message) -> None:
            sent.append(message)

        await self._manager.handle_request(scope, incoming.get, send)
        head, *pieces = sent
        return web.Response(
            status=head["status"],
            headers=[
                (k.decode(), v.decode()) for k, v in head["headers"] if k != b"content-length"
            ],
            body=b"".join(piece.get("body", b"") for piece in pieces),
        )
