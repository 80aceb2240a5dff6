"""Key files: a secret key, its cluster, and the grants that let it in.

The grants are kept beside the key so that a replica that lost its database can still show
peers who it is.
"""

import os
import shlex
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import msgspec

from crypto.envelope import Op
from crypto.keys import SecretKey
from crypto.statements import Bytes32

KeyRank = Literal["root", "admin", "member"]
_VERSION = 1


class KeyFileError(Exception):
    pass


@dataclass(frozen=True)
class Credential:
    rank: KeyRank
    cluster: bytes
    key: SecretKey
    grants: tuple[Op, ...] = ()


class _Versioned(msgspec.Struct):
    format: Literal["statefuse-key"]
    version: int


class _File(_Versioned):
    rank: KeyRank
    cluster: Bytes32
    public: Bytes32
    seed: Bytes32
    grants: tuple[Op, ...]


def _mode(descriptor: int) -> int:
    """Whenever a pod starts, Kubernetes' `fsGroup` opens every file to one of its groups.

    That group is the pod's own, so this is undone where it can be, and overlooked where not.
    """
    found = os.fstat(descriptor)
    mode = stat.S_IMODE(found.st_mode)
    if mode & 0o040 and not mode & 0o007 and found.st_gid in (os.getegid(), *os.getgroups()):
        with suppress(OSError):
            os.fchmod(descriptor, mode & 0o700)
        return mode & 0o700
    return mode


def read(path: Path, rank: KeyRank) -> Credential:
    try:
        with path.open("rb") as file:
            mode = _mode(file.fileno())
            raw = file.read()
    except FileNotFoundError:
        raise KeyFileError(
            f"the key file {path} is missing; check the path, or restore it from a copy"
        ) from None
    except OSError as error:
        raise KeyFileError(f"the key file {path} can't be read: {error.strerror}") from None
    if mode & 0o077:
        remedy = "replace the root" if rank == "root" else "rotate the key"
        raise KeyFileError(
            f"the key file {path} is readable by other users (mode {mode:04o}); "
            f"run `chmod 600 {shlex.quote(str(path))}`, and {remedy} if it may have been read"
        )
    # The decoder's own message is left out: it could quote the secret.
    damaged = KeyFileError(f"the key file {path} is damaged, or is no key; restore it from a copy")
    try:
        if msgspec.json.decode(raw, type=_Versioned).version > _VERSION:
            raise KeyFileError(f"the key file {path} is from a newer version; upgrade this one")
        stored = msgspec.json.decode(raw, type=_File)
    except (ValueError, RecursionError):
        raise damaged from None
    key = SecretKey(stored.seed)
    if key.public != stored.public:
        raise damaged
    if stored.rank != rank:
        raise KeyFileError(f"{path} holds a key of rank {stored.rank}, not {rank}")
    return Credential(rank, stored.cluster, key, stored.grants)


def write(path: Path, credential: Credential) -> None:
    key = credential.key
    stored = _File(
        "statefuse-key",
        _VERSION,
        credential.rank,
        credential.cluster,
        key.public,
        key.seed,
        credential.grants,
    )
    write_private(path, msgspec.json.format(msgspec.json.encode(stored)) + b"\n")


def write_private(path: Path, data: bytes, mode: int | None = None) -> None:
    """Replace a file atomically and durably. By default with mode 0600, from its first moment."""
    partial = path.with_name(path.name + ".partial")
    partial.unlink(missing_ok=True)
    with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        if mode is not None:
            os.fchmod(file.fileno(), mode)
        os.fsync(file.fileno())
    partial.replace(path)
    sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    """Make the names in it durable: a file's own sync does not cover its creation or removal."""
    directory = os.open(path, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)
