"""Normalizers and equalities from installed packages, and the check that they are stable.

Run as a module, it takes samples in a fresh process for `check`.
"""

import asyncio
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from importlib.metadata import entry_points
from typing import Any

import msgspec

from replica.memory import checker
from replica.memory.contracts import Functions, Sample, take_samples
from replica.memory.normalizers import BUILT_IN
from replica.memory.values import Json, canonical

log = logging.getLogger(__name__)

NORMALIZERS_GROUP = "statefuse_replica.normalizers"
EQUALITIES_GROUP = "statefuse_replica.equalities"

_TIMEOUT_S = 30.0
_OTHER_HOSTS = (
    {"PYTHONHASHSEED": "1", "TZ": "UTC0"},
    {"PYTHONHASHSEED": "2", "TZ": "FAR-13:45", "LC_ALL": "C"},
)


def installed_functions() -> Functions:
    # Built-in names come last: refs depend on their behaviour, so no package may replace one.
    return Functions({**_load(NORMALIZERS_GROUP), **BUILT_IN}, _load(EQUALITIES_GROUP))


def _load(group: str) -> dict[str, Any]:
    found = {}
    for entry in entry_points(group=group):
        try:
            found[entry.name] = entry.load()
        except Exception:
            log.exception("the function `%s` of %s failed to load", entry.name, group)
    return found


def sample(
    functions: Functions, normalize: str | None, equal: str | None, values: Sequence[Json]
) -> tuple[Sample, ...]:
    return take_samples(
        values, functions.normalizers.get(normalize or ""), functions.equalities.get(equal or "")
    )


async def check(
    functions: Functions, normalize: str | None, equal: str | None, values: Sequence[Json]
) -> str | None:
    """The first reason why the named functions can't be in a contract, or None."""
    for name, known, what in (
        (normalize, functions.normalizers, "normalizer"),
        (equal, functions.equalities, "equality"),
    ):
        if name is not None and name not in known:
            choices = ", ".join(sorted(known)) or "none"
            return f"no {what} named `{name}` is installed here (there are: {choices})"
    found = checker.faults(
        values, functions.normalizers.get(normalize or ""), functions.equalities.get(equal or "")
    )
    if normalize in (None, *BUILT_IN) and equal is None:
        return next(found, None)
    if fault := await asyncio.to_thread(next, found, None):
        return fault
    ours = sample(functions, normalize, equal, values)
    for environment in _OTHER_HOSTS:
        theirs = await _sample_elsewhere(environment, normalize, equal, values)
        if theirs is None:
            return "the functions failed or hung in a fresh process"
        for here, there in zip(ours, theirs, strict=True):
            if (canonical(here.normalized), here.group) != (
                canonical(there.normalized),
                there.group,
            ):
                return f"the result for {canonical(here.value)} is unstable across processes"
    return None


async def _sample_elsewhere(
    environment: dict[str, str], normalize: str | None, equal: str | None, values: Sequence[Json]
) -> tuple[Sample, ...] | None:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", __name__),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env={**os.environ, **environment, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
    )
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            output, _ = await process.communicate(msgspec.json.encode([normalize, equal, values]))
        return msgspec.json.decode(output, type=tuple[Sample, ...])
    except (TimeoutError, ValueError):
        return None
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):  # a plug-in may print
        _samples = sample(installed_functions(), *msgspec.json.decode(sys.stdin.buffer.read()))
    sys.stdout.buffer.write(msgspec.json.encode(_samples))
