"""List and revoke members."""

from datetime import datetime
from functools import partial
from typing import Annotated

import typer

from replica.api import endpoints
from replica.api.membership import Member, Readmitted, Revocation
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.confirming import previewed
from replica.cli.output import count, say, short, show, table, warn
from replica.cli.showing import print_ops
from replica.client.methods import make
from replica.printable import name_some
from replica.times import describe_duration as age

Holder = Annotated[str, typer.Argument(metavar="NAME", help="A name, or the start of a key.")]
Since = Annotated[
    datetime | None, opt.time_option("Keep only what this replica had received before then.")
]
EVEN_SO = "It is still in use. Go ahead, whatever more it signs meanwhile?"


def _print_members(page: Page[Member]) -> None:
    rows = (
        (
            m.name,
            f"ephemeral {m.role}" if m.ephemeral else m.role,
            "retired" if m.retired else m.status,
            " ".join(m.namespaces),
            " ".join(m.reads),
            short(m.key),
            age(m.key_age_s),
        )
        for m in page.items
    )
    table(("name", "role", "status", "namespaces", "reads", "key", "key age"), rows)


def list_(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """List members and admins, with the age of each key."""
    show(client._send(make(endpoints.MEMBERS)), as_json, _print_members)


def preview(plan: Revocation) -> None:
    keys = name_some([key[:12] for key in reversed(plan.keys)], 3)
    say(
        f"Revoking {plan.name} ({count(len(plan.keys), f'{plan.rank} key')}: {keys}) "
        f"keeps {count(plan.kept, 'op')} and moves {plan.dropped:,} to quarantine.",
        err=True,
    )
    print_ops(plan.examples, plan.dropped)
    warn(plan.warnings)


def ask_to_revoke(plan: Revocation) -> str:
    preview(plan)
    return f"Revoke {'the admin ' if plan.rank == 'admin' else ''}{plan.name}?"


def report(plan: Revocation) -> None:
    if plan.revoked:
        say(f"Revoked {plan.name}: {plan.kept:,} kept, {plan.dropped:,} quarantined.", "green")
        warn(plan.warnings)
    else:
        preview(plan)


def revoke(
    client: opt.Connected,
    name: Holder,
    since: Since = None,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Revoke a member and every key that it has had. It works offline too."""
    act = partial(client.revoke, name, since=since)
    done = previewed(act, ask_to_revoke, "Revoking", dry_run=dry_run, yes=yes, even_so=EVEN_SO)
    show(done, as_json, report)


def _preview_readmission(plan: Readmitted) -> str:
    writes = " ".join(plan.namespaces) or "nothing"
    say(f"{plan.name} will read {' '.join(plan.reads)} and write {writes}.", err=True)
    return "Let it back in, with all that it wrote?"


def readmit(
    client: opt.Connected,
    key: Annotated[str, typer.Argument(help="As `replica status` shows it on that host.")],
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Let a member back in whose grant was undone with the admin that made it."""
    act = partial(client.readmit, key)
    plan = previewed(act, _preview_readmission, "Readmitting", dry_run=dry_run, yes=yes)
    if yes or dry_run:
        _preview_readmission(plan)
    show(plan, as_json, f"Readmitted {plan.name}." if plan.readmitted else "Nothing was changed.")


COMMANDS = readmit, list_, revoke
