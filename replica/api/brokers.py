"""Requests about a cluster's brokers, and about leaving it."""

from typing import Annotated

from msgspec import Meta, Struct

from replica.api.fields import Request, Timeout
from replica.api.plans import Plan

Url = Annotated[str, Meta(max_length=512)]


class Broker(Struct, frozen=True):
    """`source` is `config`, `own`, `cluster`, `here` or `member`. `member` names who shares it."""

    url: str
    connected: bool
    source: str
    member: str | None = None
    error: str | None = None


class AddBrokerRequest(Request):
    """On an admin it is for every host, and elsewhere for this one. `force` skips trying it."""

    url: Url
    username: Annotated[str, Meta(min_length=1, max_length=256)] | None = None
    password: Annotated[str, Meta(min_length=1, max_length=2048)] | None = None
    force: bool = False
    timeout: Timeout = 10.0


class RemoveBrokerRequest(Request):
    url: Url
    dry_run: bool = False
    plan: Plan | None = None


class Unreached(Struct, frozen=True):
    """A member that needs a hand, and what to do on its host."""

    name: str
    advice: str


class BrokerChange(Struct, frozen=True):
    """`unreached` are not known to be on the new broker or, after a removal, on any other."""

    url: str
    everywhere: bool
    unreached: tuple[Unreached, ...] = ()
    warnings: tuple[str, ...] = ()
    plan: str | None = None


class ShareRequest(Request):
    """`listen` is HOST:PORT. `advertise` is the name or address by which others reach this host.

    `force` lets `new_password` lock out members of an older version.
    """

    listen: str | None = None
    advertise: str | None = None
    new_password: bool = False
    force: bool = False


class Shared(Struct, frozen=True):
    """`url` is what other hosts connect to."""

    listen: str
    url: str


class LeaveRequest(Request):
    """`force` goes ahead though others are left without an admin or a broker."""

    dry_run: bool = False
    plan: Plan | None = None
    force: bool = False
    timeout: Timeout = 60.0


class Left(Struct, frozen=True):
    """`holders` have every op that this replica has."""

    holders: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    plan: str | None = None
