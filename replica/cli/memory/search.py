"""`search`."""

from typing import Annotated

import typer

from replica.api.reads import Hit, Page
from replica.cli import options as opt
from replica.cli.output import count, more, name_of, say, short, show, spell, table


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
    table(("fact", "value", "disputed", "claim"), rows)
    say(f"{count(page.total, 'claim')} found.")
    more(page.next)


def search(
    client: opt.Connected,
    text: opt.Word,
    paging: opt.Paging,
    namespace: Annotated[str | None, typer.Option(metavar="NS")] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Search active claims, the best match first."""
    opt.not_options(text)
    page = client.search(text, namespace, **paging)
    show(page, as_json, _print_hits)
