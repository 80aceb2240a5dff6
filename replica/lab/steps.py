"""A drill's steps, and its report."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from msgspec import Struct

from replica.errors import ReplicaError
from replica.version import VERSION


class Step(Struct):
    """`spread_s` runs from the step's start until every replica in reach shows the change."""

    name: str
    ok: bool = True
    seconds: float = 0.0
    spread_s: float | None = None
    detail: str = ""


class Report(Struct):
    """`lost` counts acknowledged honest writes that some replica's view lacks at the end."""

    drill: str
    replicas: int
    passed: bool
    steps: list[Step]
    acknowledged: int
    lost: int
    quarantined: int
    cluster: str
    started: datetime
    live: bool = False
    version: str = VERSION


class StepFailedError(Exception):
    pass


def promise(holds: object, otherwise: str) -> None:
    if not holds:
        raise ReplicaError("mismatch", otherwise)


class Steps:
    def __init__(self) -> None:
        self.taken: list[Step] = []
        self.started = datetime.now(UTC)
        self._began = 0.0

    @property
    def are_ok(self) -> bool:
        return all(step.ok for step in self.taken)

    @contextmanager
    def __call__(self, name: str) -> Iterator[Step]:
        step, self._began = Step(name), time.monotonic()
        self.taken.append(step)
        try:
            yield step
        except ReplicaError as error:
            step.ok, step.detail = False, error.message
            raise StepFailedError from error
        finally:
            step.seconds = round(time.monotonic() - self._began, 3)

    def has_spread(self) -> None:
        self.taken[-1].spread_s = round(time.monotonic() - self._began, 3)
