"""Where one replica's files are, and which of a person's homes has a namespace.

A project that is shared with a team has a home of its own, under `teams/` in the person's.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self
from zlib import crc32

from replica.errors import ReplicaError

StrPath = str | os.PathLike[str]

MOVE_REPORT = "moved.txt"
"""In the folder that a move came from, what the person is to be told of it."""
_TEAMS = "teams"
_NAME_CHARS = 16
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

    @property
    def project_file(self) -> Path:
        return self.path / "project"

    @property
    def project(self) -> str | None:
        """The one namespace that it is for, if it is a team's."""
        with suppress(OSError, ValueError):
            return self.project_file.read_text(encoding="utf-8").strip() or None
        return None

    @property
    def owner(self) -> Self:
        """The person's own home, which may be this one."""
        is_a_teams = self.path.parent.name == _TEAMS and self.project
        return self.at(self.path.parent.parent) if is_a_teams else self

    def place_for(self, project: str) -> Self:
        name = "".join(c for c in project.rpartition("/")[2] if c.isascii() and c.isalnum())
        mark = crc32(project.encode(errors="replace"))
        return self.at(self.path / _TEAMS / f"{name[:_NAME_CHARS]}-{mark:08x}")

    @property
    def has_teams(self) -> bool:
        return os.path.isdir(self.path / _TEAMS)  # noqa: PTH112 - never raises

    def teams(self) -> list[Self]:
        places = sorted((self.path / _TEAMS).iterdir()) if self.has_teams else ()
        return [home for home in map(self.at, places) if home._is_a_teams_home]

    def holding(self, namespace: str) -> Self:
        """The team's home for that project, if there is one, or else this."""
        team = self.place_for(namespace)
        return team if team._is_a_teams_home and team.project in (None, namespace) else self

    @property
    def _is_a_teams_home(self) -> bool:
        """One that has lost a file still counts, or its facts would go elsewhere unseen."""
        files = self.path / "member.key", self.database
        return any(map(os.path.exists, files))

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
