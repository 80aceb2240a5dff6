"""`drill` and `demo`."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import typer

from replica.cli import options as opt
from replica.cli.broker_options import Access, broker_config
from replica.cli.output import confirm, print_json, say, table, tell, working
from replica.errors import refused


def drill(
    home: opt.Located,
    client: opt.Connected,
    access: Access,
    kind: Annotated[
        Literal["rotation", "theft", "root", "brokers"],
        typer.Argument(metavar="rotation|theft|root|brokers"),
    ],
    replicas: Annotated[int, typer.Option(min=3, max=50)] = 3,
    broker: Annotated[
        str | None, typer.Option(metavar="URL", help="By default, the embedded broker.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Rotate this replica's own key, in its own cluster.")
    ] = False,
    report_file: Annotated[
        Path | None, typer.Option("--report", metavar="FILE", help="Also write the report as JSON.")
    ] = None,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Rehearse a rotation, a theft, a new root or lost brokers, on a throwaway cluster."""
    from replica.lab import broker_drill, drills
    from replica.lab.live_drill import LiveDrill

    if not broker and access:
        raise typer.BadParameter(
            "name the broker that those options are for", param_hint="--broker"
        )
    if report_file and (report_file.exists() or not os.access(report_file.parent, os.W_OK)):
        raise refused(f"{report_file} exists, or its folder can't be written; name another file")
    if live:
        if kind != "rotation" or broker:
            raise typer.BadParameter("it is for `rotation`, with no --broker", param_hint="--live")
        planned = LiveDrill(client)
        tell("On this cluster, the drill will:")
        for line in planned.plan():
            tell(f"  {line}")
        if not yes:
            confirm("Go ahead?")
        run = planned.run
    elif kind == "brokers":
        if broker:
            raise typer.BadParameter("this drill kills brokers of its own", param_hint="--broker")
        run = partial(broker_drill.run_drill, replicas)
    else:
        settings = broker_config(home, access, [broker], None) if broker else None
        run = partial(drills.run_drill, kind, replicas, settings)
    with working(f"Running the {kind} drill"):
        report = run()
    if report_file:
        report_file.write_bytes(msgspec.json.format(msgspec.json.encode(report)) + b"\n")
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
