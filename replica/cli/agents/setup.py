"""`setup`."""

import shlex
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replica.agents.hosts import HostName, locate
from replica.cli import options as opt
from replica.cli.output import print_json, say, tell
from replica.errors import ReplicaError, missing_extra, refused
from replica.home import Home

if TYPE_CHECKING:
    from replica.agents.registering import Change, Commands

_MODEL = "Xenova/all-MiniLM-L6-v2"
_SEMANTIC = ("huggingface_hub", "numpy", "onnxruntime", "tokenizers")


def setup(
    home: opt.Located,
    host: Annotated[HostName, typer.Argument(show_default=False)],
    project: Annotated[
        bool, typer.Option("--project", help="For this folder only, with a namespace of its name.")
    ] = False,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="For tool calls that name none.")
    ] = None,
    only_print: Annotated[
        bool, typer.Option("--print", help="Show what would change, and change nothing.")
    ] = False,
    remove: Annotated[bool, typer.Option("--remove", help="Undo it. Memory is kept.")] = False,
    as_json: opt.AsJson = False,
) -> None:
    """Give a coding agent memory: register the MCP server, and a hook that briefs it."""
    from replica.agents import registering

    if namespace is None:
        namespace = (Path.cwd().name if project else "") or "memory"
    namespace = opt.key_option(namespace, "--namespace")
    if not remove:
        _check_scope(home, namespace)
    found = locate(host, Path.cwd() if project else None)
    wanted = None if remove else registering.commands(home, host, namespace)
    changes = registering.plan(found, wanted)
    if not only_print:
        if not remove:
            _prepare(home)
        for change in changes:
            registering.apply(change)
    if as_json:
        changed = [str(change.path) for change in changes]
        print_json(
            {"namespace": namespace, "changed": changed, **(wanted._asdict() if wanted else {})}
        )
    elif only_print:
        _print_changes(changes, wanted)
    else:
        for change in changes:
            say(f"{'Removed' if change.after is None else 'Wrote'} {change.path}")
        if remove:
            say(f"{found.title} has no replica tools now. The memory stays in {home.path}.")
            return
        say(f"{found.title} has memory from its next start, in the namespace {namespace}.", "green")
        if found.advice:
            say(found.advice)
        if project:
            say("These files name this machine's paths.")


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
        say(f"The hook at the start of a conversation runs: {wanted.hook}")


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
