"""The one runner of background work. A job that fails is tried again, and status says so."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from replica.errors import ReplicaError
from replica.node.signal import Signal
from replica.problems import Code, Problem

log = logging.getLogger(__name__)

AT_ONCE = 0.0
IDLE = 3600.0
"""There is nothing to do until the job is woken."""
UNFINISHED = -1.0
"""It waits for something that gives no sign, and so looks again less and less often."""
DONE = None

Step = Callable[[], Awaitable[float | None]]
"""Does some work, and returns the seconds until there is more, or one of the above."""


@dataclass(eq=False)
class Job:
    name: str
    step: Step
    wake: Signal = field(default_factory=Signal)
    """Ends any pause, except one after a failure."""
    retry_s: tuple[float, float] = (1.0, 60.0)
    """The first pause after a failure, which then doubles, and the longest."""
    harm: str | None = None
    """What follows while it fails, if its name does not tell."""
    code: Code = Code.JOB_FAILING
    failure: ReplicaError | None = field(default=None, init=False)
    """Why the last step failed, if it did."""

    @property
    def problem(self) -> Problem | None:
        if self.failure is None:
            return None
        harm = self.harm or f"{self.name} failed, and will be tried again"
        return Problem(self.code, f"{harm}: {self.failure}")

    def fail(self, error: ReplicaError) -> None:
        is_news = self.failure is None or self.failure.message != error.message
        self.failure = error
        if is_news and self.problem:
            log.error("%s", self.problem.message)

    async def attempt(self) -> float | None:
        """Take one step. Any other exception is a bug, and stops the replica."""
        try:
            pause_s = await self.step()
        except ReplicaError as error:
            self.fail(error)
            return UNFINISHED
        except OSError as error:
            self.fail(ReplicaError("storage", f"a file operation failed: {error.strerror}"))
            return UNFINISHED
        if self.failure:
            log.info("%s works again", self.name)
        self.failure = None
        return pause_s

    async def run(self) -> None:
        first_s, longest_s = self.retry_s
        retry_s = first_s
        while True:
            seen = self.wake.count
            if (pause_s := await self.attempt()) is DONE:
                return
            if pause_s == UNFINISHED:
                pause_s, retry_s = retry_s, min(longest_s, 2 * retry_s)
            else:
                retry_s = first_s
            if self.failure or pause_s == AT_ONCE or self.wake.count != seen:
                await asyncio.sleep(pause_s if self.failure else 0)
            else:
                await self.wake.wait(pause_s)
            if self.wake.count != seen and not self.failure:
                retry_s = first_s


def every(seconds: float, work: Callable[[], Awaitable[object]]) -> Step:
    async def step() -> float:
        await work()
        return seconds

    return step
