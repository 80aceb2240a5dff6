"""Add, rotate and revoke admins, and undo a theft, with the root key."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from replica.api import endpoints
from replica.api.membership import Recovery
from replica.cli import options as opt
from replica.cli.confirming import drafting, previewed
from replica.cli.operator.key import Alone
from replica.cli.operator.member import EVEN_SO, Holder, Since, ask_to_revoke, preview, report
from replica.cli.output import count, say, short, show, warn, working
from replica.cli.showing import print_ops
from replica.client.blocking import Client
from replica.client.methods import make

RootKey = Annotated[Path, typer.Option(metavar="FILE", help="The root key that `init` made.")]


def _show_own_admin(client: Client, key: str, as_json: bool, did: str) -> None:
    admins = (m for m in client.status().members if m.role == "admin" and m.status != "revoked")
    own = next(m for m in admins if m.key == key)
    show(own, as_json, f"{own.name} {did} {own.key}.", "green")


def add(client: opt.Connected, root_key: RootKey, as_json: opt.AsJson = False) -> None:
    """Make this replica an admin. Its admin key is made here, and never leaves."""
    from replica.root_key import RootSigner

    key = RootSigner(client, root_key).add_admin()
    _show_own_admin(client, key, as_json, "is now an admin, with the key")


def rotate(
    client: opt.Connected, root_key: RootKey, alone: Alone = False, as_json: opt.AsJson = False
) -> None:
    """Replace this replica's admin key. What the old key signed stays valid."""
    from replica.root_key import RootSigner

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
    from replica.root_key import RootSigner

    root = RootSigner(client, root_key)
    act = drafting(client, endpoints.ADMIN_REVOKE, name=name, since=since, undo=undo or ())
    plan = previewed(act, ask_to_revoke, "Revoking", dry_run=dry_run, yes=yes, even_so=EVEN_SO)
    if not dry_run:
        root.revoke(plan.drafts)
    show(replace(plan, drafts=(), revoked=not dry_run), as_json, report)


def _preview_recovery(plan: Recovery) -> str:
    say(f"Revoking the admin key of {plan.name} undoes {count(len(plan.undone), 'act')}.", err=True)
    print_ops(plan.undone, 0)
    if plan.kept:
        say("These acts stay:", err=True)
        print_ops(plan.kept, 0)
    for member in plan.members:
        preview(member)
    warn(plan.warnings)
    return "Go ahead?"


def _report_recovery(plan: Recovery) -> None:
    if not plan.done:
        _preview_recovery(plan)
        return
    say(f"Revoked the admin {plan.name}, and undid {count(len(plan.undone), 'act')}.", "green")
    for op in plan.undone:
        say(f"  {short(op.op_id)}  {op.summary or op.kind}")
    for member in plan.members:
        report(member)
    warn(plan.warnings)


def recover(
    client: opt.Connected,
    name: Holder,
    root_key: RootKey,
    since: Annotated[datetime, opt.time_option("A time before the theft.")],
    keep: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="An act in the preview that was yours.")
    ] = None,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """After the theft of an admin's home: revoke both its keys, and undo what was done since."""
    from replica.root_key import RootSigner

    root, theft = RootSigner(client, root_key), {"name": name, "since": since}
    act = drafting(client, endpoints.ADMIN_RECOVER, **theft, keep=keep or ())
    plan = previewed(act, _preview_recovery, "Planning", dry_run=dry_run, yes=yes, even_so=EVEN_SO)
    if not dry_run:
        with working("Recovering"):
            root.revoke(plan.drafts)
            if not client.status().admin:
                root.add_admin()
            finished = client._send(make(endpoints.ADMIN_RECOVER, **theft, finish=True))
            plan = replace(plan, members=finished.members, done=True)
    show(replace(plan, drafts=()), as_json, _report_recovery)


COMMANDS = add, rotate, revoke, recover
