"""`init`, `join` and `restore`: the ways to make a home."""

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replica.agents import project_records
from replica.checkouts import projects
from replica.cli import options as opt
from replica.cli.agents.project import ask_before_sharing, project_here
from replica.cli.agents.share import remind_of_setup
from replica.cli.broker_options import Access, Brokers, broker_config
from replica.cli.output import agrees, confirm, count, say, show, tell, warn, working
from replica.client.blocking import Client
from replica.errors import invalid, refused
from replica.home import Home

if TYPE_CHECKING:
    from crypto.invitation import Invitation
    from replica.daemon.config import BrokerConfig
    from replica.daemon.homes import Enrolled
    from replica.daemon.restoring import Restored
Name = Annotated[
    str | None, typer.Option("--name", help="This replica's name. By default, the host's.")
]
TokenFile = Annotated[Path | None, typer.Option(metavar="FILE", help="Read the token from there.")]


def _welcome(enrolled: "Enrolled", *, started: bool = False) -> None:
    did = "founded" if enrolled.root_key_file else "joined"
    say(f"{enrolled.name} {did} the cluster {enrolled.cluster}", "green")
    if not started:
        say(f"Start it with: replica --home {shlex.quote(enrolled.home)} serve")
    if enrolled.root_key_file:
        say()
        say(f"Move the root key offline now: {enrolled.root_key_file}", "yellow")
        say("Whoever holds it controls the cluster. Only `replica admin` commands need it.")


def init(
    home: opt.Own,
    access: Access,
    name: Name = None,
    broker: Brokers = None,
    as_json: opt.AsJson = False,
) -> None:
    """Start a new cluster, as its first admin. Without a broker, this replica stands alone."""
    from replica.daemon import homes

    show(
        homes.found_cluster(
            home,
            homes.host_name() if name is None else name,
            broker_config(home, access, broker, None),
        ),
        as_json,
        _welcome,
    )


def _invitation(token: str | None, file: Path | None) -> "Invitation":
    from crypto.invitation import Invitation, TokenError
    from replica.files.text import read_text

    if (token is None) == (file is None):
        raise typer.BadParameter("give either a token or --token-file")
    try:
        if file or token == "-":
            return Invitation.from_token(read_text(file) if file else sys.stdin.read())
        invitation = Invitation.from_token(token or "")
    except TokenError as error:
        raise invalid(str(error)) from None
    tell("Other users of this machine can see a token in a command. --token-file or - hides it.")
    return invitation


def join(
    home: opt.Own,
    access: Access,
    token: Annotated[
        str | None, typer.Argument(help="From `replica invite`, or - to read it from stdin.")
    ] = None,
    token_file: TokenFile = None,
    name: Name = None,
    broker: Brokers = None,
    timeout: opt.Timeout = 20.0,
    start: Annotated[
        bool,
        typer.Option("--start", help="Start the daemon too. A lone replica brings its facts."),
    ] = False,
    project: Annotated[
        bool,
        typer.Option("--project", help="Join for this checkout's project, in a home of its own."),
    ] = False,
    yes: opt.Yes = False,
    as_json: opt.AsJson = False,
) -> None:
    """Join a cluster by invitation. The inviting replica must be running."""
    import asyncio

    from replica.daemon import background, homes, logs
    from replica.daemon.lone_join.command import join_and_start

    invitation = _invitation(token, token_file)
    logs.configure("critical")  # whatever goes wrong is in the error itself
    # A team's invitation must never take a person's whole memory along.
    if project or (invitation.project and (start or background.is_made(home))):
        namespace = _project_to_join(invitation)
        settings = broker_config(home.owner.place_for(namespace), access, broker, invitation)
        assert settings is not None
        joined = _join_team(home.owner, namespace, (invitation, name, settings, timeout), yes)
        show(joined, as_json, partial(_welcome, started=True))
        return
    settings = broker_config(home, access, broker, invitation)
    assert settings is not None
    agreed = _agreed_to_bring(home, yes) if start else []
    with working("Joining"):
        terms = home, invitation, name, settings, timeout
        if start:
            enrolled = join_and_start(*terms, tell)
            with Client(home.path, socket=home.socket) as client:
                client.sharing(agreed, agree=True)
        else:
            enrolled = asyncio.run(homes.join_cluster(*terms))
    show(enrolled, as_json, partial(_welcome, started=start))


