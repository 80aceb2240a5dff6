"""What one run knows of the other runs that it has heard from."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from crypto.channel import Opener, Sealer
from crypto.statements import Scope
from sync import limits
from sync.messages import Aside, Hello, Lane, State
from sync.pacing import TokenBucket

NEVER = float("-inf")
FOREVER = float("inf")
_HELD_PROBES = 64

Path = str
"""Names one of this replica's brokers."""


class Proof(NamedTuple):
    """A peer's answer to a challenge, which can't be older than the challenge."""

    asked_at: float
    root: bytes


class Settled(NamedTuple):
    """A pair of roots whose pull completed."""

    ours: bytes
    theirs: tuple[bytes | None, bytes]
    """The root that the peer had announced, and the one that it had when the pull began."""
    began: float
    complete: bool
    """Whether the peer had caught up with its own peers by then."""

    def covers(self, ours: bytes, theirs: bytes, now: float) -> bool:
        return ours == self.ours and theirs in self.theirs and now - self.began < limits.SETTLED_S


@dataclass
class Trail:
    """What has come from a peer by one path."""

    order: tuple[int, bool, int] = (-1, False, 0)
    """Of its latest hello there."""
    heard_at: float = NEVER

    def is_behind(self, hello: Hello) -> bool:
        """A connection's number alone proves nothing, since that may be one to another broker."""
        connection, _, number = self.order
        return hello.order > self.order if hello.connection == connection else hello.number > number


@dataclass
class Peer:
    run: bytes
    key: bytes
    name: str
    sealer: Sealer
    opener: Opener
    state: State
    first_heard: float
    heard_at: float
    reads: Scope = None
    root: bytes = b""
    """Where its chain of grants starts."""
    trails: dict[Path, Trail] = field(default_factory=dict)
    has_left: bool = False
    """Whether its will has come by the last path that it was on."""
    hello_number: int = 0
    nonce: bytes = b""
    brokers: bytes = b""
    """As in its latest hello."""
    ask_by: Path | None = None
    answer_by: Path | None = None
    """Bulk data takes one path. The asker chooses it, and moves on when answers go missing."""

    contact_at: float = NEVER
    """When the newest challenge that it answered was made."""
    left_at: float = NEVER
    proof: Proof | None = None
    held: deque[tuple[bytes, ...]] = field(default_factory=lambda: deque(maxlen=_HELD_PROBES))
    """The latest probes of which it said that it has committed every op."""
    aside: Aside | None = None
    told: tuple[int, bytes | None, Aside | None, bytes] | None = None
    clock_minus_now_s: float = 0.0
    challenges_left: int = 0
    challenge_at: float = FOREVER

    push_openers: deque[Opener] = field(default_factory=lambda: deque(maxlen=2))
    our_push_key: bytes | None = None
    """The push key of ours that it is known to hold."""

    answers: TokenBucket = field(default_factory=lambda: TokenBucket(limits.ANSWERS_PER_PEER_PER_S))
    notes: TokenBucket = field(default_factory=lambda: TokenBucket(limits.NOTES_PER_PEER_PER_S))
    settled: dict[Lane, Settled] = field(default_factory=dict)
    pulled_at: float = NEVER
    pull_failure: str | None = None
    penalty_s: float = 0.0

    def is_present(self, now: float) -> bool:
        return self.contact_at > self.left_at and now - self.contact_at < limits.PRESENCE_S

    def paths(self, now: float) -> list[Path]:
        """Those that it is on, as far as is known."""
        return [
            path
            for path, trail in self.trails.items()
            if not trail.order[1] and now - trail.heard_at < limits.PRESENCE_S
        ]

    def heard_by(self, path: Path, now: float) -> Trail:
        trail = self.trails.get(path) or self.trails.setdefault(path, Trail())
        trail.heard_at = self.heard_at = now
        return trail

    def path_to_ask(self, now: float, *, another: bool = False) -> Path | None:
        """None if none is known, and then every path is tried."""
        paths = self.paths(now)
        if self.ask_by not in paths:
            self.ask_by = next(iter(paths), None)
        elif another:
            self.ask_by = paths[(paths.index(self.ask_by) + 1) % len(paths)]
        return self.ask_by
