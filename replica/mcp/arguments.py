"""Tool arguments: schemas that every host can convert, and values read as a model meant them."""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, time
from difflib import get_close_matches
from typing import get_args

import msgspec

from replica.api.schemas import Schema, schema_of
from replica.api.writes import VerdictKind
from replica.errors import invalid
from replica.memory import contexts, normalizers
from replica.memory.values import Json
from replica.times import to_rfc_3339

_TEXT: Schema = {"type": "string"}
_TEXTS: Schema = {"type": "array", "items": _TEXT}
ANY_VALUE: Schema = {
    "anyOf": [
        _TEXT,
        {"type": "number"},
        {"type": "boolean"},
        {"type": "object"},
        {"type": "array", "items": {}},
        {"type": "null"},
    ]
}
_VERDICT: Schema = {
    "type": "object",
    "properties": {
        "a": _TEXT,
        "b": _TEXT,
        "verdict": {"type": "string", "enum": [*get_args(VerdictKind)]},
        "reason": _TEXT,
    },
    "required": ["a", "b", "verdict"],
}
_SPECIAL = {"value": ANY_VALUE, "context": _TEXTS, "verdicts": {"type": "array", "items": _VERDICT}}
"""In a strict schema an object can't have free members, so a context is a list of pairs."""
_FOR_PROGRAMS = ("type", "under", "if_active", "with_suspects", "with_sources", "beside", "marks")
_OF_HOSTS = {"wait_for_previous"}
"""Those that are ignored without a word."""
_KEPT = ("type", "enum", "items", "format")


def fields_of(request: type) -> tuple[dict[str, Schema], list[str]]:
    """Its fields, each with one type and no more, and the names of those that are required."""
    schema = schema_of(request)
    fields = {name: _SPECIAL.get(name) or _plain(f) for name, f in schema["properties"].items()}
    for name in _FOR_PROGRAMS:
        fields.pop(name, None)
    return fields, [name for name in schema["required"] if name != "type"]


def _plain(field: Schema) -> Schema:
    field = next((one for one in field.get("anyOf", ()) if one != {"type": "null"}), field)
    return {"type": "string"} | {name: field[name] for name in _KEPT if name in field}


def without_foreign(
    given: dict[str, Json], ours: Collection[str], notes: list[str]
) -> dict[str, Json]:
    """A host may add fields of its own to every call. A likely misspelling stays, to be refused."""

    def is_like_ours(name: str) -> bool:
        return bool(get_close_matches(name.lower(), ours, cutoff=0.7)) or any(
            known.startswith(name.lower()) for known in ours
        )

    foreign = {name for name in given if name not in ours and not is_like_ours(name)}
    notes += (
        f"there is no field `{name[:40]}`, so it was ignored"
        for name in sorted(foreign - _OF_HOSTS)[:5]
    )
    return {name: value for name, value in given.items() if name not in foreign}


def as_meant(
    given: dict[str, Json],
    fields: dict[str, Schema],
    required: list[str],
    notes: list[str] | None = None,
) -> dict[str, Json]:
    """Hosts send nulls for what is left out, and numbers and objects as text. `value` is kept."""
    if unknown := given.keys() - fields.keys():
        raise invalid(f"unknown field `{min(unknown)}`; there are {', '.join(fields)}")
    read = {}
    for name, value in given.items():
        if name == "value":
            read[name] = value
        elif value is not None and (value != "" or name in required):
            try:
                read[name] = _read(name, value, fields[name])
            except ValueError as error:
                raise invalid(f"`{name}`: {error}") from None
            if isinstance(moment := read[name], datetime) and moment.tzinfo is None:
                read[name] = moment.replace(tzinfo=UTC)
                if notes is not None:
                    notes.append(_read_as_utc(name, read[name]))
    has_key = {"subject", "predicate"} <= read.keys()
    if "value" not in required and read.get("value") in (None, "") and not has_key:
        read.pop("value", None)
    return read


def _read(name: str, value: Json, field: Schema) -> Json:
    kind = field["type"]
    if isinstance(value, str) and kind != "string":
        text, value = value, [value] if kind == "array" else value
        with suppress(ValueError, RecursionError):
            decoded = msgspec.json.decode(text)
            value = decoded if kind != "array" or isinstance(decoded, list | dict) else value
    if name == "context":
        if isinstance(value, dict):
            return {
                k: v if isinstance(v, str) else msgspec.json.encode(v).decode()
                for k, v in value.items()
            }
        return contexts.from_pairs(map(str, value)) if isinstance(value, list) else value
    if name == "verdicts":
        given = value if isinstance(value, list) else [value]
        return [
            as_meant(one, _VERDICT["properties"], _VERDICT["required"])
            if isinstance(one, dict)
            else one
            for one in given
        ]
    if kind == "integer" and isinstance(value, float) and value.is_integer():
        return int(value)
    if kind == "string" and type(value) is int and "format" not in field:
        return str(value)
    return _time(value) if field.get("format") == "date-time" and isinstance(value, str) else value


def _time(text: str) -> datetime:
    """Without a time of day it is midnight."""
    with suppress(ValueError):
        return datetime.fromisoformat(text.strip())
    if ":" in text:
        return normalizers.read_datetime(text)
    return datetime.combine(normalizers.read_date(text), time())


def _read_as_utc(name: str, moment: datetime) -> str:
    said = f"`{name}` names no time zone, so it was read as UTC: {to_rfc_3339(moment)}"
    here = datetime.now(UTC).astimezone()
    return (
        f"{said}. For this host's time, add {here.isoformat()[-6:]}" if here.utcoffset() else said
    )
