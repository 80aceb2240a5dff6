"""What a home remembers of how its agents were set up. It serves defaults and questions."""

from contextlib import suppress
from pathlib import Path

import msgspec

from replica.checkouts import projects
from replica.home import Home
from replica.namespaces import GENERAL


class Records(msgspec.Struct, omit_defaults=True):
    by_project: bool = False
    """Agents fill this home with every project that they work in."""
    namespace: str | None = None
    """The one that they use everywhere, if they do."""
    branches: bool = False
    """Reads in a checkout follow its git branch."""
    folders: dict[str, str] = {}
    """For each namespace that is a folder's name, the project that it was first set up for."""


def load(home: Home) -> Records:
    try:
        return msgspec.json.decode(home.projects.read_bytes(), type=Records)
    except FileNotFoundError:
        return Records()
    except (OSError, ValueError):
        return Records(by_project=True)  # which only makes `share` ask


def usual_namespace(home: Home, place: Path) -> str:
    """The one that agents read there."""
    records, project = load(home), projects.find(place)
    if project and records.folders.get(project.root.name) == project.namespace:
        return project.root.name
    if records.namespace and not records.by_project:
        return records.namespace
    return project.namespace if project else GENERAL


def note(
    home: Home,
    *,
    by_project: bool = False,
    namespace: str | None = None,
    branches: bool | None = None,
    folders: dict[str, str] | None = None,
) -> None:
    from crypto.keyfile import write_private  # which `replica get` does without

    old = load(home)
    new = Records(
        old.by_project or by_project,
        namespace or old.namespace,
        old.branches if branches is None else branches,
        (folders or {}) | old.folders,
    )
    if new != old:
        with suppress(FileNotFoundError):  # there is no home yet
            write_private(home.projects, msgspec.json.encode(new))