def _project_to_join(invitation: "Invitation") -> str:
    if invitation.project is None:
        return project_here()
    if (here := projects.find(Path.cwd())) and here.namespace != invitation.project:
        raise refused(
            f"the invitation is for {invitation.project}, and this checkout is {here.namespace}. "
            "If they are one project, first run "
            f"`git config replica.namespace {shlex.quote(invitation.project)}`"
        )
    return invitation.project


def _join_team(
    own: Home,
    project: str,
    terms: tuple["Invitation", str | None, "BrokerConfig", float],
    yes: bool,
) -> "Enrolled":
    from replica.daemon import background
    from replica.daemon.lone_join import teams

    brings_facts = True
    if background.is_made(holder := own.holding(project)) and sys.stdin.isatty() and not yes:
        is_lone = not background.ensure(holder, tell).brokers
        with Client(holder.path, socket=holder.socket) as client:
            has_facts = bool(client.view(project, limit=1).explanations)
        question = f"Give the team the facts that you have on {project}?"
        if has_facts and holder == own:
            brings_facts = agrees(question)
        elif has_facts and is_lone:
            confirm(question)
    with working("Joining"):
        enrolled = teams.join(own, project, terms, tell, brings_facts=brings_facts)
    remind_of_setup(own.holding(project))
    return enrolled


def _agreed_to_bring(home: Home, yes: bool) -> list[str]:
    from replica.daemon import background

    may_ask = sys.stdin.isatty() or project_records.load(home).by_project
    if home.move.exists() or not (background.is_made(home) and may_ask):
        return []
    if background.ensure(home, tell).broker.url:
        return []  # it is in a cluster, and the join will say so
    with Client(home.path, socket=home.socket) as client:
        return ask_before_sharing(home, client, yes=yes, always=True)


def _report_restored(restored: "Restored") -> None:
    if restored.reclaimed is None:
        say(f"Restored the backup into {restored.home}.", "green")
    else:
        say(f"Claimed {count(restored.reclaimed, 'claim')} anew, in a new cluster.", "green")
        say(f"Move the root key offline now: {restored.root_key_file}", "yellow")
    if restored.moved_aside:
        say(
            f"The database that was there is in {restored.moved_aside}; delete it once all is well."
        )
    say(f"Start it with: replica --home {shlex.quote(restored.home)} serve")
    warn(restored.warnings)
    for rank, key in restored.lost_keys.items():
        root = " --root-key FILE" if rank == "admin" else ""
        say(f"Then revoke the lost {rank} key: replica {rank} revoke {key[:12]}{root}")


def restore(
    home: opt.Located,
    file: opt.File,
    access: Access,
    name: Annotated[
        str | None, typer.Option(help="This replica's name, if it needs new keys.")
    ] = None,
    token: Annotated[
        str | None,
        typer.Option(help="Get new keys by this invitation, or - to read it from stdin."),
    ] = None,
    token_file: TokenFile = None,
    root_key: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Get new keys, and be an admin, by the root key."),
    ] = None,
    new_cluster: Annotated[
        bool, typer.Option("--new-cluster", help="Claim its facts anew, without their history.")
    ] = False,
    broker: Brokers = None,
    timeout: opt.Timeout = 20.0,
    as_json: opt.AsJson = False,
) -> None:
    """Put a backup into a home whose daemon is stopped, or onto a new disk."""
    import asyncio

    from replica.daemon import config, logs, restoring
    from replica.membership.keyring import read_key

    if sum(map(bool, (token or token_file, root_key, new_cluster))) != bool(name):
        raise typer.BadParameter("--name goes with one of --token, --root-key and --new-cluster")
    new = None
    if name:
        invitation = _invitation(token, token_file) if token or token_file else None
        settings = config.load(home.config).broker if home.config.exists() else None
        if invitation or broker or access:
            settings = broker_config(home, access, broker, invitation)
        root = read_key(root_key, "root") if root_key else None
        new = restoring.NewKeys(name, settings, invitation, root, timeout)
    logs.configure("critical")
    with working("Restoring"):
        restored = asyncio.run(restoring.restore(home, file, new))
    show(restored, as_json, _report_restored)
