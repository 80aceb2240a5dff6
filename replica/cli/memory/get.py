"""`get`, and a page of the same: `view` and `conflicts`."""

from datetime import datetime
from typing import Annotated

import typer

from replica.api.reads import Page, ResolverName, View
from replica.cli import options as opt
from replica.cli.option_groups import From
from replica.cli.output import count, more, name_of, rivals, say, show, spell, table
from replica.cli.showing import (
    outdated,
    print_claims,
    print_dispute,
    print_near,
    print_support,
    show_fact,
    warn_if_isolated,
)
from replica.client.calls import ViewOptions
from replica.memory.records import Conflict
from replica.memory.view import Explanation, disputes_of, own_conflicts

Resolver = Annotated[ResolverName, typer.Option(help="How to choose among rival values.")]
Scope = Annotated[str | None, typer.Option(help="Whose decisions `decided` follows.")]
Prefer = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="A member or agent to favour.")
]
AsOf = Annotated[datetime | None, opt.time_option("Leave out what was written later.")]
ValidAt = Annotated[datetime | None, opt.time_option("The instant at which claims must hold.")]


def _options(
    context: opt.Context,
    resolver: Resolver = "conservative",
    scope: Scope = None,
    prefer: Prefer = None,
    as_of: AsOf = None,
    valid_at: ValidAt = None,
) -> ViewOptions:
    return ViewOptions(
        resolver=resolver,
        scope=scope,
        prefer=prefer or (),
        as_of=as_of,
        valid_at=valid_at,
        context=context,
    )


Options = Annotated[ViewOptions, From(_options)]


def get(
    client: opt.Reading,
    namespace: opt.Namespace,
    subject: opt.Word,
    predicate: opt.Word,
    options: Options,
    as_json: opt.AsJson = False,
) -> None:
    """Read one fact. Exits with 3 if it is unresolved, and 4 if it is absent."""
    fact = client.get(namespace, subject, predicate, **options)
    raise typer.Exit(show_fact(fact, as_json))


def _print_view(page: View) -> None:
    values = {claim.claim_id: spell(claim.value) for claim in page.selected}
    own = own_conflicts(page) | {c.key: c for c in page.unresolved if c.link_id is None}

    def doubts(e: Explanation) -> str:
        found = [*filter(None, [own.get(e.key)]), *disputes_of(e, page)]
        notes = [f"depends on {name}" for name in e.depends_on]
        if e.stale:
            notes.append("stale")
        ids = {*e.selected, *(c.claim_id for conflict in found for c in conflict.candidates)}
        notes += outdated(one for one in page.sources if one.claim_id in ids)
        return "; ".join([*map(rivals, found), *notes])

    rows = [
        (
            *(e.key.namespace, e.key.subject, e.key.predicate, e.status),
            ", ".join(values[claim_id] for claim_id in e.selected),
            doubts(e),
        )
        for e in page.explanations
    ]
    if rows:
        table(("namespace", "subject", "predicate", "status", "value", "conflict"), rows)
    else:
        say("Nothing is claimed here.")
    more(page.next)
    print_near(page.near)
    warn_if_isolated(page.read)


def view(
    client: opt.Reading,
    options: Options,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    subject: Annotated[str | None, typer.Argument(show_default=False)] = None,
    predicate: Annotated[str | None, typer.Option(help="Only this predicate.")] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Read a page of facts."""
    page = client.view(namespace, subject, predicate, with_sources=True, **paging, **options)
    show(page, as_json, _print_view)


def _print_conflicts(page: Page[Conflict]) -> None:
    for conflict in page.items:
        if conflict.link_id:
            print_dispute(conflict)
        else:
            say(name_of(conflict.key), "yellow")
            print_claims(conflict.candidates, key=conflict.key)
            print_support(conflict)
    say(f"{count(page.total, 'conflict')}.")
    more(page.next)


def conflicts(
    client: opt.Reading,
    paging: opt.Paging,
    context: opt.Context,
    namespace: opt.AnyNamespace = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the facts that have rival values."""
    page = client.conflicts(namespace, context=context, **paging)
    show(page, as_json, _print_conflicts)
