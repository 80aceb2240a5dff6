"""JSON Schemas of the typed requests and responses, for OpenAPI and MCP."""

from typing import Any

import msgspec

Schema = dict[str, Any]


def schema_of(kind: type) -> Schema:
    """A record's schema, written in place. Records inside it go under `$defs`."""
    (reference,), definitions = msgspec.json.schema_components([kind])
    schema: Schema = definitions.pop(reference["$ref"].rpartition("/")[2])
    return {**schema, "$defs": definitions} if definitions else schema


def without(schema: Schema, *names: str) -> Schema:
    return {
        **schema,
        "properties": {k: v for k, v in schema["properties"].items() if k not in names},
        "required": [name for name in schema["required"] if name not in names],
    }
