"""Notices when the wall clock jumps, by comparing it with the event loop's, which can't."""

import logging
from collections.abc import Iterable

from msgspec import Struct

from replica.times import describe_duration
from sync.peers import FOREVER, NEVER

log = logging.getLogger(__name__)

NOTICEABLE_S = 60.0
"""Two clocks that are further apart than this disagree."""
SETTLE_S = 300.0


class Clock(Struct, frozen=True):
    since_jump_s: float = FOREVER
    since_start_s: float = FOREVER
    is_in_doubt: bool = False
    """Whether it jumped or was disputed in this run, or is far from where the database saw it."""


class ClockWatch:
    def __init__(self, now: float, clock_us: int, last_seen_us: int | None) -> None:
        self._started_at, self._jumped_at = now, NEVER
        self._lead_s = clock_us / 1e6 - now
        self._is_in_doubt = abs(clock_us - (last_seen_us or clock_us)) / 1e6 > SETTLE_S

    def look(self, now: float, clock_us: int, members_leads_s: Iterable[float]) -> Clock:
        """A lead is a wall clock less `now`. A dispute outlasts the member that raised it."""
        was, self._lead_s = self._lead_s, clock_us / 1e6 - now
        if abs(self._lead_s - was) > NOTICEABLE_S:
            moved = describe_duration(self._lead_s - was)
            log.info("the clock jumped by %s, or this host slept; schedules pause a while", moved)
            self._jumped_at, self._is_in_doubt = now, True
        self._is_in_doubt |= any(abs(s - self._lead_s) > NOTICEABLE_S for s in members_leads_s)
        return Clock(now - self._jumped_at, now - self._started_at, self._is_in_doubt)
