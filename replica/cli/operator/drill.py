"""`drill` and `demo`, which run throwaway clusters."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from replica.cli import options as opt
from replica.cli.broker_options import Access, broker_config
from replica.cli.output import print_json, say, table, working


def drill(
    home: opt.Located,
    access: Access,
    kind: Annotated[Literal["rotation", "theft"], typer.Argument(metavar="rotation|theft")],
    replicas: Annotated[int, typer.Option(min=3, max=50)] = 3,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="By default, the embedded broker.")
    ] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Rehearse a key rotation or a key theft on a throwaway cluster under steady writes."""
    from replica.lab import drills

    if not broker and access:
        raise typer.BadParameter(
            "name the broker that those options are for", param_hint="--broker"
        )
    settings = broker_config(home, access, [broker], None) if broker else None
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


def demo(
    claims: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Claims to spread over the replicas.")
    ] = None,
) -> None:
    """Watch three real daemons diverge, merge, correct a conflict and catch a forgery."""
    from replica.lab.demo import run_demo

    run_demo(claims, say)
