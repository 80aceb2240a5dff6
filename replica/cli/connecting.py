"""A command's home, and its client."""

import os
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from replica.client import branching, wire
from replica.client.blocking import Client
from replica.home import Home

C = TypeVar("C", bound=wire.Reconnecting)


class Place(NamedTuple):
    own: Home
    is_named: bool
    """By an option, which means that very home."""

    def home_for(self, namespace: object) -> Home:
        """The one that holds the namespace or, without one, this checkout's project."""
        if self.is_named or not self.own.has_teams or os.environ.get("REPLICA_URL"):
            return self.own
        if not isinstance(namespace, str):
            from replica.checkouts import projects

            namespace = project.namespace if (project := projects.find(Path())) else ""
        return self.own.holding(namespace)


def connect(kind: type[C], home: Home, *, patient: bool = False) -> C:
    """`REPLICA_URL` applies unless an option names another home or socket."""
    wait_s = wire.RECONNECT_S if patient else wire.IMPATIENT_S
    if os.environ.get("REPLICA_URL") and home == Home.locate():
        return kind(reconnect_timeout=wait_s)
    return kind(home.path, socket=home.socket, reconnect_timeout=wait_s)


def in_branch(
    client: Client, home: Home, named: str | None = None, *, force: bool = False
) -> Client:
    """The one that is named or, after `setup --branches`, the one that this checkout is on."""
    if named is not None:
        return client.branch(named, force=force)
    if home.owner.projects.exists():
        from replica.agents import project_records
        from replica.checkouts import projects

        project = projects.find(Path()) if project_records.load(home.owner).branches else None
        if project and (name := project.side_branch):
            return client._within(name, partial(branching.following, name, Path(), force=force))
    return client
