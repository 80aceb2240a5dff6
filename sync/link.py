"""What a transport and the replica that uses it expect of each other."""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from sync.endpoint import Access


class Trouble(enum.StrEnum):
    UNREACHABLE = "unreachable"
    LOST = "lost"
    CREDENTIALS = "credentials"
    CERTIFICATE = "certificate"
    SETTINGS = "settings"
    DENIED = "denied"

    @property
    def needs_operator(self) -> bool:
        return self not in (Trouble.UNREACHABLE, Trouble.LOST)


@dataclass
class LinkState:
    url: str | None = None
    is_connected: bool = False
    trouble: Trouble | None = None
    error: str | None = None
    connections: int = 0
    frames_sent: int = 0
    bytes_sent: int = 0
    frames_received: int = 0
    bytes_received: int = 0


class Station(Protocol):
    """One run, as its link sees it."""

    @property
    def run(self) -> bytes: ...

    @property
    def addresses(self) -> Sequence[bytes]:
        """Those that it listens to: its run's, and any that it shares."""

    def farewell(self) -> bytes | None:
        """Called before each connection: the frame to broadcast when that connection ends."""

    def connected(self) -> None: ...

    def disconnected(self) -> None: ...

    def receive(self, frame: bytes) -> None: ...


class Link(Protocol):
    """A lossy pipe to the other replicas of one cluster."""

    state: LinkState

    async def serve(self, station: Station) -> None:
        """Keep a station connected until cancelled."""

    def publish(self, to: bytes | None, frame: bytes) -> None:
        """Send a frame to one run, or to all. It may be dropped."""


Ways = Callable[[], Sequence[Access]]
"""The ways into one broker, to be tried in turn. It is asked before each round."""
OpenLink = Callable[[Ways, bytes], Link]
"""Takes those, and the cluster's id."""
