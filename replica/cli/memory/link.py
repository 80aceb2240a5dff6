"""`link`, and the list of `stale` conclusions."""

from typing import Annotated

import typer

from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.output import count, more, name_of, say, short, show, spell, table, warn
from replica.cli.showing import why_stale
from replica.memory.links import Kind
from replica.memory.records import Stale


def link(
    client: opt.Writing,
    kind: Annotated[Kind, typer.Argument(metavar="KIND", show_default=False)],
    namespace: opt.Namespace,
    a: opt.Word,
    waiting: opt.Waiting,
    b: Annotated[str | None, typer.Argument(show_default=False)] = None,
    reason: opt.Why = "linked on the command line",
    as_json: opt.AsJson = False,
) -> None:
    """Say how other claims are to be read. Retracting the id that it prints undoes that.

    same_subject and same_predicate take two spellings, contradicts, compatible and same_value take
    two claim ids, and many_values takes one predicate.
    """
    result = client.link(namespace, kind, a, b, reason=reason, **waiting)
    show(result, as_json, result.claim_id)
    warn(result.warnings)


def _print_stale(page: Page[Stale]) -> None:
    rows = ((name_of(s.key), spell(s.value), short(s.claim_id), why_stale(s)) for s in page.items)
    table(("fact", "value", "claim", "because"), rows)
    say(f"{count(page.total, 'stale conclusion')}.")
    more(page.next)


def stale(
    client: opt.Reading,
    paging: opt.Paging,
    namespace: opt.AnyNamespace = None,
    as_json: opt.AsJson = False,
) -> None:
    """List the conclusions that rest on a claim which is disputed or no longer stands."""
    show(client.stale(namespace, **paging), as_json, _print_stale)
