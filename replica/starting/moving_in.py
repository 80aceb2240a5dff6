"""`join --start`, also where an agent has already made a lone replica and filled it."""

import asyncio
import shutil
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from crypto.invitation import Invitation
from crypto.keyfile import sync_directory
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
        if background.is_made(home):
            _check_is_lone(home, tell)
            # Nothing of the old replica is touched until the cluster has said yes.
            new = Home.at(home.path / "joining")
            enrolled = asyncio.run(homes.join_cluster(new, invitation, name, broker, timeout))
            background.stop(home)
            _replace(home, new, broker, tell)
        else:
            enrolled = asyncio.run(homes.join_cluster(home, invitation, name, broker, timeout))
        background.start(home, tell)
    with Client(home.path, socket=home.socket) as client:
        tell("The daemon is running in the background.")
        with suppress(ReplicaError):  # a large memory goes on arriving
            client.sync(timeout=timeout)
    return replace(enrolled, home=str(home.path))


def _check_is_lone(home: Home, tell: background.Tell) -> None:
    if config.load(home.config).broker is None:
        status = background.start(home, tell)
        if sum(member.role != "admin" for member in status.members) == 1:
            if not background.is_in_background(home):
                raise refused("the daemon here must stop before it can join; then run this again")
            return
    raise refused(f"{home.path} holds a replica of a cluster; choose another home with --home")


def _replace(home: Home, new: Home, broker: BrokerConfig, tell: background.Tell) -> None:
    with homes.locked(home):
        old = (*home.path.glob("*.key"), *home.path.glob("*.db"), home.path / FIRST_START)
        aside = Path(str(restoring.move_aside(*old, why="join")))
        shutil.copy(home.config, aside)
        config.set_sections(home.config, broker=broker)
        for name in (SHARED_PASSWORD, "member.key"):
            if (new.path / name).exists():
                (new.path / name).replace(home.path / name)
        sync_directory(home.path)
    tell(f"The lone replica that was here is now in {aside}, with its history.")
    database, copy = aside / home.database.name, new.database
    with backups.opened_copy(database, copy, installed_functions(), INDEX) as found:
        count, warnings = asyncio.run(restoring.claim_anew(home, found))
    shutil.rmtree(new.path)
    tell(f"Its facts were claimed again in the cluster: {count:,}.")
    for warning in warnings:
        tell(f"warning: {warning}")
