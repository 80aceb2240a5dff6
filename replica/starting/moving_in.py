"""`join --start`, also where an agent has already made a lone replica and filled it."""

import asyncio
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

from crypto.invitation import Invitation
from crypto.keyfile import sync_directory, write_private
from replica.client.blocking import Client
from replica.daemon import config, homes, restoring
from replica.daemon.config import SHARED_PASSWORD, BrokerConfig
from replica.daemon.homes import Enrolled
from replica.daemon.service import INDEX
from replica.errors import ReplicaError, refused
from replica.facts.plugins import installed_functions
from replica.home import Home
from replica.membership.keyring import FIRST_START
from replica.retention import backups
from replica.starting import background


def join_and_start(
    home: Home,
    invitation: Invitation,
    name: str | None,
    broker: BrokerConfig,
    timeout: float,
    tell: background.Tell,
) -> Enrolled:
    with background.one_at_a_time(home):
        if background.is_moving_in(home):
            tell("An earlier join was cut short, and is being finished.")
        elif background.is_made(home):
            _check_is_lone(home, tell)
            # Nothing of the old replica is touched until the cluster has said yes.
            new = Home.at(home.path / "joining")
            asyncio.run(homes.join_cluster(new, invitation, name, broker, timeout))
            aside = Path(mkdtemp(prefix="before-join-", dir=home.path))
            shutil.copy(home.config, aside)
            write_private(home.path / background.MOVING_IN, aside.name.encode())
        else:
            asyncio.run(homes.join_cluster(home, invitation, name, broker, timeout))
        status = background.start(home, tell)
    with Client(home.path, socket=home.socket) as client:
        tell("The daemon is running in the background.")
        with suppress(ReplicaError):  # a large memory goes on arriving
            client.sync(timeout=timeout)
    return Enrolled(status.name, status.cluster, status.key, str(home.path))


def _check_is_lone(home: Home, tell: background.Tell) -> None:
    if config.load(home.config).broker is None:
        status = background.start(home, tell)
        if sum(member.role != "admin" for member in status.members) == 1:
            if not background.is_in_background(home):
                raise refused("the daemon here must stop before it can join; then run this again")
            return
    raise refused(f"{home.path} holds a replica of a cluster; choose another home with --home")


def _swap(home: Home, new: Home, aside: Path) -> None:
    """The new member key goes last, and until then each step can be repeated."""
    old = (*home.path.glob("*.key"), *home.path.glob("*.db*"), *home.path.glob(FIRST_START))
    for file in old:
        if not (aside / file.name).exists():
            file.rename(aside / file.name)
    sync_directory(aside)
    if broker := config.load(new.config).broker:
        config.set_sections(home.config, broker=broker)
    for name in (SHARED_PASSWORD, new.trust_file.name, "member.key"):
        if (new.path / name).exists():
            (new.path / name).replace(home.path / name)
    sync_directory(home.path)


def finish(home: Home, tell: background.Tell) -> None:
    """After a crash it claims some facts twice, which changes no value."""
    marker = home.path / background.MOVING_IN
    new, aside = Home.at(marker.parent), home.path / marker.read_text()
    if (new.path / "member.key").exists():
        with homes.locked(home):
            _swap(home, new, aside)
    for file in new.path.glob(f"{new.database.name}*"):
        file.unlink()
    tell(f"The lone replica that was here is now in {aside}, with its history.")
    database, copy = aside / home.database.name, new.database
    with backups.opened_copy(database, copy, installed_functions(), INDEX) as found:
        count, warnings = asyncio.run(restoring.claim_anew(home, found))
    shutil.rmtree(new.path)
    tell(f"Its facts were claimed again in the cluster: {count:,}.")
    for warning in warnings:
        tell(f"warning: {warning}")
