"""Requests about how a replica and its peers are doing, and their answers."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from replica.api.brokers import Broker
from replica.api.fields import Request, Timeout
from replica.api.membership import Member

PeerState = Literal["in_sync", "syncing", "failing", "untrusted", "revoked", "away"]


class Health(Struct, frozen=True):
    status: Literal["ok"]


class ReadyQuery(Request):
    """With `connected`, a replica is ready only while its broker is in reach."""

    connected: bool = False


class BrokerStatus(Struct, frozen=True):
    url: str | None
    connected: bool
    error: str | None
    connections: int
    frames_sent: int
    bytes_sent: int
    frames_received: int
    bytes_received: int
    frames_dropped: dict[str, int]


class PeerStatus(Struct, frozen=True):
    name: str
    key: str
    state: PeerState
    ops: int
    last_contact: datetime
    clock_offset_s: float


class SearchStatus(Struct, frozen=True):
    """`pending` is 0 once the model, if there is one, is loaded and every claim is indexed."""

    model: str | None = None
    pending: int = 0
    progress: str | None = None
    to_compare: int = 0
    """Indexed claims that have yet to be compared with others, for suspects and review."""
    to_review: int = 0
    """Pairs that await a verdict on this replica."""
    to_judge: int = 0
    """Those of them that have yet to be put to the `[llm]` endpoint, if that judges."""


class StatusProblem(Struct, frozen=True):
    """One of `warnings`. Later versions add codes. `fix` is a command, if there is one."""

    code: str
    message: str
    fix: str | None


class HomeStatus(Struct, frozen=True):
    """One of a person's homes. Their own has no `project`."""

    path: str
    project: str | None
    running: bool


class Status(Struct, frozen=True):
    """`healthy` means no warnings. A watch from `cursor` sees every later change."""

    name: str
    cluster: str
    key: str
    digest: str
    ops: int
    conflicts: int
    quarantined: int
    broker: BrokerStatus
    peers: tuple[PeerStatus, ...]
    warnings: tuple[str, ...]
    healthy: bool
    admin: bool
    members: tuple[Member, ...]
    cursor: str
    search: SearchStatus = SearchStatus()
    version: str = "0.1.0"
    outdated: bool = False
    """Whether the package was installed anew after this daemon started."""
    root: str = ""
    reads: tuple[str, ...] = ("*",)
    problems: tuple[StatusProblem, ...] = ()
    reminders: tuple[str, ...] = ()
    """Things to do that leave it healthy."""
    brokers: tuple[Broker, ...] = ()
    homes: tuple[HomeStatus, ...] = ()
    """Empty unless the person is in a team, and for a token."""


class DismissRequest(Request):
    code: str


class SyncRequest(Request):
    peers: Annotated[int, Meta(ge=0, le=1000)] = 1
    timeout: Timeout = 60.0


class Synced(Struct, frozen=True):
    digest: str
    ops: int
    peers: tuple[str, ...]


class LinkRequest(Request):
    """Cut this replica off from its broker, or reconnect it. A restart reconnects too."""

    online: bool
