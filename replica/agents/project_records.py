"""What a home remembers of how its agents were set up. It serves warnings and questions alone."""

from contextlib import suppress

import msgspec

from crypto.keyfile import write_private
from replica.home import Home


class Records(msgspec.Struct, omit_defaults=True):
    by_project: bool = False
    """Agents fill this home with every project that they work in."""
    folders: dict[str, str] = {}
    """For each namespace that is a folder's name, the project that it was first set up for."""


def load(home: Home) -> Records:
    try:
        return msgspec.json.decode(home.projects.read_bytes(), type=Records)
    except FileNotFoundError:
        return Records()
    except (OSError, ValueError):
        return Records(by_project=True)  # which only makes `share` ask


def note(home: Home, *, by_project: bool = False, folders: dict[str, str] | None = None) -> None:
    old = load(home)
    new = Records(old.by_project or by_project, (folders or {}) | old.folders)
    if new != old:
        with suppress(FileNotFoundError):  # there is no home yet
            write_private(home.projects, msgspec.json.encode(new))
