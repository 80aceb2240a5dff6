"""`compact` and `erase`."""

from functools import partial
from typing import Annotated

import typer

from replica.api.retention import Purge
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.output import count, say, show, warn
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


def _preview(plan: Purge) -> str | None:
    if not plan.ops:
        return None
    _print_purge(plan, err=True)
    return "Go ahead?"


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
    act = partial(client.compact, grace_s=grace, expired=expired or ())
    show(previewed(act, _preview, "Purging", dry_run=dry_run, yes=yes), as_json, _print_purge)


def erase(
    client: opt.Connected,
    op_ids: Annotated[list[str], typer.Argument(metavar="OP_ID")],
    reason: opt.Why,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Erase ops from every replica's files, for good."""
    act = partial(client.erase, op_ids, reason)
    show(previewed(act, _preview, "Purging", dry_run=dry_run, yes=yes), as_json, _print_purge)
