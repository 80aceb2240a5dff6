"""Where one replica's files are."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from replica.errors import ReplicaError

StrPath = str | os.PathLike[str]

_MAX_SOCKET_PATH_BYTES = 103  # macOS allows 103 and Linux 107


@dataclass(frozen=True)
class Home:
    path: Path
    socket: Path

    @classmethod
    def locate(cls, home: StrPath | None = None, socket: StrPath | None = None) -> Self:
        """From the arguments, else `REPLICA_HOME` and `REPLICA_SOCKET`, else the platform."""
        if not (home := home or os.environ.get("REPLICA_HOME")):
            import platformdirs

            home = platformdirs.user_data_dir("statefuse-replica")
        path = Path(home).expanduser().absolute()
        socket = socket or os.environ.get("REPLICA_SOCKET") or path / "replica.sock"
        return cls(path, Path(socket).expanduser().absolute())

    @classmethod
    def at(cls, path: Path) -> Self:
        """A home with its socket inside it, whatever the environment says."""
        return cls.locate(path, path / "replica.sock")

    @property
    def config(self) -> Path:
        return self.path / "config.toml"

    @property
    def database(self) -> Path:
        return self.path / "replica.db"

    @property
    def trust_file(self) -> Path:
        return self.path / "trust.db"

    @property
    def lock(self) -> Path:
        return self.path / "replica.lock"

    @property
    def root_key(self) -> Path:
        return self.path / "root.key"

    def socket_address(self) -> str:
        if len(os.fsencode(self.socket)) > _MAX_SOCKET_PATH_BYTES:
            raise ReplicaError(
                "invalid_config",
                f"the socket path {self.socket} is longer than the {_MAX_SOCKET_PATH_BYTES} bytes "
                "that Unix sockets allow; choose a shorter one with --socket or REPLICA_SOCKET",
            )
        return str(self.socket)
