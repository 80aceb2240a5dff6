"""Local files that hold what a replica sends or takes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from replica.errors import ReplicaError
from replica.home import StrPath

CHUNK_BYTES = 1024 * 1024


def _file_error(path: StrPath, error: OSError) -> ReplicaError:
    return ReplicaError("invalid_file", f"{path}: {error.strerror}")


def open_to_read(path: StrPath) -> BinaryIO:
    try:
        return Path(path).open("rb")
    except OSError as error:
        raise _file_error(path, error) from None


def _is_a_replicas(path: Path) -> bool:
    """Replacing a live database would corrupt it, and a key may have no other copy."""
    if (path.parent / "member.key").exists() and (
        path.name.startswith(("replica.db", "trust.db", "replica.lock", "config.toml"))
        or path.suffix == ".key"
    ):
        return True
    if not path.exists():
        return False
    with open_to_read(path) as file:
        return b'"statefuse-key"' in file.read(64)


@contextmanager
def replacing(path: StrPath) -> Iterator[BinaryIO]:
    """A private file that takes the place of `path` only once it is whole and on disk."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise ReplicaError("invalid_file", f"{path}: it is not a regular file")
    if _is_a_replicas(target):
        raise ReplicaError(
            "invalid_file", f"{path}: it is a key or a replica's own file; name another"
        )
    partial = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    try:
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise _file_error(path, error) from None
    finally:
        partial.unlink(missing_ok=True)
