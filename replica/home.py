"""Where one replica's files are."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from replica.errors import ReplicaError

StrPath = str | os.PathLike[str]

MOVE_REPORT = "moved.txt"
"""In the folder that a move came from, what the person is to be told of it."""
_MAX_SOCKET_PATH_BYTES = 103  # macOS allows 103 and Linux 107


class Home(NamedTuple):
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

    @property
    def log(self) -> Path:
        return self.path / "replica.log"

    @property
    def projects(self) -> Path:
        """Which project each folder's namespace was set up for. See `agents.project_records`."""
        return self.path / "projects.json"

    @property
    def move(self) -> Path:
        """While this exists, it names a folder whose facts are still to be brought in."""
        return self.path / "joining/aside"

    @contextmanager
    def socket_address(self) -> Iterator[str]:
        """A path to the socket that is short enough to bind or connect to."""
        if _fits(self.socket):
            yield str(self.socket)
            return
        import tempfile

        with tempfile.TemporaryDirectory(prefix="replica-", dir="/tmp") as folder:
            (link := Path(folder, "to")).symlink_to(self.socket.parent)
            if not _fits(link / self.socket.name):
                raise ReplicaError(
                    "invalid_config",
                    f"the name {self.socket.name} is too long for a Unix socket; "
                    "choose a shorter one with --socket or REPLICA_SOCKET",
                )
            yield str(link / self.socket.name)


def _fits(path: Path) -> bool:
    return len(os.fsencode(path)) <= _MAX_SOCKET_PATH_BYTES
