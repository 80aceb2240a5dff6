"""Lets any number of tasks wait for "something changed"."""

import asyncio


class Signal:
    def __init__(self, *sources: "Signal") -> None:
        """It also fires whenever one of the `sources` does."""
        self.count = 0
        self._followers: list[Signal] = []
        for source in sources:
            source._followers.append(self)
        self._waiters: dict[asyncio.Future[None], None] = {}

    def fire(self) -> None:
        self.count += 1
        for waiter in self._waiters:
            _wake(waiter)
        for follower in self._followers:
            follower.fire()

    async def wait(self, timeout: float, *, since: int | None = None) -> None:
        """Until the next `fire` or the time-out. Returns at once if `count` is past `since`."""
        if since is not None and since != self.count:
            return
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        timer = loop.call_later(timeout, _wake, waiter)
        self._waiters[waiter] = None
        try:
            await waiter
        finally:
            timer.cancel()
            del self._waiters[waiter]


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
