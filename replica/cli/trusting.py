"""Commands that change who may take part: members, keys and admins."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from replica.api import endpoints
from replica.api.operations import Member, Revocation
from replica.api.reads import Page
from replica.cli import options as opt
from replica.cli.operating import print_ops
from replica.cli.options import AsJson, DryRun, Timeout, Yes
from replica.cli.output import confirm, count, say, short, show, table, warn, working
from replica.client.blocking import Client
from replica.client.calls import make
from replica.times import describe_duration

app = typer.Typer()
_PANEL = "Trust"
member = typer.Typer(no_args_is_help=True, help="List and revoke members.")
key = typer.Typer(no_args_is_help=True, help="Rotate this replica's key.")
admin = typer.Typer(no_args_is_help=True, help="Add, rotate and revoke admins with the root key.")
for _name, _commands in {"member": member, "key": key, "admin": admin}.items():
    app.add_typer(_commands, name=_name, rich_help_panel=_PANEL)

Holder = Annotated[str, typer.Argument(metavar="NAME", help="A name, or the start of a key.")]
Since = Annotated[
    datetime | None, opt.time_option("Keep only what this replica had received before then.")
]
Alone = Annotated[
    bool, typer.Option("--alone", help="Go ahead without catching up: no peer holds more.")
]
RootKey = Annotated[Path, typer.Option(metavar="FILE", help="The root key that `init` made.")]


def _print_members(page: Page[Member]) -> None:
    rows = (
        (
            m.name,
            m.role,
            m.status,
            " ".join(m.namespaces),
            short(m.key),
            describe_duration(m.key_age_s),
        )
        for m in page.items
    )
    table(("name", "role", "status", "namespaces", "key", "key age"), rows)


@member.command("list")
def list_members(context: typer.Context, as_json: AsJson = False) -> None:
    """List members and admins, with the age of each key."""
    show(opt.client_of(context)._send(make(endpoints.MEMBERS)), as_json, _print_members)


def _preview(plan: Revocation) -> None:
    say(
        f"Revoking {plan.name} ({count(len(plan.keys), 'key')}) keeps {count(plan.kept, 'op')} "
        f"and moves {plan.dropped:,} to quarantine.",
        err=True,
    )
    print_ops(plan.examples, plan.dropped)
    warn(plan.warnings)


def _report(plan: Revocation) -> None:
    if plan.revoked:
        say(f"Revoked {plan.name}: {plan.kept:,} kept, {plan.dropped:,} quarantined.", "green")
        warn(plan.warnings)
    else:
        _preview(plan)


@member.command("revoke")
def revoke_member(
    context: typer.Context,
    name: Holder,
    since: Since = None,
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Revoke a member and every key that it has had. It works offline too."""
    client = opt.client_of(context)
    if not (yes or dry_run):
        with working("Pulling from peers first"):
            plan = client.revoke(name, since=since, dry_run=True)
        _preview(plan)
        confirm(f"Revoke {plan.name}?")
    with working("Revoking"):
        plan = client.revoke(name, since=since, dry_run=dry_run)
    show(plan, as_json, _report)


@key.command("rotate")
def rotate_key(
    context: typer.Context, timeout: Timeout = 60.0, alone: Alone = False, as_json: AsJson = False
) -> None:
    """Replace this replica's key while writes go on. Returns once the old key is revoked."""
    with working("Rotating"):
        rotated = opt.client_of(context).rotate_key(timeout, alone=alone)
    show(
        rotated,
        as_json,
        lambda _: say(f"Rotated to {rotated.key}. The old key is revoked.", "green"),
    )


def _show_own_admin(client: Client, key: str, as_json: bool, did: str) -> None:
    admins = (m for m in client.status().members if m.role == "admin" and m.status != "revoked")
    own = next(m for m in admins if m.key == key)
    show(own, as_json, lambda _: say(f"{own.name} {did} {own.key}.", "green"))


@admin.command("add")
def add_admin(context: typer.Context, root_key: RootKey, as_json: AsJson = False) -> None:
    """Make this replica an admin. Its admin key is made here, and never leaves."""
    from replica.cli.root import RootSigner

    client = opt.client_of(context)
    key = RootSigner(client, root_key).add_admin()
    _show_own_admin(client, key, as_json, "is now an admin, with the key")


@admin.command("rotate")
def rotate_admin(
    context: typer.Context, root_key: RootKey, alone: Alone = False, as_json: AsJson = False
) -> None:
    """Replace this replica's admin key. What the old key signed stays valid."""
    from replica.cli.root import RootSigner

    client = opt.client_of(context)
    key = RootSigner(client, root_key).rotate_admin(alone=alone)
    _show_own_admin(client, key, as_json, "now has the admin key")


@admin.command("revoke")
def revoke_admin(
    context: typer.Context,
    name: Holder,
    root_key: RootKey,
    since: Since = None,
    undo: Annotated[
        list[str] | None,
        typer.Option(
            metavar="revocations|purges|contracts",
            help="Drop these from --since on too. By default only grants and releases are.",
        ),
    ] = None,
    dry_run: DryRun = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Revoke an admin, from any replica."""
    from replica.cli.root import RootSigner

    client = opt.client_of(context)
    root = RootSigner(client, root_key)
    with working("Pulling from peers first"):
        plan = client._send(make(endpoints.ADMIN_REVOKE, name=name, since=since, undo=undo or ()))
    if not (yes or dry_run):
        _preview(plan)
        confirm(f"Revoke the admin {plan.name}?")
    if not dry_run:
        root.revoke(plan.drafts)
    show(replace(plan, drafts=(), revoked=not dry_run), as_json, _report)
