"""`share` and `leave`."""

from pathlib import Path
from typing import Annotated

import typer

from replica.addresses import Address
from replica.agents import project_records
from replica.api import endpoints
from replica.api.brokers import Shared
from replica.cli import options as opt
from replica.cli.agents.project import ask_before_sharing, project_here
from replica.cli.connecting import connect
from replica.cli.output import confirm, show, tell, warn, when, working
from replica.cli.showing import remind
from replica.client.blocking import Client
from replica.client.methods import make
from replica.home import Home
from replica.printable import name_some


def share(
    home: opt.Located,
    project: Annotated[
        bool, typer.Option("--project", help="Share this checkout's project alone.")
    ] = False,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="By default every address, and port 1883 if free."),
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST[:PORT]", help="How the other host reaches this one."),
    ] = None,
    new_password: Annotated[
        bool, typer.Option("--new-password", help="Change the broker's password. Members stay in.")
    ] = False,
    force: opt.Force = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Run a broker inside this daemon. On an admin, also print the one command for another host."""
    from replica.daemon import background
    from replica.daemon.lone_join import teams

    if project:
        home = teams.found(home.owner, project_here(), tell)
        remind_of_setup(home)
    else:
        background.ensure(home, tell)
    with connect(Client, home) as client:
        invites = client.status().admin and not new_password
        if invites:
            client.sharing(ask_before_sharing(home, client, yes=yes, always=True), agree=True)
        shared = client.share(listen, advertise=advertise, new_password=new_password, force=force)
        if new_password:
            done = "The broker has a new password. Invitations from before no longer work."
            show(shared, as_json, done, "green")
            return
        _say_who_can_reach_it(shared)
        if invites:
            _invite(home, client, shared, as_json)
        else:
            show(shared, as_json, f"The other members will use {_plain(shared)} too.", "green")


def remind_of_setup(team: Home) -> None:
    if not project_records.load(team.owner).by_project:
        tell("Agents use this home once you have run `replica setup HOST --by-project`.")


def _plain(shared: Shared) -> str:
    return shared.url.replace("replica@", "")


def _say_who_can_reach_it(shared: Shared) -> None:
    if Address.parse(shared.listen).is_loopback:
        tell(f"The broker listens on {shared.listen}, which only this machine can reach.")
    else:
        tell(
            f"The broker listens on {shared.listen}, where anyone on the network can reach it. "
            "Memory is encrypted and signed end to end, but the broker has no TLS. Whoever can "
            "watch the network learns its password, the members' names and when they write, and "
            "can then disturb syncing, though not read or change memory. Use it on a network that "
            "you trust."
        )


def _invite(home: Home, client: Client, shared: Shared, as_json: bool) -> None:
    invited = client.invite(broker=shared.url)
    remind(client)
    tell(
        f"The other host will connect to {_plain(shared)}. Run this there before "
        f"{when(invited.expires)}. It works once, and lets that host use "
        + (f"the memory of {home.project}:" if home.project else "all memory:")
    )
    command = f"replica join {invited.token} {'--project' if home.project else '--start'}"
    show({"token": invited.token, "command": command}, as_json, command)


def leave(
    home: opt.Located,
    root_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="On an admin, to revoke its admin key too.")
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Go, though others lose their admin or their broker.")
    ] = False,
    timeout: opt.Timeout = 60.0,
    dry_run: opt.DryRun = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Hand every write to the others, end this host's membership, and keep a lone copy."""
    from replica.daemon import background
    from replica.daemon.lone_join import teams

    if home.move.exists():
        teams.keep_a_lone_copy(home, tell)
        show({"holders": ()}, as_json, "A move that was cut short is now finished.")
        return
    with connect(Client, home) as client:
        with working("Looking around"):
            preview = client.leave(dry_run=True, force=force)
        warn(preview.warnings)
        if dry_run:
            show(preview, as_json, f"In reach: {name_some(preview.holders) or 'nobody'}.")
            return
        if not yes:
            confirm(f"Leave {home.project or 'this cluster'}? Only a new invitation lets you back.")
        had_root = home.root_key.exists()
        with working("Handing over"):
            _step_down(client, root_key or (home.root_key if had_root else None))
            left = client.leave(plan=preview.plan, force=force, timeout=timeout)
    teams.keep_a_lone_copy(home, tell)
    if had_root and background.is_in_background(home):
        tell("The cluster's root key is in that folder too. Give it to someone who stays.")
    holders = f" Every write is on {name_some(left.holders)}." if left.holders else ""
    show(left, as_json, f"Left the cluster.{holders}", "green")


def _step_down(client: Client, root_key: Path | None) -> None:
    """Only the root key can revoke an admin key."""
    from replica.root_key import RootSigner

    status = client.status()
    admins = [m for m in status.members if m.role == "admin" and m.status != "revoked"]
    if not status.admin or len({admin.name for admin in admins}) < 2:
        return
    if root_key is None:
        command = f"replica admin revoke {status.name} --root-key FILE"
        warn([f"this host's admin key counts until someone who stays runs `{command}`"])
    else:
        plan = client._send(make(endpoints.ADMIN_REVOKE, name=status.name))
        RootSigner(client, root_key).revoke(plan.drafts)
