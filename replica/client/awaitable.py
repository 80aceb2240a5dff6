"""The methods that `AsyncClient` and the embedded `Replica` have in common."""

from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import BinaryIO, TypeVar

from replica.api.reads import Event
from replica.api.writes import Merged
from replica.client import files
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.client.operator_calls import OperatorCalls
from replica.home import StrPath

R = TypeVar("R")


class AsyncMemory(MemoryCalls, OperatorCalls, ABC):
    @abstractmethod
    def watch(
        self, namespace: str | None = None, *, cursor: str | None = None, branch: str | None = None
    ) -> AsyncGenerator[Event, None]:
        """Follow changes from the first iteration on, or from an event's or a status's `cursor`."""

    async def export_bundle(self, path: StrPath, *, member: str | None = None) -> None:
        """Write the op-set to a file that any replica of the cluster can merge."""
        await _save(self._bundle(member), path)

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
    def _bundle(self, member: str | None = None) -> AsyncGenerator[bytes, None]: ...

    @abstractmethod
    def _snapshot(self) -> AsyncGenerator[bytes, None]: ...

    @abstractmethod
    async def _merge(self, file: BinaryIO, *, strict: bool) -> Merged: ...


async def _save(pieces: AsyncGenerator[bytes, None], path: StrPath) -> None:
    async with aclosing(pieces):
        with files.replacing(path) as file:
            async for piece in pieces:
                file.write(piece)
