"""Requests about the tokens with which agents reach a daemon over TCP, and their answers."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from replica.api.fields import Request, Time
from replica.api.plans import Plan
from replica.memory.records import Claim
from replica.memory.values import key_part

_MAX_PATTERNS = 64


class TokenRequest(Request):
    """With no `namespaces`, it reaches them all. With `metrics`, it reaches only `/metrics`.

    One that is `append_only` may add claims, and take back only its own.
    """

    name: str
    namespaces: Annotated[tuple[str, ...], Meta(max_length=_MAX_PATTERNS)] = ()
    read_only: bool = False
    expires_s: Annotated[float, Meta(gt=0, le=1e10)] | None = None
    metrics: bool = False
    append_only: bool = False

    def __post_init__(self) -> None:
        self._normalize("name")
        self.namespaces = tuple(key_part(pattern, "namespaces") for pattern in self.namespaces)
        if self.metrics and self.namespaces:
            raise ValueError("a token for `metrics` reaches no namespace")
        if self.append_only and (self.metrics or self.read_only):
            raise ValueError("a token that is `append_only` writes, and one of those does not")


class RevokeTokenRequest(Request):
    """With `since`, what was written under that name from then on is undone.

    `filed` is for a token in a file that this daemon may never have read.
    """

    name: str
    since: Time | None = None
    dry_run: bool = False
    plan: Plan | None = None
    filed: bool = False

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
    append_only: bool = False

    @property
    def may(self) -> str:
        if self.metrics or self.read_only:
            return "read metrics" if self.metrics else "read"
        return "append to" if self.append_only else "write"


class RevokedToken(Token, frozen=True):
    """`withdrawn` are its claims. `restored` are those that it had retracted, claimed anew."""

    revoked: bool = True
    withdrawn: tuple[str, ...] = ()
    restored: tuple[str, ...] = ()
    examples: tuple[Claim, ...] = ()
    warnings: tuple[str, ...] = ()
    plan: str | None = None


class NewToken(Token, frozen=True, kw_only=True):
    """`token` is the secret. It is not stored, and can't be shown again."""

    token: str
