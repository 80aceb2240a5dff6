"""LangGraph's namespaces and keys as a replica's, and its filters."""

import operator
import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote, unquote

from replica.memory.unicode import nfc
from replica.memory.values import Json

_EMPTY = "%"
_RESERVED = re.compile("[%/\x00-\x1f\x7f-\x9f]")
_ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}


def escape(label: str) -> str:
    """Any text as a key part. Text that NFC would change is spelled out, so it stays distinct."""
    if nfc(readable := _RESERVED.sub(_quoted, label)) != readable:
        return quote(label, safe="")
    return readable or _EMPTY


def _quoted(match: re.Match[str]) -> str:
    return quote(match[0], safe="")


def unescape(part: str) -> str:
    return "" if part == _EMPTY else unquote(part)


def fits(labels: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether the labels start with the pattern, in which `*` is any one label."""
    pairs = zip(labels, pattern, strict=False)
    return len(labels) >= len(pattern) and all(want in ("*", label) for label, want in pairs)


def passes(value: Json, fields: Mapping[str, Json]) -> bool:
    return isinstance(value, dict) and all(
        _meets(_at(value, k), want) for k, want in fields.items()
    )


def _at(value: Json, name: str) -> Json:
    """A field, or else what its dots lead to."""
    if not isinstance(value, dict):
        return None
    first, dot, rest = name.partition(".")
    return _at(value.get(first), rest) if dot and name not in value else value.get(name)


def _meets(value: Json, wanted: Json) -> bool:
    if isinstance(wanted, list | tuple):
        alike = isinstance(value, list) and len(value) == len(wanted)
        return alike and all(map(_meets, value, wanted))
    if not isinstance(wanted, dict):
        return bool(value == wanted)
    if any(name.startswith("$") for name in wanted):
        return all(_compares(value, name, operand) for name, operand in wanted.items())
    return passes(value, wanted)


def _compares(value: Json, name: str, operand: Json) -> bool:
    if name in ("$eq", "$ne"):
        return bool(value == operand) == (name == "$eq")
    if name not in _ORDERINGS:
        raise ValueError(
            f"{name!r} is not a filter operator: use $eq, $ne, {', '.join(_ORDERINGS)}"
        )
    try:
        return bool(_ORDERINGS[name](float(value), float(operand)))
    except (TypeError, ValueError):  # such as dates in text, or an item without the field
        is_text = isinstance(value, str) and isinstance(operand, str)
        return is_text and bool(_ORDERINGS[name](value, operand))
