"""`compact` and `erase`."""

from collections.abc import Callable
from typing import Annotated

import typer

from replica.api.retention import Purge
from replica.cli import options as opt
from replica.cli.output import confirm, count, say, show, warn, working
from replica.cli.showing import print_ops


def _print_purge(purge: Purge, *, err: bool = False) -> None:
    kinds = ", ".join(f"{number:,} {kind}" for kind, number in sorted(purge.kinds.items()))
    if not purge.ops:
        say("There is nothing to purge.", err=err)
    elif purge.dry_run:
        say(f"This purges {count(purge.ops, 'op')} from every replica, for good: {kinds}.", err=err)
        say(f"They take {purge.op_bytes:,} bytes, before indexes.", err=err)
        print_ops(purge.examples, purge.ops)
    else:
        say(f"Purged {count(purge.ops, 'op')}: {kinds}.", "green")
        say(
            f"The database went from {purge.disk_bytes_before:,} "
            f"to {purge.disk_bytes_after:,} bytes."
        )
    if purge.keys_checked:
        say(f"Views are the same for the {count(purge.keys_checked, 'key')} checked.", err=err)
    warn(purge.warnings)


def _purge(run: Callable[[bool], Purge], dry_run: bool, yes: bool, as_json: bool) -> None:
    if not (yes or dry_run):
        with working("Planning"):
            plan = run(True)
        if plan.ops:
            _print_purge(plan, err=True)
            confirm("Go ahead?")
    with working("Planning" if dry_run else "Purging"):
        result = run(dry_run)
    show(result, as_json, _print_purge)


def compact(
    client: opt.Connected,
    grace: Annotated[float, opt.duration_option("Spare what was retracted more recently.")] = "30d",  # type: ignore[assignment]
    expired: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="In these namespaces, purge long-expired claims too."),
    ] = None,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Purge long-retracted claims from every replica, leaving all views as they are."""
    _purge(
        lambda dry: client.compact(grace_s=grace, dry_run=dry, expired=expired or ()),
        dry_run,
        yes,
        as_json,
    )


def erase(
    client: opt.Connected,
    op_ids: Annotated[list[str], typer.Argument(metavar="OP_ID")],
    reason: opt.Why,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Erase ops from every replica's files, for good."""
    _purge(lambda dry: client.erase(op_ids, reason, dry_run=dry), dry_run, yes, as_json)
