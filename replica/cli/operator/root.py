"""Show, pin and replace the root key."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace as changed

from replica.api import endpoints
from replica.api.membership import Root, RootChange
from replica.cli import options as opt
from replica.cli import output
from replica.cli.confirming import drafting, previewed
from replica.cli.operator.member import EVEN_SO
from replica.cli.output import count, say, short, tell, warn
from replica.errors import refused


def _print_root(root: Root) -> None:
    say(root.root)
    for key in reversed(root.earlier):
        tell(f"It replaced {key}")
    warn(f"{name} pins another root, {key}" for name, key in root.peers.items())


def show(client: opt.Connected, as_json: opt.AsJson = False) -> None:
    """Print the public key of the root that this replica pins."""
    output.show(client.root(), as_json, _print_root)


def _preview(plan: RootChange, question: str = "") -> str:
    for acts, fate in ((plan.kept, "stay valid"), (plan.undone, "are undone")):
        if acts:
            tell(f"These acts of root {fate}:")
        for act in acts:
            tell(f"  {short(act.op_id)}  {act.summary or act.kind}")
    if plan.admins:
        tell(f"That leaves {count(len(plan.admins), 'admin')}: {', '.join(plan.admins)}.")
    warn(plan.warnings)
    return question


def pin(
    client: opt.Connected,
    key: Annotated[str, typer.Argument(help="The public key that `root replace` printed.")],
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Trust that root on this host, whatever any op says."""
    ask = partial(_preview, question="Pin it?")
    plan = previewed(partial(client.pin_root, key), ask, "Pinning", dry_run=dry_run, yes=yes)
    if yes or dry_run:
        _preview(plan)
    output.show(plan, as_json, f"Pinned {plan.root}." if plan.pinned else "Nothing was changed.")


def replace(
    client: opt.Connected,
    new_key: Annotated[Path, typer.Option(metavar="FILE", help="Where to make the new key.")],
    root_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The old key, with which hosts follow by themselves."),
    ] = None,
    since: Annotated[
        datetime | None, opt.time_option("A time before a theft. Root's later acts are undone.")
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="A later act that was yours.")
    ] = None,
    force: opt.Force = False,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Make a new root key: by routine, or after the old one was lost or stolen."""
    from replica.root_key import check_is_root, read_root, replace_root

    if new_key.exists() or new_key.is_symlink():
        raise refused(f"{new_key} exists, and may be a key; name another file")
    old = read_root(client, root_key) if root_key else None

    def ask(plan: RootChange) -> str:
        if old:
            check_is_root(old, plan.earlier[-1], root_key)
        return _preview(plan, "Replace the root?")

    act = drafting(client, endpoints.REPLACE_ROOT, since=since, keep=keep or (), force=force)
    plan = previewed(act, ask, "Planning", dry_run=dry_run, yes=yes, even_so=EVEN_SO)
    if yes or dry_run:
        ask(plan)
    if not dry_run:
        plan = replace_root(client, plan, new_key, old)
    if as_json:
        output.print_json(changed(plan, ids=b""))
    elif not dry_run:
        say(f"The root is now {plan.root}", "green")
        say(f"Move its key offline: {new_key}", "yellow")
        if old and not since:
            say("The other hosts follow by themselves. Once they have, destroy the old key.")
        else:
            say(f"On every other host, run: replica root pin {plan.root}")


COMMANDS = show, pin, replace
