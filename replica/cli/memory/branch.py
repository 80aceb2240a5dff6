"""List, compare, merge or discard branches. Any read or write takes `--branch` to work in one."""

import sys
from functools import partial
from typing import Annotated

import typer

from replica.api.branches import Branch, BranchMerged, Discarded
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.memory.claim import Agent
from replica.cli.output import count, more, name_of, rivals, say, short, show, spell, table, when

Name = Annotated[str, typer.Argument(metavar="NAME", show_default=False)]
Only = Annotated[
    list[str] | None,
    typer.Option(metavar="CLAIM_ID", help="Take this claim, and what it replaced."),
]


def _print_branches(page: Page[Branch]) -> None:
    rows = ((b.namespace, b.name, b.claims, b.withdrawn, when(b.updated)) for b in page.items)
    table(("namespace", "branch", "claims", "withdrawn", "updated"), rows)
    say(f"{page.total:,} {'branch' if page.total == 1 else 'branches'}.")
    more(page.next)


def list_(
    client: opt.Connected,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the branches that hold anything."""
    show(client.branches(namespace, **paging), as_json, _print_branches)


def _print_diff(done: BranchMerged) -> None:
    for sign, colour, claims in (("+", "green", done.added), ("-", "red", done.retracted)):
        for claim in claims:
            say(
                f"{sign} {name_of(claim.key)}: {spell(claim.value)}  {short(claim.claim_id)}",
                colour,
            )
    for conflict in done.conflicts:
        say(f"! {name_of(conflict.key)}: {rivals(conflict)}", "yellow")
    conflicts = count(len(done.conflicts), "conflict")
    say(f"{len(done.added):,} added, {len(done.retracted):,} retracted, {conflicts}.")


def diff(
    client: opt.Connected,
    namespace: opt.Namespace,
    name: Name,
    only: Only = None,
    as_json: opt.AsJson = False,
) -> None:
    """Show what a merge would add, retract and leave in conflict."""
    show(client.diff_branch(namespace, name, only=only or None), as_json, _print_diff)


def merge(
    client: opt.Connected,
    namespace: opt.Namespace,
    name: Name,
    waiting: opt.Waiting,
    only: Only = None,
    plan: Annotated[
        str | None, typer.Option(help="From `diff --json`: do that, or nothing.")
    ] = None,
    agent: Agent = None,
    dry_run: opt.DryRun = False,
    as_json: opt.AsJson = False,
) -> None:
    """Restate a branch's work in its namespace. What it had not seen becomes a conflict."""
    act = partial(client.merge_branch, namespace, name, only=only or None, **waiting)
    by = {"agent": agent} if agent else {}
    show(act(provenance=by, dry_run=dry_run, plan=plan), as_json, _print_diff)


def _what(done: Discarded) -> str:
    return f"{count(done.claims, 'claim')} and {count(done.withdrawn, 'withdrawal')}"


def discard(
    client: opt.Connected,
    namespace: opt.Namespace,
    name: Name,
    waiting: opt.Waiting,
    reason: opt.Why = "discarded on the command line",
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Withdraw all that a branch holds. Its history stays until it is compacted."""
    act = partial(client.discard_branch, namespace, name, reason, **waiting)
    is_unasked = yes or not sys.stdin.isatty()
    done = previewed(
        act, lambda p: f"Discard {_what(p)}?", "Discarding", dry_run=False, yes=is_unasked
    )
    show(done, as_json, f"Discarded {_what(done)}.")


COMMANDS = list_, diff, merge, discard
