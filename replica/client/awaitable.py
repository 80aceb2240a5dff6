"""The methods that `AsyncClient` and the embedded `Replica` have in common."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import aclosing
from functools import wraps
from typing import Any, BinaryIO, Concatenate, ParamSpec, TypeVar

from replica.api.reads import Event
from replica.api.writes import Merged
from replica.client import calls, files, operator_calls
from replica.client.calls import Call
from replica.home import StrPath

P = ParamSpec("P")
R = TypeVar("R")


def _method(
    make_call: Callable[P, Call[R]],
) -> Callable[Concatenate["AsyncMemory", P], Coroutine[Any, Any, R]]:
    @wraps(make_call)
    async def method(self: "AsyncMemory", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return await self._send(make_call(*args, **kwargs))

    return method


class AsyncMemory(ABC):
    claim = _method(calls.claim)
    correct = _method(calls.correct)
    retract = _method(calls.retract)
    evidence = _method(calls.evidence)
    decide = _method(calls.decide)
    batch = _method(calls.batch)
    get = _method(calls.get)
    view = _method(calls.view)
    conflicts = _method(calls.conflicts)
    history = _method(calls.history)
    search = _method(calls.search)
    decisions = _method(calls.decisions)
    get_evidence = _method(calls.get_evidence)
    namespaces = _method(calls.namespaces)
    status = _method(operator_calls.status)
    sync = _method(operator_calls.sync)
    set_online = _method(operator_calls.set_online)
    invite = _method(operator_calls.invite)
    revoke = _method(operator_calls.revoke)
    rotate_key = _method(operator_calls.rotate_key)
    quarantine = _method(operator_calls.quarantine)
    release = _method(operator_calls.release)
    set_contract = _method(operator_calls.set_contract)
    contracts = _method(operator_calls.contracts)
    compact = _method(operator_calls.compact)
    erase = _method(operator_calls.erase)
    verify = _method(operator_calls.verify)

    @abstractmethod
    def watch(
        self, namespace: str | None = None, *, cursor: str | None = None
    ) -> AsyncGenerator[Event, None]:
        """Follow changes from the first iteration on, or from an event's or a status's `cursor`."""

    async def export_bundle(self, path: StrPath) -> None:
        """Write the op-set to a file that any replica of the cluster can merge."""
        await _save(self._bundle(), path)

    async def import_bundle(self, path: StrPath, *, strict: bool = False) -> Merged:
        """Merge a bundle. With `strict`, one op that would be quarantined refuses them all."""
        with files.open_to_read(path) as file:
            return await self._merge(file, strict=strict)

    async def backup(self, path: StrPath) -> None:
        """Copy the database, as of one instant, while the replica runs. Keys are not in it."""
        await _save(self._snapshot(), path)

    @abstractmethod
    async def _send(self, call: Call[R]) -> R: ...

    @abstractmethod
    def _bundle(self) -> AsyncGenerator[bytes, None]: ...

    @abstractmethod
    def _snapshot(self) -> AsyncGenerator[bytes, None]: ...

    @abstractmethod
    async def _merge(self, file: BinaryIO, *, strict: bool) -> Merged: ...


async def _save(pieces: AsyncGenerator[bytes, None], path: StrPath) -> None:
    async with aclosing(pieces):
        with files.replacing(path) as file:
            async for piece in pieces:
                file.write(piece)
