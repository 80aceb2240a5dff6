"""`forget`, `keep` and `secrets`."""

from functools import partial
from typing import Annotated

import typer
from msgspec import UNSET

from replica.api.paging import whole
from replica.api.reads import Page, Secret
from replica.api.writes import Forgotten
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.memory.claim import Agent, report
from replica.cli.output import count, name_of, say, short, show, table, warn
from replica.cli.showing import print_examples
from replica.client.methods import every


def _preview(plan: Forgotten) -> str | None:
    if not plan.retracted:
        return None
    say(f"This retracts {count(len(plan.retracted), 'claim')}:", err=True)
    print_examples(plan.examples, len(plan.retracted))
    return "Forget them?"


def _report(result: Forgotten) -> None:
    if not result.retracted:
        say("No active claim fits, so there is nothing to forget.")
    elif result.examples:
        _preview(result)
    else:
        say(f"Retracted {count(len(result.retracted), 'claim')}.", "green")
    warn(result.warnings)
    if result.more:
        warn(["more claims fit than one write can take; run this again for the rest"])


def forget(
    client: opt.Writing,
    namespace: opt.Namespace,
    reason: opt.Why,
    context: opt.Context,
    waiting: opt.Waiting,
    subject: opt.AnyWord = None,
    predicate: opt.AnyWord = None,
    value: opt.AnyWord = None,
    agent: Annotated[str | None, typer.Option(metavar="NAME", help="Only its claims.")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="PATH", help="Only those that cite this, or a part of it.")
    ] = None,
    claim_id: Annotated[
        str | None, typer.Option("--claim", metavar="ID", help="Only this claim, and its repeats.")
    ] = None,
    erase: Annotated[
        bool,
        typer.Option("--erase", help="Also ask the admins to erase those that this host wrote."),
    ] = False,
    json_value: opt.JsonValue = False,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Retract the claims that fit. Their values can be claimed again."""
    opt.not_options(namespace, *filter(None, (subject, predicate, value)))
    key = namespace, subject, predicate, UNSET if value is None else opt.value_of(value, json_value)
    act = partial(
        client.forget,
        *key,
        reason=reason,
        context=context,
        agent=agent,
        source=source,
        claim_id=claim_id,
        erase=erase,
        **waiting,
    )
    show(previewed(act, _preview, "Retracting", dry_run=dry_run, yes=yes), as_json, _report)


def keep(
    client: opt.Writing,
    claim_id: opt.Word,
    reason: opt.Why,
    waiting: opt.Waiting,
    rivals: Annotated[list[str] | None, typer.Argument(metavar="RIVAL_ID")] = None,
    renew: Annotated[
        bool, typer.Option("--renew", help="Rest a conclusion on what its inputs are now.")
    ] = False,
    agent: Agent = None,
    as_json: opt.AsJson = False,
) -> None:
    """Claim one side again, and retract only the rivals that you name."""
    by = {"agent": agent} if agent else {}
    kept = client.keep(claim_id, rivals or (), reason, renew=renew, provenance=by, **waiting)
    show(kept, as_json, report)


def _print_secrets(page: Page[Secret]) -> None:
    rows = (
        (
            short(s.claim_id),
            name_of(s.key) + (f" (in the branch {s.branch})" if s.branch else ""),
            ", ".join(s.kinds),
            s.author,
            "yes" if s.active else "no",
        )
        for s in page.items
    )
    table(("claim", "fact", "seems to hold", "author", "active"), rows)
    say(f"Found {count(page.total, 'claim')} with what seems to be a secret.")
    if page.items:
        say("Change each. Then, on its host: replica forget NS --claim ID --erase --reason R")


def secrets(
    client: opt.Connected, namespace: opt.AnyNamespace = None, as_json: opt.AsJson = False
) -> None:
    """List the stored claims that seem to hold a credential, without showing it."""
    found = [*every(partial(client.secrets, namespace))]
    show(whole(found), as_json, _print_secrets)
