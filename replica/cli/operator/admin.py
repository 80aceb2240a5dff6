"""Add, rotate and revoke admins with the root key."""

from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from replica.api import endpoints
from replica.cli import options as opt
from replica.cli.operator.key import Alone
from replica.cli.operator.member import Holder, Since, preview, report
from replica.cli.output import confirm, show, working
from replica.client.blocking import Client
from replica.client.methods import make

RootKey = Annotated[Path, typer.Option(metavar="FILE", help="The root key that `init` made.")]


def _show_own_admin(client: Client, key: str, as_json: bool, did: str) -> None:
    admins = (m for m in client.status().members if m.role == "admin" and m.status != "revoked")
    own = next(m for m in admins if m.key == key)
    show(own, as_json, f"{own.name} {did} {own.key}.", "green")


def add(client: opt.Connected, root_key: RootKey, as_json: opt.AsJson = False) -> None:
    """Make this replica an admin. Its admin key is made here, and never leaves."""
    from replica.cli.root_key import RootSigner

    key = RootSigner(client, root_key).add_admin()
    _show_own_admin(client, key, as_json, "is now an admin, with the key")


def rotate(
    client: opt.Connected, root_key: RootKey, alone: Alone = False, as_json: opt.AsJson = False
) -> None:
    """Replace this replica's admin key. What the old key signed stays valid."""
    from replica.cli.root_key import RootSigner

    key = RootSigner(client, root_key).rotate_admin(alone=alone)
    _show_own_admin(client, key, as_json, "now has the admin key")


def revoke(
    client: opt.Connected,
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
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Revoke an admin, from any replica."""
    from replica.cli.root_key import RootSigner

    root = RootSigner(client, root_key)
    with working("Pulling from peers first"):
        plan = client._send(make(endpoints.ADMIN_REVOKE, name=name, since=since, undo=undo or ()))
    if not (yes or dry_run):
        preview(plan)
        confirm(f"Revoke the admin {plan.name}?")
    if not dry_run:
        root.revoke(plan.drafts)
    show(replace(plan, drafts=(), revoked=not dry_run), as_json, report)


COMMANDS = add, rotate, revoke
