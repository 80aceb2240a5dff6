"""Commands that run whole clusters on this machine."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from replica.cli.access import File, Username, Variable, broker_config
from replica.cli.options import AsJson
from replica.cli.output import print_json, say, short, show, table, working

app = typer.Typer()
_PANEL = "Try"
cluster = typer.Typer(no_args_is_help=True, help="A local test cluster that stays up.")

Directory = Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where its files go.")]
Names = Annotated[
    list[str] | None, typer.Argument(metavar="NAME", help="By default, every replica.")
]


@app.command(rich_help_panel=_PANEL)
def demo(
    claims: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Claims to spread over the replicas.")
    ] = None,
) -> None:
    """Watch three real daemons diverge, merge, correct a conflict and catch a forgery."""
    from replica.lab.demo import run_demo

    run_demo(claims, say)


@app.command(rich_help_panel=_PANEL)
def drill(
    context: typer.Context,
    kind: Annotated[Literal["rotation", "theft"], typer.Argument(metavar="rotation|theft")],
    replicas: Annotated[int, typer.Option(min=3, max=50)] = 3,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="By default, the embedded broker.")
    ] = None,
    username: Username = None,
    password_file: File = None,
    password_env: Variable = None,
    ca_file: File = None,
    cert_file: File = None,
    key_file: File = None,
    as_json: AsJson = False,
) -> None:
    """Rehearse a key rotation or a key theft on a throwaway cluster under steady writes."""
    from replica.lab import drills

    if not broker and any((username, password_file, password_env, ca_file, cert_file, key_file)):
        raise typer.BadParameter(
            "name the broker that those options are for", param_hint="--broker"
        )
    settings = broker_config(context, [broker], None) if broker else None
    with working(f"Running the {kind} drill"):
        report = drills.run_drill(kind, replicas, settings)
    if as_json:
        print_json(report)
    else:
        rows = (
            (
                "ok" if step.ok else "FAILED",
                step.name,
                f"{step.seconds:.2f}s",
                "" if step.spread_s is None else f"{step.spread_s:.2f}s",
                step.detail,
            )
            for step in report.steps
        )
        table(("", "step", "took", "reached all", "detail"), rows)
        say(
            f"Writes: {report.acknowledged:,} acknowledged, {report.lost:,} lost, "
            f"{report.quarantined:,} quarantined."
        )
        say(*(("Every promise held.", "green") if report.passed else ("A promise failed.", "red")))
    raise typer.Exit(not report.passed)


app.add_typer(cluster, name="cluster", rich_help_panel=_PANEL)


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
        say(f"Broker: {state.broker} ({'running' if state.broker_running else 'stopped'})")

    show(standing.describe(directory), as_json, for_people)


@cluster.command()
def up(
    directory: Directory,
    replicas: Annotated[
        int | None, typer.Option(min=1, max=200, help="3 for a new cluster.", show_default=False)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Start a broker and daemons, or whichever of them are not running."""
    from replica.lab import standing

    with working("Starting"):
        standing.up(directory, replicas)
    _show_cluster(directory, as_json)


@cluster.command()
def status(directory: Directory, as_json: AsJson = False) -> None:
    """Show each replica's state and digest."""
    _show_cluster(directory, as_json)


@cluster.command()
def down(directory: Directory, as_json: AsJson = False) -> None:
    """Stop every process. The files stay, so `up` brings the cluster back."""
    from replica.lab import standing

    standing.down(directory)
    _show_cluster(directory, as_json)


@cluster.command()
def partition(directory: Directory, names: Names = None, as_json: AsJson = False) -> None:
    """Cut replicas off from the broker. They go on taking reads and writes."""
    from replica.lab import standing

    standing.set_online(directory, names, online=False)
    _show_cluster(directory, as_json)


@cluster.command()
def heal(directory: Directory, names: Names = None, as_json: AsJson = False) -> None:
    """Reconnect replicas that were cut off."""
    from replica.lab import standing

    standing.set_online(directory, names, online=True)
    _show_cluster(directory, as_json)
