"""Review the ops that don't count, and why."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from replica.api import endpoints
from replica.api.membership import Dropped, OpSummary, QuarantineDetail, QuarantineItem, Released
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.output import (
    agrees,
    count,
    more,
    say,
    short,
    show,
    spell,
    table,
    warn,
    when,
)
from replica.cli.showing import print_ops
from replica.client.methods import make
from replica.errors import refused


def _print_items(page: Page[QuarantineItem]) -> None:
    rows = []
    for i in page.items:
        author = (i.author or "")[:32] + (f" ({i.rank} key)" if i.rank else "")
        what = short(i.op_id), i.kind or "", i.namespace or "", i.reason
        rows.append((short(i.id), *what, author, i.source, when(i.first_seen), i.count))
    about = "op", "kind", "namespace", "reason"
    table(("id", *about, "author", "source", "first seen", "count"), rows)
    say(f"{count(page.total, 'op')} in quarantine.")
    more(page.next)


def list_(
    client: opt.Connected,
    paging: opt.Paging,
    reason: Annotated[str | None, typer.Option(help="Such as revoked_key.")] = None,
    author: Annotated[str | None, typer.Option(metavar="NAME")] = None,
    as_json: opt.AsJson = False,
) -> None:
    """List quarantined ops, oldest first."""
    page = client.quarantine(reason, author, **paging)
    show(page, as_json, _print_items)


def _print_detail(item: QuarantineDetail) -> None:
    content = item.content
    say(f"{item.reason}: {item.explanation}", "yellow")
    for label, value in {
        "id": item.id,
        "op": item.op_id,
        "author": item.author,
        "key": item.rank,
        "source": item.source,
        "seen": f"{count(item.count, 'time')}, first at {when(item.first_seen)}",
        "kind": content.kind,
        "namespace": content.namespace,
        "dated": content.time and when(content.time),
        "does": content.summary,
        "body": spell(content.body),
    }.items():
        if value:
            say(f"  {label:<10} {value}")


def show_(
    client: opt.Connected,
    item_id: Annotated[str, typer.Argument(metavar="ID", help="The item's id, or its op's.")],
    as_json: opt.AsJson = False,
) -> None:
    """Show one quarantined op, decoded."""
    item = client._send(make(endpoints.QUARANTINE_ITEM, id=item_id))
    show(item, as_json, _print_detail)


def release(
    client: opt.Connected,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID")] = None,
    author: Annotated[str | None, typer.Option(metavar="NAME", help="All by this member.")] = None,
    root_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For an admin's ops.")
    ] = None,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Let ops of a revoked key count after all, on every replica."""
    from replica.root_key import RootSigner

    if bool(ids) == (author is not None):
        raise typer.BadParameter("give either some ids or --author NAME")
    root = RootSigner(client, root_key) if root_key else None
    result = client.release(ids or (), author=author)
    if result.drafts and root is None and ids:
        print_ops(result.admin_ops, len(result.admin_ops))
        raise refused(
            f"{count(result.released, 'op')} released. The rest are acts of a revoked admin: "
            "releasing one that was not a thief's takes --root-key FILE"
        )
    if result.drafts and root is None:
        acts = count(len(result.admin_ops), "op")
        warn([f"{acts} by that host's admin key stay undone; `replica audit` lists them"])
        result = Released(result.released)
    elif result.drafts and root:
        if sys.stdin.isatty() and not yes:
            chosen = [op.op_id for op in result.admin_ops if _is_vouched_for(op)]
            acts_only = client.release(chosen) if chosen else Released(0)
            result = replace(acts_only, released=result.released)
        result = root.release(result)
        for op in result.admin_ops:
            say(f"Restored {short(op.op_id)}: {op.summary or op.kind}", "yellow", err=True)
    show(result, as_json, f"Released {count(result.released, 'op')}.")


def _is_vouched_for(op: OpSummary) -> bool:
    dated = f", dated {when(op.time)}" if op.time else ""
    say(f"{short(op.op_id)}{dated}: the revoked admin key {op.summary or op.kind}.", err=True)
    return agrees("Let that count again, on every replica?")


def _ask_to_drop(preview: Dropped) -> str | None:
    if not preview.releasable:
        return None
    say(
        f"This drops {count(preview.dropped, 'op')}, {preview.releasable:,} by a revoked key.",
        err=True,
    )
    return "Ops of a revoked key can't be released once they are dropped. Drop them?"


def drop(
    client: opt.Connected,
    ids: Annotated[list[str] | None, typer.Argument(metavar="ID")] = None,
    author: Annotated[str | None, typer.Option(metavar="NAME", help="All by this member.")] = None,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Delete the named items here. With none named, all that were never in the op-set."""
    if ids and author is not None:
        raise typer.BadParameter("give some ids or --author NAME, not both")

    def act(*, dry_run: bool = False, plan: str | None = None) -> Dropped:
        which = {"ids": ids or (), "author": author}
        return client._send(make(endpoints.DROP, **which, dry_run=dry_run, plan=plan))

    asks = sys.stdin.isatty() and not (ids or yes)
    result = previewed(act, _ask_to_drop, "Dropping", dry_run=False, yes=not asks)
    show(result, as_json, f"Dropped {count(result.dropped, 'op')}.")
    if not (ids or author or as_json) and (left := client.quarantine(limit=1).total):
        say(
            f"{left:,} that are or were in the op-set remain; name them by id or --author.",
            err=True,
        )


COMMANDS = list_, show_, release, drop
