"""Typed requests from HTTP, and answers to it, for the daemon and the dashboard."""

from typing import Any

import msgspec
from aiohttp import web

from replica.api import fields
from replica.api.endpoints import Q
from replica.errors import ReplicaError, http_status, invalid
from replica.limits import MAX_REQUEST_BYTES

_REPEATABLE = "prefer"


def json_response(value: object, status: int = 200) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(value), status=status, content_type="application/json"
    )


def error_response(error: ReplicaError) -> web.Response:
    return json_response(fields.Failure.of(error), http_status(error))


def read_query(request: web.BaseRequest, kind: type[Q], **extra: str) -> Q:
    found: dict[str, Any] = {**extra}
    for name, value in request.query.items():
        if name == _REPEATABLE:
            found.setdefault(name, []).extend(filter(None, value.split(",")))
        elif name in found:
            raise invalid(f"`{name}` is given twice")
        else:
            found[name] = value
    return fields.check(found, kind, from_text=True)


async def read_body(request: web.BaseRequest) -> bytes:
    body = bytearray()
    if (request.content_length or 0) <= MAX_REQUEST_BYTES:
        async for chunk in request.content.iter_any():
            body += chunk
            if len(body) > MAX_REQUEST_BYTES:
                break
        else:
            return bytes(body) or b"{}"
    raise fields.too_large()
