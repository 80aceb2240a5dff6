"""Makes a team's home, which holds one project, and the lone home that `leave` leaves."""

import asyncio
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

from crypto.invitation import Invitation
from crypto.keyfile import write_private
from replica.client.blocking import Client
from replica.daemon import background, homes
from replica.daemon.background import Tell
from replica.daemon.config import BrokerConfig
from replica.daemon.homes import Enrolled
from replica.daemon.lone_join import move
from replica.daemon.lone_join.command import join_and_start, started
from replica.errors import ReplicaError, refused
from replica.home import Home
from replica.namespaces import GENERAL, PERSONAL


@contextmanager
def _making(owner: Home, project: str, *, brings_facts: bool) -> Iterator[Home]:
    """Nothing goes there until it has its key, so one that is cut short is simply made again."""
    team = owner.place_for(project)
    if project in (GENERAL, PERSONAL):
        raise refused(f"`{project}` is no project, and stays in your own home")
    if team.project not in (None, project):
        raise refused(f"{team.path} is in use for {team.project}")
    owner.path.mkdir(0o700, parents=True, exist_ok=True)
    with background.one_at_a_time(team):
        write_private(team.project_file, project.encode())
        shutil.rmtree(team.move.parent, ignore_errors=True)
        if brings_facts and owner.database.exists():
            move.begin_from_owner(team)
        yield team


def _open_to_agents(team: Home, project: str) -> None:
    with Client(team.path, socket=team.socket) as client:
        client.sharing([project], agree=True)


def found(owner: Home, project: str, tell: Tell) -> Home:
    if (team := owner.holding(project)) == owner:
        with _making(owner, project, brings_facts=True) as team:
            made = homes.found_cluster(team, homes.host_name(), None, restoring=True)
        tell(f"Made a home for {project} in {team.path}. Its root key is {made.root_key_file}.")
    background.ensure(team, tell)
    _open_to_agents(team, project)
    return team


def join(
    owner: Home,
    project: str,
    terms: tuple[Invitation, str | None, BrokerConfig, float],
    tell: Tell,
    *,
    brings_facts: bool,
) -> Enrolled:
    if (team := owner.holding(project)) != owner:
        enrolled = join_and_start(team, *terms, tell)
    else:
        with _making(owner, project, brings_facts=brings_facts) as team:
            asyncio.run(homes.join_cluster(team, *terms, restoring=True))
            status = background.start(team, tell)
        enrolled = started(team, status, terms[3], tell)
    _open_to_agents(team, project)
    return enrolled


def keep_a_lone_copy(home: Home, tell: Tell) -> None:
    """As a new cluster of one, into which the next start brings the facts."""
    with background.one_at_a_time(home):
        if not home.move.exists():
            shutil.rmtree((new := Home.at(home.move.parent)).path, ignore_errors=True)
            new.path.mkdir(0o700)
            if project := home.project:
                write_private(new.project_file, project.encode())
            homes.found_cluster(new, homes.host_name(), None)
            aside = Path(mkdtemp(prefix="before-leave-", dir=home.path))
            shutil.copy(home.config, aside)
            move.begin(home, aside)
        try:
            background.start(home, tell)
        except ReplicaError as error:
            raise ReplicaError(error.code, f"{error}. `replica start` finishes leaving") from None
