"""Brings the facts of another cluster's database into a home. Any start finishes it.

The replica answers nobody and has no link until then. So nothing can be corrected or erased while
only some of the facts are in, and then be brought in again.
"""

import logging
import shutil
from pathlib import Path

from crypto.keyfile import sync_directory, write_private
from replica.daemon import config
from replica.daemon.config import OFFERED_PASSWORD, SHARED_PASSWORD
from replica.errors import ReplicaError
from replica.home import MOVE_REPORT, Home
from replica.membership.keyring import FIRST_START
from replica.node.node import Node
from replica.retention import backups, reclaiming

log = logging.getLogger(__name__)

_OWNER = "../.."
_SET_ASIDE = "set-aside"
"""Once this is there, a key in the home is a new one."""
_NEW_FILES = SHARED_PASSWORD, "trust.db", "root.key", "admin.key", FIRST_START, "member.key"


def begin(home: Home, source: Path) -> None:
    """`source` is a folder of the home. It has the database, or gets the one that is in use."""
    write_private(home.move, source.name.encode())


def begin_from_owner(team: Home) -> None:
    """The project's facts alone come from the person's own home, which stays as it is."""
    team.move.parent.mkdir(0o700, exist_ok=True)
    write_private(team.move, _OWNER.encode())


def source_of(home: Home) -> Path:
    return home.path / home.move.read_text()


def swap_files(home: Home) -> None:
    """Under the home's lock. The new member key goes last, and until then each step can repeat."""
    new, aside = Home.at(home.move.parent), source_of(home)
    if not (new.path / "member.key").exists():
        return
    if not (aside / _SET_ASIDE).exists():
        for pattern in ("*.key", "*.db*", FIRST_START, SHARED_PASSWORD, OFFERED_PASSWORD):
            for file in home.path.glob(pattern):
                if not (aside / file.name).exists():
                    file.rename(aside / file.name)
        write_private(aside / _SET_ASIDE, b"")
    config.set_sections(home.config, broker=config.load(new.config).broker, share=None)
    for name in _NEW_FILES:
        if (new.path / name).exists():
            (new.path / name).replace(home.path / name)
    sync_directory(home.path)


async def bring_in(node: Node, home: Home) -> tuple[int, list[str]]:
    """Returns how many claims are in, and what was left behind."""
    source, store = source_of(home), node.store
    only = home.project if home.move.read_text() == _OWNER else None
    try:
        with (
            node.scratch() as folder,
            backups.opened_copy(
                source / home.database.name, folder / "old.db", store.functions, store.index
            ) as found,
        ):
            count, warnings = await reclaiming.carry_over(node, found, only)
    except ReplicaError as error:
        raise ReplicaError(
            error.code,
            f"the facts in {source} are not all brought in yet: {error}. The next start goes on "
            f"from here. To do without the rest, delete {home.move.parent}",
        ) from None
    if only:
        lines = [f"Facts of {only} that were copied from your own memory: {count:,}."]
    else:
        lines = [
            f"The replica that was here is now in {source}, with its history.",
            f"Its facts were claimed again: {count:,}.",
        ]
    lines += (f"warning: {warning}" for warning in warnings)
    write_private(source / MOVE_REPORT, "\n".join([*lines, ""]).encode())
    home.move.unlink()
    sync_directory(home.move.parent)
    shutil.rmtree(home.move.parent)
    log.info("brought in %d claims from %s", count, source)
    return count, warnings
