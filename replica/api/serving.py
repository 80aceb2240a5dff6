"""Typed requests from HTTP, and answers to it, for the daemon and the dashboard."""

from typing import Any

import msgspec
from aiohttp import web

from replica.api import fields
from replica.api.endpoints import Q
from replica.errors import ReplicaError, http_status, invalid
from replica.limits import MAX_OP_BYTES, MAX_REQUEST_BYTES
from replica.memory import contexts

_REPEATABLE = "prefer"
_MAX_OP_JSON_BYTES = 7 * MAX_OP_BYTES
"""One byte of an op takes at most six as JSON, so anything longer can't fit one."""
_NONE = msgspec.Raw(b"null")


class _Values(msgspec.Struct, kw_only=True):
    value: msgspec.Raw = _NONE
    provenance: msgspec.Raw = _NONE
    metadata: msgspec.Raw = _NONE
    payload: msgspec.Raw = _NONE
    context: msgspec.Raw = _NONE

    def texts(self) -> tuple[msgspec.Raw, ...]:
        return self.value, self.provenance, self.metadata, self.payload, self.context


class _Write(_Values):
    type: str


class _Claim(_Values):
    subject: str


class _Outline(_Values):
    """The free-form parts of any request, left as text."""

    writes: tuple[_Write, ...] = ()
    claims: tuple[_Claim, ...] = ()
    samples: msgspec.Raw = _NONE

    def texts(self) -> tuple[msgspec.Raw, ...]:
        return *super().texts(), self.samples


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
        elif name == "beside":  # a namespace may hold a comma
            found[name] = request.query.getall(name)
        elif name == "context":
            try:
                found[name] = contexts.from_pairs(request.query.getall(name))
            except ValueError as error:
                raise invalid(str(error)) from None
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
            return _check_sizes(bytes(body)) or b"{}"
    raise fields.too_large()


def _check_sizes(body: bytes) -> bytes:
    """As objects, JSON can take thirty times its size. A value that can't fit is never built."""
    if len(body) > _MAX_OP_JSON_BYTES:
        outline = fields.decode(body, _Outline)
        parts: dict[str, _Values] = {
            "": outline,
            **{f"`writes[{n}]`: ": w for n, w in enumerate(outline.writes)},
        }
        parts |= {f"`claims[{n}]`: ": claim for n, claim in enumerate(outline.claims)}
        for place, part in parts.items():
            for raw in part.texts():
                if (
                    len(raw) > _MAX_OP_JSON_BYTES
                    and len(msgspec.json.format(raw, indent=-1)) > _MAX_OP_JSON_BYTES
                ):
                    limit = f"an op may be {MAX_OP_BYTES >> 10} KiB at most"
                    raise ReplicaError(
                        "too_large", f"{place}a value is {len(raw):,} bytes, and {limit}"
                    )
    return body
