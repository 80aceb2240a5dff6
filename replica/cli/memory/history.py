"""`history`, and `watch` for history as it happens."""

from typing import Annotated

import typer

from replica.api.reads import Event, HistoryEntry, Page
from replica.cli import options as opt
from replica.cli.output import more, name_of, rivals, say, short, show, spell, table, when
from replica.cli.showing import source_of, why_stale


def _happened(entry: HistoryEntry) -> str:
    if (r := entry.retraction) is not None:
        target = short(r.target_claim_id or "") or "that value for good"
        return f"retracted {target}: {r.reason}"
    assert entry.claim is not None
    cited = ", ".join(evidence.pointer for evidence in entry.evidence)
    return (
        f"claimed {spell(entry.claim.value)}"
        + (f" on the evidence of {cited}" if cited else "")
        + (" (since retracted)" if entry.retracted_by else "")
    )


def _who(entry: HistoryEntry) -> str:
    said = entry.claim or entry.retraction
    return source_of(said) if said else entry.author


def _print_history(page: Page[HistoryEntry]) -> None:
    if not page.items:
        say("Nothing was claimed here.")
        return
    rows = ((when(e.time), short(e.op_id), _who(e), _happened(e)) for e in page.items)
    table(("time", "op", "who", "what"), rows)
    more(page.next)


def history(
    client: opt.Reading,
    namespace: opt.Namespace,
    subject: opt.Word,
    predicate: opt.Word,
    paging: opt.Paging,
    as_json: opt.AsJson = False,
) -> None:
    """Show who claimed and retracted what, when, why and on what evidence."""
    page = client.history(namespace, subject, predicate, **paging)
    show(page, as_json, _print_history)


def _print_event(event: Event) -> None:
    detail = short(event.op_id or "")
    if event.stale and event.claim:
        detail = f"{spell(event.claim.value)} is stale: {why_stale(event.stale[0])}"
    elif event.claim:
        detail = f"{spell(event.claim.value)} by {source_of(event.claim)}"
    elif event.retraction:
        detail = f"by {source_of(event.retraction)}: {event.retraction.reason}"
    elif event.conflict:
        detail = rivals(event.conflict)
    where = name_of(event.key) if event.key else event.namespace
    colour = {"conflict_opened": "yellow", "conflict_closed": "green"}.get(event.type)
    say(f"{event.cursor}  {event.type:<15}  {where}  {detail}".rstrip(), colour)


def watch(
    client: opt.Reading,
    namespace: opt.AnyNamespace = None,
    cursor: Annotated[
        str | None, typer.Option(help="Resume after an event, or `start` for all that are kept.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as JSON.")] = False,
) -> None:
    """Follow claims, retractions, conflicts and stale conclusions as they happen."""
    for event in client.watch(namespace, cursor=cursor):
        show(event, as_json, _print_event)
