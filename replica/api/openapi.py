"""The OpenAPI document, generated from the table of endpoints."""

from collections import defaultdict
from functools import cache
from typing import Any

import msgspec

from replica.api import endpoints
from replica.api.endpoints import Endpoint
from replica.api.fields import Failure
from replica.api.reads import Event, WatchQuery
from replica.api.retention import ExportQuery, MergeQuery
from replica.api.schemas import Schema, schema_of, without
from replica.api.writes import Merged, WriteOptions
from replica.version import VERSION

_JSON = "application/json"
_BUNDLE = "application/jsonl"
_TEXT: Schema = {"type": "string"}
_BEARER = {"type": "http", "scheme": "bearer", "description": "Needed on TCP, not on the socket."}
_PAIRS = {"type": "array", "items": _TEXT, "description": "Each as DIMENSION=VALUE."}


def _parameters(kind: type) -> list[Schema]:
    schema = schema_of(kind)
    return [
        {"name": "Idempotency-Key", "in": "header", "schema": _never_null(field)}
        if name == "idempotency_key"
        else {
            "name": name,
            "in": "query",
            "required": name in schema["required"],
            "schema": _PAIRS if name == "context" else _never_null(field),
        }
        for name, field in schema["properties"].items()
    ]


def _never_null(field: Schema) -> Schema:
    """A query string has no null: an optional parameter is left out."""
    choices = [choice for choice in field.get("anyOf", ()) if choice != {"type": "null"}]
    return choices[0] if len(choices) == 1 else field


def _content(media_type: str, schema: Schema) -> Schema:
    return {"content": {media_type: {"schema": schema}}}


@cache
def document() -> Schema:
    kinds = [Failure, Event, Merged, *(e.response for e in endpoints.ALL)]
    kinds += [e.request for e in endpoints.ALL if e.method == "POST"]
    references, components = msgspec.json.schema_components(
        kinds, ref_template="#/components/schemas/{name}"
    )
    ref = dict(zip(kinds, references, strict=True))
    paths: defaultdict[str, Schema] = defaultdict(dict)

    def add(method: str, path: str, summary: str, answer: Schema, **more: object) -> None:
        paths[path][method.lower()] = {
            "operationId": method.lower() + path.removeprefix("/v1").translate(_TO_UNDERSCORES),
            "summary": summary,
            "x-reach": (reach := endpoints.REACH.get((method, path))),
            "security": [{}] if reach in ("public", "never") else [{}, {"token": []}],
            **more,
            "responses": {
                "200": {"description": "Done.", **answer},
                "default": {"description": "Refused or failed.", **_content(_JSON, ref[Failure])},
            },
        }

    def describe(endpoint: Endpoint[Any, Any]) -> Schema:
        found: Schema = {}
        if endpoint.kind == "admin":
            found["description"] = "Answers only the daemon's own user and root."
        if endpoint.method == "GET":
            return found | {"parameters": _parameters(endpoint.request)}
        body = ref[endpoint.request]
        if endpoint.request.__struct_config__.tag:  # `type` tells writes apart only in a batch
            body = without(components[endpoint.request.__name__], "type")
        found["requestBody"] = {"required": True, **_content(_JSON, body)}
        if endpoint.kind == "write":
            found["parameters"] = _parameters(WriteOptions)
        return found

    for e in endpoints.ALL:
        add(e.method, e.path, e.summary, _content(_JSON, ref[e.response]), **describe(e))
    events = _content("text/event-stream", {**_TEXT, "contentSchema": ref[Event]})
    add("GET", endpoints.WATCH_PATH, "Follow changes", events, parameters=_parameters(WatchQuery))
    add(
        "GET",
        endpoints.BUNDLE_PATH,
        "Export the op-set",
        _content(_BUNDLE, _TEXT),
        parameters=_parameters(ExportQuery),
    )
    add(
        "POST",
        endpoints.BUNDLE_PATH,
        "Merge a bundle",
        _content(_JSON, ref[Merged]),
        parameters=_parameters(MergeQuery),
        requestBody={"required": True, **_content(_BUNDLE, _TEXT)},
    )
    add("GET", endpoints.BACKUP_PATH, "Copy the database", _content("application/vnd.sqlite3", {}))
    add("GET", endpoints.METRICS_PATH, "Read Prometheus metrics", _content("text/plain", _TEXT))
    add("GET", endpoints.OPENAPI_PATH, "Read this document", _content(_JSON, {"type": "object"}))
    return {
        "openapi": "3.1.0",
        "info": {"title": "statefuse-replica socket API", "version": VERSION},
        "paths": dict(paths),
        "components": {"schemas": components, "securitySchemes": {"token": _BEARER}},
    }


_TO_UNDERSCORES = str.maketrans("/.", "__")
