"""`setup`."""

import os
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replica.agents.dialects import HostName
from replica.agents.hosts import Host, locate
from replica.checkouts import projects
from replica.cli import options as opt
from replica.cli.output import agrees, print_json, say, tell, warn
from replica.client.blocking import Client
from replica.errors import ReplicaError, missing_extra, refused
from replica.home import Home
from replica.namespaces import GENERAL
from replica.printable import name_some

if TYPE_CHECKING:
    from replica.agents.commands import Commands, Terms
    from replica.agents.registering import Change

_MODEL = "Xenova/all-MiniLM-L6-v2"
_SEMANTIC = ("huggingface_hub", "numpy", "onnxruntime", "tokenizers")


def setup(
    home: opt.Own,
    host: Annotated[HostName, typer.Argument(show_default=False)],
    by_project: Annotated[
        bool, typer.Option("--by-project", help="Give every repository a namespace of its own.")
    ] = False,
    project: Annotated[
        bool, typer.Option("--project", help="For this folder only, with a namespace of its name.")
    ] = False,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="For tool calls that name none.")
    ] = None,
    capture: Annotated[
        bool | None,
        typer.Option("--capture/--no-capture", help="Whether hooks ask the agent to store things."),
    ] = None,
    branches: Annotated[
        bool | None,
        typer.Option("--branches/--no-branches", help="Whether reads follow the git branch."),
    ] = None,
    follow_links: Annotated[
        bool, typer.Option("--follow-links", help="Edit a project's file that lies outside it.")
    ] = False,
    only_print: Annotated[
        bool, typer.Option("--print", help="Show what would change, and change nothing.")
    ] = False,
    remove: Annotated[bool, typer.Option("--remove", help="Undo it. Memory is kept.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Give a coding agent memory: register the MCP server and the hooks.

    Run again, it keeps the namespace, and what you have added to those entries.
    """
    from replica.agents import commands, project_records, registering

    if by_project and namespace:
        raise typer.BadParameter("give --by-project or --namespace, not both")
    folder = Path.cwd() if project else None
    found, wanted = locate(host, folder), None
    if folder and not follow_links:
        _check_is_inside(folder, found.servers_file, found.hooks_file)
    terms = _terms(found, (folder and folder.name) or GENERAL)
    if namespace is not None or by_project:
        terms = terms._replace(
            namespace=None if namespace is None else opt.key_option(namespace, "--namespace")
        )
    if capture is not None:
        terms = terms._replace(capture=capture)
    if branches is not None:
        terms = terms._replace(branches=branches)
    if not remove:
        _check_scope(home, terms.namespace or GENERAL)
        wanted = commands.commands(home, host, terms, _secret_variables(home))
    changes = registering.plan(found, wanted)
    named = {folder.name: _identity(folder)} if folder and terms.namespace == folder.name else {}
    if folder and named and not (remove or namespace):
        warn(_misleading(folder, project_records.load(home).folders))
    if not only_print:
        if not remove:
            _prepare(home)
            project_records.note(
                home,
                by_project=terms.namespace is None,
                namespace=None if folder else terms.namespace,
                branches=branches,
                folders=named,
            )
        for change in changes:
            registering.apply(change)
    if as_json:
        said = {"namespace": terms.namespace, "changed": [str(change.path) for change in changes]}
        runs = (
            {"server": wanted.server, "hook": wanted.hooks["start"], "hooks": wanted.hooks}
            if wanted
            else {}
        )
        print_json({**said, **runs})
    elif only_print:
        _print_changes(changes, wanted)
    else:
        for change in changes:
            say(f"{'Removed' if change.after is None else 'Wrote'} {change.path}")
        if remove:
            say(f"{found.title} has no replica tools now. The memory stays in {home.path}.")
            return
        where = f"in the namespace {terms.namespace}" if terms.namespace else "for each project"
        say(f"{found.title} has memory from its next start, {where}.", "green")
        if found.advice:
            say(found.advice)
        if project:
            say("These files name this machine's paths.")
        _offer_import(home, terms.namespace)


def _offer_import(own: Home, namespace: str | None) -> None:
    from replica.checkouts.checkout import Checkout
    from replica.cli.memory.import_ import import_markdown
    from replica.client.note_files import instruction_files
    from replica.daemon import background

    if not ((checkout := Checkout.at(Path())) and (found := instruction_files(checkout))):
        return
    root, namespace = checkout.project.root, namespace or checkout.project.namespace
    say(f"This checkout instructs agents in {name_some(found, 5)}.")
    if sys.stdin.isatty() and agrees(f"Import that into {namespace}?"):
        background.ensure(home := own.holding(namespace), tell)
        with Client(home.path, socket=home.socket) as client:
            import_markdown(home, client, root, namespace)
    else:
        command = "replica", "import", os.path.relpath(root), "--namespace", namespace
        say(f"To import that: {shlex.join(command)}")


def _terms(host: Host, usual: str) -> "Terms":
    from replica.agents import commands, registering

    old = registering.registered(host)
    if old.server is None:
        return commands.Terms(opt.key_option(usual, "--namespace"))
    return commands.terms_of(
        host.name, old.server, [c for some in old.hooks.values() for c in some]
    )


def _check_is_inside(folder: Path, *files: Path) -> None:
    """A checkout's links are somebody else's word."""
    for file in files:
        if not (target := file.resolve()).is_relative_to(folder.resolve()):
            raise refused(
                f"{file} leads out of this folder, to {target}. Nothing was changed; "
                "pass --follow-links to edit that"
            )


def _identity(folder: Path) -> str:
    found = projects.find(folder)
    return found.namespace if found else str(folder)


def _misleading(folder: Path, taken: dict[str, str]) -> list[str]:
    found, name = projects.find(folder), folder.name
    if taken.get(name, own := _identity(folder)) != own:
        why = f"is also that of another project, {taken[name]}, so the two will share facts"
    elif found and (found.is_worktree or found.root != folder.resolve()):
        why = "is that of a worktree or a subfolder, so the rest of the repository won't share it"
    else:
        return []
    return [f"the namespace {name} {why}. Use --by-project, or choose one with --namespace"]


def _secret_variables(home: Home) -> list[str]:
    from replica.daemon import config

    found = config.load(home.config) if home.config.exists() else config.Config()
    names = found.broker and found.broker.password_env, found.llm and found.llm.api_key_env
    return [name for name in names if isinstance(name, str)]


def _check_scope(home: Home, namespace: str) -> None:
    from crypto.patterns import fits
    from replica.membership.keyring import Keyring, key_path

    if key_path(home.path, "member").exists():
        scope = Keyring.load(home.path).identity().reads
        if scope is not None and not fits(scope, namespace):
            raise refused(
                f"this replica holds only {', '.join(scope)}, and not {namespace}; "
                "name one of those with --namespace"
            )


def _print_changes(changes: list["Change"], wanted: "Commands | None") -> None:
    """No line of the files themselves, which may hold other servers' secrets."""
    for path, before, after in changes:
        say(f"Would {'make' if before is None else 'remove' if after is None else 'edit'} {path}")
    if not changes:
        say("Nothing would change.")
    if wanted:
        say(f"The MCP server `replica` runs: {shlex.join(wanted.server)}")
        for event, command in wanted.hooks.items():
            say(f"The {event} hook runs: {command}")


def _prepare(home: Home) -> None:
    from replica.daemon import background, config

    if not find_spec("mcp"):
        raise ReplicaError("missing_extra", missing_extra("mcp", "`replica setup`"))
    with background.one_at_a_time(home):
        background.make_if_missing(home, tell)
        if all(map(find_spec, _SEMANTIC)) and not config.has_section(home.config, "search"):
            config.set_sections(home.config, search=config.SearchConfig(_MODEL))
            tell(f"Search by meaning is on. The daemon downloads the model {_MODEL} once (23 MB).")
            if background.is_in_background(home):
                background.stop(home)
                background.start(home, tell)
            elif background.answer(home):
                tell("Restart the running daemon, so that it uses the model.")
        elif not all(map(find_spec, _SEMANTIC)):
            tell("Search is by words alone: the `semantic` extra is missing, or can't run here.")
