"""An asyncio loop on virtual time. With seeded randomness, a run on it replays exactly."""

import asyncio
import random
from functools import lru_cache, partial
from math import inf
from unittest import mock

from nacl import bindings


class _Selector:
    def __init__(self, limit_s):
        self.now, self._limit_s = 0.0, limit_s

    def select(self, timeout):
        if timeout is None:
            raise RuntimeError("deadlock: every task is waiting, and no timer is set")
        self.now += timeout
        if self.now > self._limit_s:
            self._limit_s = inf  # so that it can wind down
            raise RuntimeError("it never ends: a call hangs while the replicas run on")
        return []


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self, limit_s=inf):
        super().__init__()
        self._selector = _Selector(limit_s)
        self._clock_resolution = 1e-7

    def time(self):
        return self._selector.now

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:  # noqa: BLE001 - handed on, as an executor would
            future.set_exception(error)
        return future

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass


_verify_once = lru_cache(4096)(bindings.crypto_sign_open)
"""Every host checks the same signatures, and gets the same answer."""


def run_virtually(main, seed, limit_s=inf):
    """Keys, nonces and salts all come from `os.urandom`, so that is seeded too."""
    with (
        mock.patch("os.urandom", random.Random(f"urandom {seed}").randbytes),
        mock.patch.object(bindings, "crypto_sign_open", _verify_once),
        asyncio.Runner(loop_factory=partial(VirtualLoop, limit_s)) as runner,
    ):
        return runner.run(main())
