"""`join --start`, also where an agent has already made a lone replica and filled it."""

import asyncio
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import mkdtemp

from crypto.invitation import Invitation
from replica.api.status import Status
from replica.client.blocking import Client
from replica.daemon import background, config, homes
from replica.daemon.config import BrokerConfig
from replica.daemon.homes import Enrolled
from replica.daemon.lone_join import move
from replica.errors import ReplicaError, refused
from replica.home import Home


def join_and_start(
    home: Home,
    invitation: Invitation,
    name: str | None,
    broker: BrokerConfig,
    timeout: float,
    tell: background.Tell,
) -> Enrolled:
    with background.one_at_a_time(home):
        if home.move.exists():
            tell("An earlier join was cut short, and is being finished.")
        elif background.is_made(home):
            _check_is_lone(home, tell)
            # Nothing of the old replica is touched until the cluster has said yes.
            new = Home.at(home.move.parent)
            asyncio.run(homes.join_cluster(new, invitation, name, broker, timeout))
            aside = Path(mkdtemp(prefix="before-join-", dir=home.path))
            shutil.copy(home.config, aside)
            move.begin(home, aside)
        else:
            asyncio.run(homes.join_cluster(home, invitation, name, broker, timeout))
        status = background.start(home, tell)
    return started(home, status, timeout, tell)


def started(home: Home, status: Status, timeout: float, tell: background.Tell) -> Enrolled:
    with Client(home.path, socket=home.socket) as client:
        tell("The daemon is running in the background.")
        with suppress(ReplicaError):  # a large memory goes on arriving
            client.sync(timeout=timeout)
    return Enrolled(status.name, status.cluster, status.key, str(home.path))


def _check_is_lone(home: Home, tell: background.Tell) -> None:
    if config.load(home.config).broker is None:
        status = background.start(home, tell)
        if not status.brokers and sum(member.role != "admin" for member in status.members) == 1:
            if not background.is_in_background(home):
                raise refused("the daemon here must stop before it can join; then run this again")
            return
    if home.project:
        raise refused(f"{home.project} has a team here already; `replica leave` ends that")
    raise refused(
        f"{home.path} holds a replica of a cluster. To join for one project, add --project in its "
        "checkout; or `replica leave` first, or choose another home with --home"
    )
