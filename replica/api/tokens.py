"""Requests about the tokens with which agents reach a daemon over TCP, and their answers."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from replica.api.fields import Request
from replica.memory.values import key_part

_MAX_PATTERNS = 64


class TokenRequest(Request):
    """With no `namespaces`, it reaches them all. With `metrics`, it reaches only `/metrics`."""

    name: str
    namespaces: Annotated[tuple[str, ...], Meta(max_length=_MAX_PATTERNS)] = ()
    read_only: bool = False
    expires_s: Annotated[float, Meta(gt=0, le=1e10)] | None = None
    metrics: bool = False

    def __post_init__(self) -> None:
        self._normalize("name")
        self.namespaces = tuple(key_part(pattern, "namespaces") for pattern in self.namespaces)
        if self.metrics and self.namespaces:
            raise ValueError("a token for `metrics` reaches no namespace")


class RevokeTokenRequest(Request):
    name: str

    def __post_init__(self) -> None:
        self._normalize("name")


class Token(Struct, frozen=True):
    """`name` is the agent's, and is put on what it writes."""

    name: str
    namespaces: tuple[str, ...]
    read_only: bool
    created: datetime
    expires: datetime | None
    metrics: bool = False


class NewToken(Token, frozen=True, kw_only=True):
    """`token` is the secret. It is not stored, and can't be shown again."""

    token: str
