"""A replica's links, one for each broker, and the station that each of them serves."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sync.frames import UNSCOPED
from sync.link import Link
from sync.peers import Path
from sync.protocol import Protocol

log = logging.getLogger(__name__)


class Route(NamedTuple):
    link: Link
    is_shared: bool = False
    """A member runs that broker, so it is down whenever that member is away."""
    is_expected: bool = True
    """False for one that is still tried, though the others have moved on from it."""
    source: str = "config"


@dataclass(frozen=True)
class Port:
    """One run, as one of its links sees it."""

    protocol: Protocol
    path: Path
    now: Callable[[], float]
    pump: Callable[[], None]

    @property
    def run(self) -> bytes:
        return self.protocol.session.run

    @property
    def addresses(self) -> list[bytes]:
        is_scoped = self.protocol.session.identity.reads is not None
        return [self.run] if is_scoped else [self.run, UNSCOPED]

    def farewell(self) -> bytes:
        return self.protocol.session.farewell(self.path)

    def connected(self) -> None:
        self.protocol.connected(self.path, self.now())
        self.pump()

    def disconnected(self) -> None:
        self.protocol.disconnected(self.path, self.now())
        self.pump()

    def receive(self, frame: bytes) -> None:
        try:
            self.protocol.receive(frame, self.path, self.now())
        except Exception:
            log.exception("dropped a frame that hit a bug")  # one frame must not stop a replica
        self.pump()
