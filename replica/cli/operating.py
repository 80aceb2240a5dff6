"""Commands that show how a replica is doing, and what it has set aside."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.operations import OpSummary, QuarantineDetail, QuarantineItem, Status
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.options import AsJson, Cursor, Limit, Timeout, Yes
from replica.cli.output import (
    ago,
    confirm,
    count,
    more,
    say,
    short,
    show,
    spell,
    table,
    when,
    working,
)
from replica.client.calls import make
from replica.errors import refused
from replica.limits import DEFAULT_PAGE
from replica.times import describe_duration

app = typer.Typer()
_PANEL = "Operate"
_EXAMPLE_CHARS = 100
quarantine = typer.Typer(no_args_is_help=True, help="Review the ops that don't count, and why.")
app.add_typer(quarantine, name="quarantine", rich_help_panel=_PANEL)


def _print_status(status: Status) -> None:
    broker = status.broker
    ages = {member.key: describe_duration(member.key_age_s) for member in status.members}
    health = "healthy" if status.healthy else "needs attention"
    say(
        f"{status.name}{' (admin)' * status.admin}: {health}",
        "green" if status.healthy else "yellow",
    )
    say(f"  cluster  {status.cluster}")
    say(f"  key      {status.key}" + (f"  ({ages[status.key]} old)" if status.key in ages else ""))
    say(f"  digest   {status.digest}")
    say(
        f"  memory   {count(status.ops, 'op')}, {count(status.conflicts, 'conflict')}, "
        f"{status.quarantined:,} quarantined"
    )
    state = "connected" if broker.connected else "not connected"
    say(f"  broker   {f'{broker.url} ({state})' if broker.url else 'none'}")
    if broker.frames_dropped:
        dropped = ", ".join(f"{n:,} {fault}" for fault, n in sorted(broker.frames_dropped.items()))
        say(f"  frames dropped: {dropped}")
    say()
    rows = [
        (
            p.name,
            p.state,
            f"{p.ops:,}",
            ago(p.last_contact),
            f"{p.clock_offset_s:+.1f}s",
            ages.get(p.key, ""),
        )
        for p in status.peers
    ]
    if rows:
        table(("peer", "state", "ops", "last contact", "clock", "key age"), rows)
    else:
        say("No peer has answered since this replica started.")
    for warning in status.warnings:
        say(f"warning: {warning}", "yellow")


@app.command(rich_help_panel=_PANEL)
def status(context: typer.Context, as_json: AsJson = False) -> None:
    """Show the digest, the broker, each peer's state, and warnings."""
    show(opt.client_of(context).status(), as_json, _print_status)


@app.command(rich_help_panel=_PANEL)
def sync(
    context: typer.Context,
    peers: Annotated[int, typer.Option(help="The fewest peers that must agree.")] = 1,
    timeout: Timeout = 60.0,
    as_json: AsJson = False,
) -> None:
    """Wait until that many peers, and all that are in reach, hold the same ops."""
    with working("Waiting for peers to agree"):
        synced = opt.client_of(context).sync(peers, timeout)
    names = ", ".join(synced.peers) or "no peers"
    show(
        synced, as_json, lambda _: say(f"In sync with {names}: {count(synced.ops, 'op')}.", "green")
    )


def print_ops(ops: tuple[OpSummary, ...], total: int) -> None:
    """A preview, on standard error so that --json stays clean."""
    rows = [
        (short(op.op_id), op.kind, op.namespace or "", spell(op.body)[:_EXAMPLE_CHARS])
        for op in ops
    ]
    if rows:
        table(("op", "kind", "namespace", "content"), rows, err=True)
    if rows and total > len(rows):
        say(f"and {total - len(rows):,} more", err=True)


def _print_items(page: Page[QuarantineItem]) -> None:
    rows = [
        (
            short(i.id),
            short(i.op_id),
            i.reason,
            (i.author or "")[:32],
            i.source,
            when(i.first_seen),
            i.count,
        )
        for i in page.items
    ]
    if rows:
        table(("id", "op", "reason", "author", "source", "first seen", "count"), rows)
    say(f"{count(page.total, 'op')} in quarantine.")
    more(page.next)


@quarantine.command("list")
def list_items(
    context: typer.Context,
    reason: Annotated[str | None, typer.Option(help="Such as revoked_key.")] = None,
    author: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    limit: Limit = DEFAULT_PAGE,
    cursor: Cursor = None,
    as_json: AsJson = False,
) -> None:
    """List quarantined ops, oldest first."""
    page = opt.client_of(context).quarantine(reason, author, limit=limit, cursor=cursor)
    show(page, as_json, _print_items)


def _print_detail(item: QuarantineDetail) -> None:
    content = item.content
    say(f"{item.reason}: {item.explanation}", "yellow")
    for label, value in {
        "id": item.id,
        "op": item.op_id,
        "author": item.author,
        "source": item.source,
        "seen": f"{count(item.count, 'time')}, first at {when(item.first_seen)}",
        "kind": content.kind,
        "namespace": content.namespace,
        "dated": content.time and when(content.time),
        "body": spell(content.body),
    }.items():
        if value:
            say(f"  {label:<10} {value}")


@quarantine.command("show")
def show_item(
    context: typer.Context,
    item_id: Annotated[str, typer.Argument(metavar="ID", help="The item's id, or its op's.")],
    as_json: AsJson = False,
) -> None:
    """Show one quarantined op, decoded."""
    item = opt.client_of(context)._send(make(endpoints.QUARANTINE_ITEM, id=item_id))
    show(item, as_json, _print_detail)


@quarantine.command()
def release(
    context: typer.Context,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID")] = None,
    author: Annotated[str | None, typer.Option(metavar="NAME", help="All by this member.")] = None,
    root_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For an admin's ops.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Let ops of a revoked key count after all, on every replica."""
    from replica.cli.root import RootSigner

    if bool(ids) == (author is not None):
        raise typer.BadParameter("give either some ids or --author NAME")
    client = opt.client_of(context)
    root = RootSigner(client, root_key) if root_key else None
    result = client.release(ids or (), author=author)
    if result.drafts:
        if root is None:
            raise refused(
                f"{count(result.released, 'op')} released; the rest are an admin's, "
                "and only the root can release those: add --root-key FILE"
            )
        result = root.release(result)
    show(result, as_json, lambda done: say(f"Released {count(done.released, 'op')}."))


@quarantine.command()
def drop(
    context: typer.Context,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID")] = None,
    author: Annotated[str | None, typer.Option(metavar="NAME", help="All by this member.")] = None,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Delete the named items here. With none named, all that were never in the op-set."""
    if ids and author is not None:
        raise typer.BadParameter("give some ids or --author NAME, not both")
    client = opt.client_of(context)
    asks = sys.stdin.isatty() and not (ids or yes)
    if asks and client.quarantine("revoked_key", author, limit=1).total:
        confirm("Ops of a revoked key can't be released once they are dropped. Drop them?")
    result = client._send(make(endpoints.DROP, ids=ids or (), author=author))
    show(result, as_json, lambda done: say(f"Dropped {count(done.dropped, 'op')}."))
    if not (ids or author or as_json) and (left := client.quarantine(limit=1).total):
        say(
            f"{left:,} that are or were in the op-set remain; name them by id or --author.",
            err=True,
        )
