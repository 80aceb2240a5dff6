"""Commands that read memory."""

from datetime import datetime
from typing import Annotated

import typer

from replica.api.reads import Event, HistoryEntry, Hit, Page, ResolverName, View
from replica.cli import options as opt
from replica.cli.facts import print_claims, show_fact, source_of, warn_if_isolated
from replica.cli.options import AnyNamespace, AsJson, Cursor, Limit, Namespace, Word
from replica.cli.output import count, more, name_of, say, short, show, spell, table, when
from replica.client.calls import ViewOptions
from replica.limits import DEFAULT_PAGE
from replica.memory.records import Conflict, Decision

app = typer.Typer()
_PANEL = "Read"

Resolver = Annotated[ResolverName, typer.Option(help="How to choose among rival values.")]
Scope = Annotated[str | None, typer.Option(help="Whose decisions `decided` follows.")]
Prefer = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="A member or agent to favour.")
]
AsOf = Annotated[datetime | None, opt.time_option("Leave out what was written later.")]
ValidAt = Annotated[datetime | None, opt.time_option("The instant at which claims must hold.")]


@app.command(rich_help_panel=_PANEL)
def get(
    context: typer.Context,
    namespace: Namespace,
    subject: Word,
    predicate: Word,
    resolver: Resolver = "conservative",
    scope: Scope = None,
    prefer: Prefer = None,
    as_of: AsOf = None,
    valid_at: ValidAt = None,
    as_json: AsJson = False,
) -> None:
    """Read one fact. Exits with 3 if it is unresolved, and 4 if it is absent."""
    options = ViewOptions(
        resolver=resolver, scope=scope, prefer=prefer or (), as_of=as_of, valid_at=valid_at
    )
    fact = opt.client_of(context).get(namespace, subject, predicate, **options)
    raise typer.Exit(show_fact(fact, as_json))


def _print_view(page: View) -> None:
    values = {claim.claim_id: spell(claim.value) for claim in page.selected}
    rivals = {c.key: c.distinct_values for c in (*page.unresolved, *page.surfaced_conflicts)}
    rows = [
        (
            *(e.key.namespace, e.key.subject, e.key.predicate, e.status),
            ", ".join(values[claim_id] for claim_id in e.selected),
            " vs ".join(map(spell, rivals.get(e.key, ()))),
        )
        for e in page.explanations
    ]
    if rows:
        table(("namespace", "subject", "predicate", "status", "value", "conflict"), rows)
    else:
        say("Nothing is claimed here.")
    more(page.next)
    warn_if_isolated(page.read)


@app.command(rich_help_panel=_PANEL)
def view(
    context: typer.Context,
    namespace: AnyNamespace = None,
    subject: Annotated[str | None, typer.Argument(show_default=False)] = None,
    predicate: Annotated[str | None, typer.Option(help="Only this predicate.")] = None,
    resolver: Resolver = "conservative",
    scope: Scope = None,
    prefer: Prefer = None,
    as_of: AsOf = None,
    valid_at: ValidAt = None,
    limit: Limit = DEFAULT_PAGE,
    cursor: Cursor = None,
    as_json: AsJson = False,
) -> None:
    """Read a page of facts."""
    options = ViewOptions(
        resolver=resolver, scope=scope, prefer=prefer or (), as_of=as_of, valid_at=valid_at
    )
    client = opt.client_of(context)
    page = client.view(namespace, subject, predicate, limit=limit, cursor=cursor, **options)
    show(page, as_json, _print_view)


def _print_conflicts(page: Page[Conflict]) -> None:
    for conflict in page.items:
        say(name_of(conflict.key), "yellow")
        print_claims(conflict.candidates)
    say(f"{count(page.total, 'conflict')}.")
    more(page.next)


@app.command(rich_help_panel=_PANEL)
def conflicts(
    context: typer.Context,
    namespace: AnyNamespace = None,
    limit: Limit = DEFAULT_PAGE,
    cursor: Cursor = None,
    as_json: AsJson = False,
) -> None:
    """List the facts that have rival values."""
    page = opt.client_of(context).conflicts(namespace, limit=limit, cursor=cursor)
    show(page, as_json, _print_conflicts)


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


