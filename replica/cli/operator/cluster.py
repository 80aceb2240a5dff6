"""A local test cluster that stays up."""

from pathlib import Path
from typing import Annotated

import typer

from replica.cli import options as opt
from replica.cli.output import say, short, show, table, working

Directory = Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where its files go.")]
Names = Annotated[
    list[str] | None, typer.Argument(metavar="NAME", help="By default, every replica.")
]


def _show_cluster(directory: Path, as_json: bool) -> None:
    from replica.lab import standing

    def for_people(state: standing.ClusterState) -> None:
        rows = (
            (r.name, r.state, f"{r.ops:,}", f"{r.conflicts:,}", short(r.digest), r.home)
            if r.digest
            else (r.name, r.state, "", "", "", r.home)
            for r in state.replicas
        )
        table(("replica", "state", "ops", "conflicts", "digest", "home"), rows)
        for url, is_running in state.brokers.items():
            say(f"Broker: {url} ({'running' if is_running else 'stopped'})")

    show(standing.describe(directory), as_json, for_people)


def up(
    directory: Directory,
    replicas: Annotated[
        int | None, typer.Option(min=1, max=200, help="3 for a new cluster.", show_default=False)
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="The broker's. By default its last, or a free one."),
    ] = None,
    brokers: Annotated[int, typer.Option(min=1, max=8, help="Every replica uses them all.")] = 1,
    as_json: opt.AsJson = False,
) -> None:
    """Start brokers and daemons, or whichever of them are not running."""
    from replica.lab import standing

    with working("Starting"):
        standing.up(directory, replicas, port, brokers)
    _show_cluster(directory, as_json)


def status(directory: Directory, as_json: opt.AsJson = False) -> None:
    """Show each replica's state and digest."""
    _show_cluster(directory, as_json)


def down(directory: Directory, as_json: opt.AsJson = False) -> None:
    """Stop every process. The files stay, so `up` brings the cluster back."""
    from replica.lab import standing

    standing.down(directory)
    _show_cluster(directory, as_json)


def partition(directory: Directory, names: Names = None, as_json: opt.AsJson = False) -> None:
    """Cut replicas off from the broker. They go on taking reads and writes."""
    from replica.lab import standing

    standing.set_online(directory, names, online=False)
    _show_cluster(directory, as_json)


def heal(directory: Directory, names: Names = None, as_json: opt.AsJson = False) -> None:
    """Reconnect replicas that were cut off."""
    from replica.lab import standing

    standing.set_online(directory, names, online=True)
    _show_cluster(directory, as_json)


COMMANDS = up, status, down, partition, heal
