"""`audit`."""

from datetime import datetime
from typing import Annotated

from replica.api.membership import AuditEntry
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.output import count, more, say, short, show, table, when


def _print_entries(page: Page[AuditEntry]) -> None:
    rows = (
        (
            when(e.received),
            short(e.op_id),
            e.kind,
            e.by,
            e.summary if e.counts else f"{e.summary} (undone)",
        )
        for e in page.items
    )
    table(("received", "op", "kind", "by", "what"), rows)
    say(f"{count(page.total, 'act')}.")
    more(page.next)


def audit(
    client: opt.Connected,
    paging: opt.Paging,
    since: Annotated[datetime | None, opt.time_option("Only what was received since.")] = None,
    as_json: opt.AsJson = False,
) -> None:
    """List grants, revocations, releases, purges, contracts and this host's tokens."""
    show(client.audit(since, **paging, tokens=True), as_json, _print_entries)
