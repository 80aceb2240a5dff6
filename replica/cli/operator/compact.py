"""`compact`, `erase` and `erasures`."""

import sys
from functools import partial
from typing import Annotated

import typer

from replica.api.reads import Page
from replica.api.retention import Erasure, Purge
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.output import agrees, count, say, short, show, table, tell, warn, when, working
from replica.cli.showing import print_ops
from replica.printable import name_some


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
    with_repeats: Annotated[
        bool, typer.Option("--with-repeats", help="Also take the ops that repeat their text.")
    ] = False,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Erase ops from every replica's files, for good."""
    if sys.stdin.isatty() and not (with_repeats or yes or dry_run):
        with working("Planning"):
            found = client.erase(op_ids, reason, dry_run=True).repeats
        if found:
            tell(f"Its text is also in {name_some([*map(short, found)])}.")
            with_repeats = agrees(f"Add {count(len(found), 'op')} to the preview?")
    act = partial(client.erase, op_ids, reason, with_repeats=with_repeats)
    show(previewed(act, _preview, "Purging", dry_run=dry_run, yes=yes), as_json, _print_purge)


def _print_erasures(page: Page[Erasure]) -> None:
    rows = (
        (when(e.time), short(e.op_id), e.ops, len(e.finished), name_some(e.waiting) or "nobody")
        for e in page.items
    )
    table(("time", "op", "ops", "finished", "waiting for"), rows)
    say(f"{count(page.total, 'erasure')}.")


def erasures(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """On an admin, list erasures, and the members that have not finished each."""
    show(client.erasures(), as_json, _print_erasures)