def _print_history(page: Page[HistoryEntry]) -> None:
    if not page.items:
        say("Nothing was claimed here.")
        return
    rows = (
        (when(e.time), short(e.op_id), source_of(e.claim) if e.claim else e.author, _happened(e))
        for e in page.items
    )
    table(("time", "op", "who", "what"), rows)
    more(page.next)


@app.command(rich_help_panel=_PANEL)
def history(
    context: typer.Context,
    namespace: Namespace,
    subject: Word,
    predicate: Word,
    limit: Limit = DEFAULT_PAGE,
    cursor: Cursor = None,
    as_json: AsJson = False,
) -> None:
    """Show who claimed and retracted what, when, why and on what evidence."""
    page = opt.client_of(context).history(namespace, subject, predicate, limit=limit, cursor=cursor)
    show(page, as_json, _print_history)


def _print_hits(page: Page[Hit]) -> None:
    rows = [
        (
            name_of(hit.claim.key),
            spell(hit.claim.value),
            " vs ".join(map(spell, hit.conflict.distinct_values)) if hit.conflict else "",
            short(hit.claim.claim_id),
        )
        for hit in page.items
    ]
    if rows:
        table(("fact", "value", "disputed", "claim"), rows)
    say(f"{count(page.total, 'claim')} found.")
    more(page.next)


@app.command(rich_help_panel=_PANEL, context_settings=opt.ANY_VALUE)
def search(
    context: typer.Context,
    text: Word,
    namespace: Annotated[str | None, typer.Option(metavar="NS")] = None,
    limit: Limit = DEFAULT_PAGE,
    cursor: Cursor = None,
    as_json: AsJson = False,
) -> None:
    """Search active claims, the best match first."""
    opt.not_options(text)
    page = opt.client_of(context).search(text, namespace, limit=limit, cursor=cursor)
    show(page, as_json, _print_hits)


def _print_decisions(page: Page[Decision]) -> None:
    rows = [(when(d.time), d.author, d.namespace, d.scope, spell(d.payload)) for d in page.items]
    if rows:
        table(("time", "who", "namespace", "scope", "payload"), rows)
    say(f"{count(page.total, 'decision')}.")
    more(page.next)


@app.command(rich_help_panel=_PANEL)
def decisions(
    context: typer.Context,
    namespace: AnyNamespace = None,
    scope: Annotated[str | None, typer.Argument(show_default=False)] = None,
    limit: Limit = DEFAULT_PAGE,
    cursor: Cursor = None,
    as_json: AsJson = False,
) -> None:
    """List decisions."""
    page = opt.client_of(context).decisions(namespace, scope, limit=limit, cursor=cursor)
    show(page, as_json, _print_decisions)


def _print_event(event: Event) -> None:
    detail = short(event.op_id or "")
    if event.claim:
        detail = f"{spell(event.claim.value)} by {source_of(event.claim)}"
    elif event.retraction:
        detail = f"by {event.retraction.author}: {event.retraction.reason}"
    elif event.conflict:
        detail = " vs ".join(map(spell, event.conflict.distinct_values))
    where = name_of(event.key) if event.key else event.namespace
    colour = {"conflict_opened": "yellow", "conflict_closed": "green"}.get(event.type)
    say(f"{event.cursor}  {event.type:<15}  {where}  {detail}".rstrip(), colour)


@app.command(rich_help_panel=_PANEL)
def watch(
    context: typer.Context,
    namespace: AnyNamespace = None,
    cursor: Annotated[
        str | None, typer.Option(help="Resume after an event, or `start` for all that are kept.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as JSON.")] = False,
) -> None:
    """Follow claims, retractions and conflicts as they happen."""
    for event in opt.client_of(context).watch(namespace, cursor=cursor):
        show(event, as_json, _print_event)
