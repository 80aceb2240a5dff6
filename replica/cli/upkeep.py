"""Commands that look after the data: contracts, purges and integrity."""

from collections.abc import Callable
from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.operations import ContractInfo, Purge, Verified
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.operating import print_ops
from replica.cli.options import AsJson, DryRun, Why, Word, Yes
from replica.cli.output import confirm, count, say, show, table, warn, working
from replica.client.calls import make

app = typer.Typer()
_PANEL = "Data"
contract = typer.Typer(no_args_is_help=True, help="Say what counts as the same value.")
app.add_typer(contract, name="contract", rich_help_panel=_PANEL)


def _print_contracts(page: Page[ContractInfo]) -> None:
    rows = (
        (
            c.predicate,
            c.version or "default",
            "many" if c.multi else "one",
            (c.normalize or "") + " (refs too)" * c.normalize_ref,
            c.equal or "exact",
            c.problem or "ok",
        )
        for c in page.items
    )
    table(("predicate", "version", "values", "normalizer", "equality", "state"), rows)


@contract.command("set")
def set_contract(
    context: typer.Context,
    predicate: Word,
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
    as_json: AsJson = False,
) -> None:
    """Set a predicate's contract for the whole cluster."""
    samples = [opt.json_argument(s, "--sample") if json_value else s for s in sample or ()]
    with working("Checking and applying"):
        result = opt.client_of(context).set_contract(
            predicate,
            multi=multi,
            normalize=normalize,
            equal=equal,
            normalize_ref=normalize_ref,
            samples=samples,
        )
    show(result, as_json, lambda info: _print_contracts(Page((info,), 1, None)))


@contract.command("list")
def list_contracts(context: typer.Context, as_json: AsJson = False) -> None:
    """List the contracts in force. Any other predicate takes one value, compared exactly."""
    show(opt.client_of(context).contracts(), as_json, _print_contracts)


@contract.command("check")
def check_contracts(context: typer.Context, as_json: AsJson = False) -> None:
    """Check this host's functions on each contract's samples. Exits with 1 on a problem."""
    with working("Checking"):
        page = opt.client_of(context)._send(make(endpoints.CHECK_CONTRACTS))
    show(page, as_json, _print_contracts)
    raise typer.Exit(any(info.problem for info in page.items))


def _print_purge(purge: Purge, *, err: bool = False) -> None:
    kinds = ", ".join(f"{number:,} {kind}" for kind, number in sorted(purge.kinds.items()))
    if not purge.ops:
        say("There is nothing to purge.", err=err)
    elif purge.dry_run:
        say(f"This purges {count(purge.ops, 'op')} from every replica, for good: {kinds}.", err=err)
        say(f"They take {purge.op_bytes:,} bytes, before indexes.", err=err)
        print_ops(purge.examples, purge.ops)
    else:
        say(f"Purged {count(purge.ops, 'op')}: {kinds}.", "green")
        say(
            f"The database went from {purge.disk_bytes_before:,} "
            f"to {purge.disk_bytes_after:,} bytes."
        )
    if purge.keys_checked:
        say(f"Views are the same for the {count(purge.keys_checked, 'key')} checked.", err=err)
    warn(purge.warnings)


def _purge(run: Callable[[bool], Purge], *, dry_run: bool, yes: bool, as_json: bool) -> None:
    if not (yes or dry_run):
        with working("Planning"):
            plan = run(True)
        if plan.ops:
            _print_purge(plan, err=True)
            confirm("Go ahead?")
    with working("Planning" if dry_run else "Purging"):
        result = run(dry_run)
    show(result, as_json, _print_purge)


@app.command(rich_help_panel=_PANEL)
def compact(
    context: typer.Context,
    grace: Annotated[float, opt.duration_option("Spare what was retracted more recently.")] = "30d",  # type: ignore[assignment]
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Purge long-retracted claims from every replica, leaving all views as they are."""
    client = opt.client_of(context)
    _purge(
        lambda dry: client.compact(grace_s=grace, dry_run=dry),
        dry_run=dry_run,
        yes=yes,
        as_json=as_json,
    )


@app.command(rich_help_panel=_PANEL)
def erase(
    context: typer.Context,
    op_ids: Annotated[list[str], typer.Argument(metavar="OP_ID")],
    reason: Why,
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Erase ops from every replica's files, for good."""
    client = opt.client_of(context)
    _purge(
        lambda dry: client.erase(op_ids, reason, dry_run=dry),
        dry_run=dry_run,
        yes=yes,
        as_json=as_json,
    )


def _print_verdict(verdict: Verified) -> None:
    for problem in verdict.problems:
        say(f"problem: {problem}", "red")
    if not verdict.problems:
        say(
            f"All is well with {count(verdict.ops, 'op')}, their digests and their indexes.",
            "green",
        )
    elif not verdict.repaired:
        say("Run `replica verify --repair` to rebuild indexes and fetch damaged ops again.")
    elif verdict.missing:
        say(f"Indexes are rebuilt. {verdict.missing:,} damaged ops await a peer that holds them.")
    else:
        say("Repaired.", "green")


@app.command(rich_help_panel=_PANEL)
def verify(
    context: typer.Context,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild indexes, and fetch damaged ops from peers.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check every signature, the digests and the indexes. Exits with 1 if anything is wrong."""
    with working("Verifying"):
        verdict = opt.client_of(context).verify(repair=repair)
    show(verdict, as_json, _print_verdict)
    raise typer.Exit(not verdict.ok)
