"""A command's client."""

import os
from functools import partial
from pathlib import Path
from typing import TypeVar

from replica.client import branching, wire
from replica.client.blocking import Client
from replica.home import Home

C = TypeVar("C", bound=wire.Reconnecting)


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
    if home.projects.exists():
        from replica.agents import project_records
        from replica.checkouts import projects

        project = projects.find(Path()) if project_records.load(home).branches else None
        if project and (name := project.side_branch):
            return client._within(name, partial(branching.following, name, Path(), force=force))
    return client
