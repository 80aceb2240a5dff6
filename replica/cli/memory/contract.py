"""Say what counts as the same value."""

from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.reads import Page
from replica.api.writes import ContractInfo
from replica.cli import options as opt
from replica.cli.output import show, table, working
from replica.client.methods import make


def _print_contracts(page: Page[ContractInfo]) -> None:
    rows = (
        (
            c.predicate,
            c.version or "default",
            "many" if c.multi else "one",
            f"{c.normalize} (refs too)" if c.normalize_ref else c.normalize or "",
            c.equal or "exact",
            c.problem or "ok",
        )
        for c in page.items
    )
    table(("predicate", "version", "values", "normalizer", "equality", "state"), rows)


def set_(
    client: opt.Connected,
    predicate: opt.Word,
    multi: Annotated[bool, typer.Option("--multi", help="Many values are no conflict.")] = False,
    normalize: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="text, date, datetime, number, set, or a plug-in."),
    ] = None,
    equal: Annotated[str | None, typer.Option(metavar="NAME", help="A plug-in's equality.")] = None,
    normalize_ref: Annotated[
        bool, typer.Option("--normalize-ref", help="Retracting a value covers all its spellings.")
    ] = False,
    sample: Annotated[
        list[str] | None, typer.Option(metavar="VALUE", help="A value to check plug-ins on.")
    ] = None,
    json_value: Annotated[bool, typer.Option("--json-value", help="Read samples as JSON.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Set a predicate's contract for the whole cluster."""
    samples = [opt.json_argument(s, "--sample") if json_value else s for s in sample or ()]
    with working("Checking and applying"):
        result = client.set_contract(
            predicate,
            multi=multi,
            normalize=normalize,
            equal=equal,
            normalize_ref=normalize_ref,
            samples=samples,
        )
    show(result, as_json, lambda info: _print_contracts(Page((info,), 1, None)))


def list_(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """List the contracts in force. Any other predicate takes one value, compared exactly."""
    show(client.contracts(), as_json, _print_contracts)


def check(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """Check this host's functions on each contract's samples. Exits with 1 on a problem."""
    with working("Checking"):
        page = client._send(make(endpoints.CHECK_CONTRACTS))
    show(page, as_json, _print_contracts)
    raise typer.Exit(any(info.problem for info in page.items))


COMMANDS = set_, list_, check
