"""Facts of a team's project that are in a person's own home, where the team does not get them."""

import shlex
import time
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from replica.facts.rows import Rows
from replica.home import Home
from replica.node.node import Node
from replica.store.transaction import Snapshot


@lru_cache(maxsize=64)
def _is_a_teams(directory: Path, namespace: str, _tenth_of_a_second: int) -> bool:
    """A look at the disk for every write would slow a crowd of writers."""
    own = Home(directory, directory)
    return own.has_teams and own.holding(namespace) != own


def about_a_write(node: Node, namespace: str | None) -> list[str]:
    now = int(time.monotonic() * 10)
    if not (node.directory and namespace and _is_a_teams(node.directory, namespace, now)):
        return []
    return [
        "this project's team does not get that: write to the home that `replica project` prints"
    ]


def reminders(snapshot: Snapshot, own: Home) -> Iterator[str]:
    for project in (team.project for team in own.teams()):
        if project and Rows(snapshot).has_namespace(project):
            forget = "replica", "--home", str(own.path), "forget", project, "--reason", "moved"
            yield (
                f"this home has facts of {project} that its team neither gets nor corrects. "
                f"To withdraw them, run `{shlex.join(forget)}`"
            )


def about_an_erasure(node: Node) -> list[str]:
    team = node.directory and Home.at(node.directory)
    if not (team and team.owner != team and team.owner.database.exists()):
        return []
    own = shlex.quote(str(team.owner.path))
    return [
        "a fact that was brought into the team is also in the home that it came from, which this "
        f"does not reach. Look for it with `replica --home {own} search`, and on each member's"
    ]
