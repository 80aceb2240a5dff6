"""`decide` and `decisions`."""

from typing import Annotated

import typer

from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.output import count, more, say, show, spell, table, when
from replica.memory.records import Decision


def decide(
    client: opt.Writing,
    namespace: opt.Namespace,
    scope: opt.Word,
    waiting: opt.Waiting,
    select: Annotated[
        str | None, typer.Option(metavar="CLAIM_ID", help="What the `decided` resolver chooses.")
    ] = None,
    payload: Annotated[str, typer.Option(metavar="JSON", help="A JSON object.")] = "{}",
    as_json: opt.AsJson = False,
) -> None:
    """Record a decision for a scope. It changes no claim."""
    if not isinstance(details := opt.json_argument(payload, "--payload"), dict):
        raise typer.BadParameter("it must be a JSON object", param_hint="--payload")
    result = client.decide(namespace, scope, details, select=select, **waiting)
    show(result, as_json, result.decision_id)


def _print_decisions(page: Page[Decision]) -> None:
    rows = [(when(d.time), d.author, d.namespace, d.scope, spell(d.payload)) for d in page.items]
    table(("time", "who", "namespace", "scope", "payload"), rows)
    say(f"{count(page.total, 'decision')}.")
    more(page.next)


def decisions(
    client: opt.Reading,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    scope: Annotated[str | None, typer.Argument(show_default=False)] = None,
    as_json: opt.AsJson = False,
) -> None:
    """List decisions."""
    page = client.decisions(namespace, scope, **paging)
    show(page, as_json, _print_decisions)
