"""What a value may be, when two are the same, and the `claim_ref` that follows from it."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from hashlib import sha256
from typing import Any, TypeAlias

from replica.limits import MAX_KEY_PART_BYTES, MAX_VALUE_DEPTH
from replica.memory.unicode import nfc

Json: TypeAlias = Any
"""Text, a number, a boolean, None, or lists and string-keyed dicts of those."""

REF_PREFIX = "sha256:"
REF = re.compile(REF_PREFIX + "[0-9a-f]{64}")
_SCALAR = re.compile(r"true|false|null|-?(0|[1-9][0-9]*)(\.[0-9]+)?")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_quote = json.encoder.encode_basestring


def check_text(text: str, field: str) -> None:
    if not text.isascii() and _SURROGATE.search(text):
        raise ValueError(f"`{field}` is not valid Unicode")


def key_part(text: str, field: str) -> str:
    """A namespace, subject, predicate or scope in NFC. Raises ValueError if it can't be one."""
    if text.isascii() and text.isprintable() and 0 < len(text) <= MAX_KEY_PART_BYTES:
        return text
    check_text(text, field)
    text = nfc(text)
    if not 0 < (size := len(text.encode())) <= MAX_KEY_PART_BYTES:
        raise ValueError(f"`{field}` must be 1 to {MAX_KEY_PART_BYTES} bytes long, not {size:,}")
    if _CONTROL.search(text):
        raise ValueError(f"`{field}` must not contain control characters")
    return text


def check_value(value: Json, field: str, depth: int = 0) -> None:
    """Raises ValueError unless `value` is JSON within the limits."""
    if isinstance(value, str):
        if not value.isascii():
            check_text(value, field)
    elif isinstance(value, int):
        if not -(2**63) <= value < 2**64:
            raise ValueError(f"`{field}` holds an integer that does not fit 64 bits")
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError(f"`{field}` holds a number that is not finite")
    elif isinstance(value, (dict, list, tuple)):
        if depth >= MAX_VALUE_DEPTH:
            raise ValueError(f"`{field}` is nested more than {MAX_VALUE_DEPTH} deep")
        if isinstance(value, dict):
            _check_names(value, field)
            value = value.values()
        for item in value:
            if type(item) is not str or not item.isascii():
                check_value(item, field, depth + 1)
    elif value is not None:
        raise ValueError(f"`{field}` holds a {type(value).__name__}, which is not JSON")


def _check_names(members: dict[str, Json], field: str) -> None:
    try:
        names = "".join(members)
    except TypeError:
        raise ValueError(f"`{field}` holds an object whose keys are not all text") from None
    if not names.isascii():
        check_text(names, field)
        if len(set(map(nfc, members))) < len(members):
            raise ValueError(f"`{field}` holds two keys that are the same text in NFC")


def canonical(value: Json) -> str:
    """Compact JSON with sorted keys, NFC text and whole floats as integers.

    Two values are the same exactly when this text is. Stored refs depend on it: never change it.
    """
    if isinstance(value, str):
        return _quote(nfc(value))
    if value is None:
        return "null"
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and not value.is_integer():
        return repr(float(value))
    if isinstance(value, int | float):
        return str(int(value))
    if isinstance(value, dict):
        members = sorted((nfc(name), canonical(item)) for name, item in value.items())
        return "{" + ",".join(f"{_quote(name)}:{text}" for name, text in members) + "}"
    return "[" + ",".join(map(canonical, value)) + "]"


def twin(value: Json) -> Json:
    """The same value in the other type, as `8080` is to `"8080"`. Else the value itself."""
    if not isinstance(value, str):
        return value if isinstance(value, dict | list) else canonical(value)
    if len(value) < 32 and _SCALAR.fullmatch(text := value.strip().lower()):
        return json.loads(text)
    return value


def ref_digest(
    namespace: str,
    subject: str,
    predicate: str,
    value: Json,
    normalizer: str | None = None,
    context: Mapping[str, str] | None = None,
) -> bytes:
    """The hash in a `claim_ref`. The key is in NFC, and `value` already normalized."""
    under = "" if normalizer is None else f'"normalizer":{_quote(normalizer)},'
    where = f'"context":{canonical(context)},' if context else ""
    text = (
        f'{{{where}"key":{{"namespace":{_quote(namespace)},"predicate":{_quote(predicate)},'
        f'"subject":{_quote(subject)}}},{under}"value":{canonical(value)}}}'
    )
    return sha256(text.encode()).digest()


def ref_to_text(digest: bytes) -> str:
    return REF_PREFIX + digest.hex()


def ref_from_text(ref: str) -> bytes:
    return bytes.fromhex(ref.removeprefix(REF_PREFIX))


def _leaves(value: Json) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _leaves(item)
    elif value is not None:
        yield str(value)


def as_text(value: Json) -> str:
    """The words in it, without JSON's punctuation and escapes."""
    return value if isinstance(value, str) else " ".join(_leaves(value))
