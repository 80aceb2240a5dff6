"""What a disk may hold after a power cut, given the shim's record of what was asked of it.

It promises only what POSIX does. A sync makes one file's data durable, or the directory's names.
Each other change is kept or lost by itself, and a write may be torn at any 512-byte sector.
"""

import enum
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

_HEAD = struct.Struct("5q")
_SECTOR_BYTES = 512


class Kind(enum.IntEnum):
    CREATE, WRITE, TRUNCATE, SYNC, SYNC_DIRECTORY, RENAME, UNLINK = range(7)


@dataclass(eq=False)
class _File:
    durable: bytearray
    pending: list[tuple[int, bytes | None]] = field(default_factory=list)
    """Offsets with what was written there, or with None for a truncation."""

    def after(self, survives: Callable[[], bool]) -> bytearray:
        content = bytearray(self.durable)
        for offset, data in self.pending:
            if data is None and survives():
                content = content[:offset].ljust(offset, b"\0")
            while data:
                size = _SECTOR_BYTES - offset % _SECTOR_BYTES
                piece, data = data[:size], data[size:]
                if survives():
                    content += bytes(max(0, offset - len(content)))
                    content[offset : offset + len(piece)] = piece
                offset += len(piece)
        return content


def _always() -> bool:
    return True


def _contents(directory: Path) -> dict[Path, bytes]:
    files = (path for path in directory.iterdir() if path.is_file())
    return {path: path.read_bytes() for path in files if not path.name.endswith("-shm")}


class Disk:
    """One directory, from an instant at which all of it is durable until the cut."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._durable = {p.name: _File(bytearray(data)) for p, data in _contents(directory).items()}
        self._inodes = {(directory / name).stat().st_ino: f for name, f in self._durable.items()}
        self._names = dict(self._durable)
        self._pending: list[dict[str, _File | None]] = []
        """Changes of names. Each is atomic, as a rename is."""

    def replay(self, record: bytes) -> None:
        at = 0
        while at < len(record):
            kind, inode, offset, first_size, second_size = _HEAD.unpack_from(record, at)
            middle = at + _HEAD.size + first_size
            first, at = record[at + _HEAD.size : middle], middle + second_size
            self._apply(Kind(kind), inode, offset, first, record[middle:at])
        seen = {
            self._directory / n: file.after(_always) for n, file in _on_top(self._names).items()
        }
        if seen != (actual := _contents(self._directory)):
            names = sorted(p.name for p in {*seen, *actual} if seen.get(p) != actual.get(p))
            raise RuntimeError(f"the shim missed a change to {', '.join(names)}")

    def _apply(self, kind: Kind, inode: int, offset: int, first: bytes, second: bytes) -> None:
        match kind:
            case Kind.CREATE:
                file = self._inodes[inode] = _File(bytearray())
                self._rename({first.decode(): file})
            case Kind.WRITE | Kind.TRUNCATE:
                self._inodes[inode].pending.append((offset, first if kind is Kind.WRITE else None))
            case Kind.SYNC:
                file = self._inodes[inode]
                file.durable, file.pending = file.after(_always), []
            case Kind.SYNC_DIRECTORY:
                self._durable, self._pending = dict(self._names), []
            case Kind.RENAME:
                self._rename({first.decode(): None, second.decode(): self._names[first.decode()]})
            case Kind.UNLINK:
                self._rename({first.decode(): None})

    def _rename(self, change: dict[str, _File | None]) -> None:
        self._pending.append(change)
        self._names = _changed(self._names, change)

    def cut(self, rng: Random) -> None:
        """Replace the directory's files with one of the states that the cut could leave."""
        share = rng.choice((0, 0.5, 0.95, 0.999))

        def survives() -> bool:
            return rng.random() < share

        names = self._durable
        for change in self._pending:
            names = _changed(names, change) if survives() else names
        for path in self._directory.iterdir():
            if path.is_file():
                path.unlink()
        for name, file in _on_top(names).items():
            (self._directory / name).touch(0o600)
            (self._directory / name).write_bytes(file.after(survives))


def _on_top(names: dict[str, _File]) -> dict[str, _File]:
    """A file in a scratch folder matters only once it is renamed into the directory."""
    return {name: file for name, file in names.items() if "/" not in name}


def _changed(names: dict[str, _File], change: dict[str, _File | None]) -> dict[str, _File]:
    return {name: file for name, file in {**names, **change}.items() if file}
