"""`project`, `doctor`, and the question that comes before a home is shared."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from replica.agents import project_records
from replica.agents.dialects import HostName
from replica.checkouts import projects
from replica.cli import options as opt
from replica.cli.connecting import connect
from replica.cli.output import confirm, print_json, say, tell
from replica.client.blocking import Client
from replica.client.methods import every
from replica.errors import refused
from replica.home import Home
from replica.limits import MAX_PAGE
from replica.namespaces import GENERAL, PERSONAL
from replica.printable import name_some

_NAMED = 40


def project(
    home: opt.Located,
    share: Annotated[
        bool,
        typer.Option(
            "--share", help="Let agents store this project's facts, though others get them."
        ),
    ] = False,
    share_personal: Annotated[
        bool, typer.Option("--share-personal", help="The same for your preferences.")
    ] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Print this checkout's namespace, home and branch."""
    found = projects.find(Path.cwd())
    namespace = project_here() if found or share else GENERAL
    for name, holder, is_given in (
        (namespace, home, share),
        (PERSONAL, home.owner, share_personal),
    ):
        if is_given:
            with connect(Client, holder) as client:
                client.sharing([name], agree=True)
            tell(f"Every full member of {holder.path} gets what agents store in {name}.")
    said = {"namespace": namespace, "home": str(home.path), "branch": found and found.branch}
    if as_json:
        print_json({**said, "root": found and str(found.root)})
    else:
        for name, value in said.items():
            say(f"{name:<10} {value or 'none'}")


def doctor(
    home: opt.Own,
    host: Annotated[HostName | None, typer.Argument(show_default=False)] = None,
    as_json: opt.AsJson = False,
) -> None:
    """Say why an agent has no memory. It tries each hook and the MCP server, and exits with 1."""
    from replica.agents.doctor import examine

    checks = []
    for check in examine(home, host, Path.cwd()):
        checks.append(check)
        if not as_json:
            said = ": ".join(filter(None, (check.what, check.detail)))
            say(f"{'ok' if check.ok else 'FAILED':<7}{said}", "green" if check.ok else "red")
            if check.fix:
                say(f"{'':<7}Run: {check.fix}")
    if as_json:
        print_json({"checks": [check._asdict() for check in checks]})
    if not all(check.ok for check in checks):
        raise typer.Exit(1)


def project_here() -> str:
    if (found := projects.find(Path.cwd())) is None:
        raise refused("this folder is in no git repository, and so is no project")
    return found.namespace


def ask_before_sharing(home: Home, client: Client, *, yes: bool, always: bool = False) -> list[str]:
    """Lists what another host is about to get, and returns what the user has now agreed to.

    A script is stopped only in a home that agents fill by themselves, which no older one can have.
    """
    if home.project:
        return []
    fills_itself = project_records.load(home).by_project
    if not (always or fills_itself):
        return []
    held = [*every(client.namespaces)]
    pages = (held[at : at + MAX_PAGE] for at in range(0, len(held), MAX_PAGE))
    unagreed = [name for page in pages for name in client.sharing(page).unagreed]
    if held:
        tell(f"The other hosts get all the facts of: {name_some(held, _NAMED)}.")
        tell("To share one project and nothing else, add --project in its checkout.")
    is_first = bool(held) and always and client.status().broker.url is None
    if (unagreed or (is_first and sys.stdin.isatty())) and not yes:
        if not (fills_itself or sys.stdin.isatty()):
            return []
        confirm("Share them, and what agents store there from now on?")
    return unagreed
