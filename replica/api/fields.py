"""Field types that requests share, and the one way in which requests are checked."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from replica import limits
from replica.errors import ReplicaError, invalid
from replica.memory import contexts
from replica.memory.unicode import nfc
from replica.memory.values import check_text, key_part

T = TypeVar("T")

Time = Annotated[datetime, Meta(tz=True)]
Limit = Annotated[int, Meta(ge=1, le=limits.MAX_PAGE)]
Seconds = Annotated[float, Meta(ge=0, le=1e10)]
Timeout = Annotated[float, Meta(gt=0, le=86400)]
Ref = Annotated[str, Meta(pattern="^sha256:[0-9a-f]{64}$", max_length=71)]
Context = dict[str, str]
Reason = Annotated[str, Meta(min_length=1)]

_KEY_PARTS = ("namespace", "subject", "predicate", "scope", "branch")
_NAME = re.compile(rf"\w[\w.@-]{{0,{limits.MAX_NAME_CHARS - 1}}}")


class Request(Struct, forbid_unknown_fields=True, omit_defaults=True):
    def _normalize(self, *fields: str) -> None:
        for field in fields:
            if (text := getattr(self, field)) is not None:
                setattr(self, field, key_part(text, field))

    def __post_init__(self) -> None:
        self._normalize(*(name for name in _KEY_PARTS if name in self.__struct_fields__))
        for name in ("prefix", "under"):
            if start := getattr(self, name, None):
                check_text(start, name)
                setattr(self, name, nfc(start))
        if context := getattr(self, "context", None):
            setattr(self, "context", contexts.check(context))  # noqa: B010

    def _to_utc(self, *fields: str) -> None:
        for field in fields:
            if (moment := getattr(self, field)) is not None and moment.tzinfo is not UTC:
                try:
                    setattr(self, field, moment.astimezone(UTC))
                except OverflowError:
                    raise ValueError(f"`{field}` is outside the years 1 to 9999") from None


class Empty(Request):
    pass


class Problem(Struct, frozen=True):
    code: str
    message: str


class Failure(Struct, frozen=True):
    """The body of every answer whose status is not 200."""

    error: Problem

    @classmethod
    def of(cls, error: ReplicaError) -> "Failure":
        return cls(Problem(error.code, error.message.encode(errors="replace").decode()))


def check_name(name: str) -> str:
    name = key_part(name, "name")
    if not _NAME.fullmatch(name) or name == "root":
        raise ValueError(
            f"`name` must be 1 to {limits.MAX_NAME_CHARS} letters, digits or any of `_.@-`, "
            "start with a letter or digit, and not be `root`"
        )
    return name


def check(fields: Mapping[str, object], kind: type[T], *, from_text: bool = False) -> T:
    """Build a request from Python values or, with `from_text`, from a query string's."""
    try:
        return msgspec.convert(fields, kind, strict=not from_text)
    except ValueError as error:
        raise explain(error) from None


def encode(request: Request) -> bytes:
    try:
        body = msgspec.json.encode(request)
    except (TypeError, UnicodeEncodeError) as error:
        raise invalid(f"the request can't be written as JSON: {error}") from None
    if len(body) > limits.MAX_REQUEST_BYTES:
        raise too_large()
    return body


def too_large() -> ReplicaError:
    return ReplicaError(
        "too_large", f"a request may be at most {limits.MAX_REQUEST_BYTES >> 20} MiB"
    )


def decode(body: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(body, type=kind)
    except RecursionError:
        raise invalid(f"the JSON is nested more than {limits.MAX_VALUE_DEPTH} deep") from None
    except ValueError as error:
        raise explain(error) from None


def explain(error: ValueError) -> ReplicaError:
    """Reword a decoder's complaint so that it starts with the field."""
    problem, _, path = str(error).partition(" - at `$")
    problem = problem.replace("Object contains unknown field", "unknown field")
    problem = problem.replace("Object missing required field", "missing field")
    if not problem.startswith("JSON"):
        problem = problem[:1].lower() + problem[1:]
    return invalid(f"`{path.lstrip('.')}: {problem}" if path else problem)
