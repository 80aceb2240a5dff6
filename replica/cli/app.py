"""Assembles the commands, and the options that come before any of them.

A command is named after its function. A module stands for a command with subcommands: its
docstring is the help, and `COMMANDS` lists them. With `BY_DEFAULT`, it runs without one too.
"""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

import typer

from replica.cli.agents import brief, mcp, project, setup, share, start
from replica.cli.connecting import Place
from replica.cli.memory import (
    branch,
    check,
    claim,
    contract,
    decide,
    forget,
    get,
    history,
    import_,
    link,
    review,
    search,
)
from replica.cli.operator import (
    admin,
    audit,
    backup,
    broker,
    cluster,
    compact,
    drill,
    init,
    invite,
    key,
    member,
    quarantine,
    root,
    serve,
    status,
    token,
)
from replica.cli.option_groups import spread
from replica.home import Home
from replica.version import VERSION

_PANELS: dict[str, list[Callable[..., None] | ModuleType]] = {
    "Agents": [
        setup.setup,
        project.doctor,
        project.project,
        share.share,
        share.leave,
        brief.brief,
        brief.pin,
        brief.hook,
        mcp.mcp,
    ],
    "Set up": [init.init, invite, init.join, start.start, start.stop, serve.serve, broker],
    "Write": [
        claim.claim,
        claim.correct,
        forget.keep,
        forget.forget,
        claim.retract,
        claim.evidence,
        decide.decide,
        link.link,
        review.judge,
        branch,
    ],
    "Read": [
        get.get,
        get.view,
        get.conflicts,
        review.review,
        review.suspects,
        link.stale,
        check.check,
        check.cites,
        history.history,
        search.search,
        search.ask,
        search.nearby,
        search.similar,
        search.recent,
        decide.decisions,
        history.watch,
    ],
    "Operate": [
        status.status,
        status.dismiss,
        status.ready,
        status.metrics,
        status.sync,
        quarantine,
        serve.ui,
    ],
    "Trust": [member, token, key, admin, root, audit.audit],
    "Data": [
        import_.import_,
        backup.export,
        backup.backup,
        init.restore,
        contract,
        forget.secrets,
        compact.compact,
        compact.erase,
        compact.erasures,
        backup.verify,
    ],
    "Try": [drill.demo, drill.drill, cluster],
}
_TAKE_ANY_VALUE = {claim.claim, claim.correct, claim.retract, forget.forget, search.search}
"""A value such as -5 may stand as their argument. Each calls `not_options`."""


def build() -> Any:
    """The root command. Its class is private to typer."""
    app = typer.Typer(
        name="replica",
        help="Shared memory for AI agents on many hosts that never hides a disagreement.",
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for panel, commands in _PANELS.items():
        for command in commands:
            _add(app, command, panel)
    top = typer.main.get_command(app)
    _unlabel_flags(top)
    return top


def _add(app: typer.Typer, command: Callable[..., None] | ModuleType, panel: str | None) -> None:
    name = command.__name__.rpartition(".")[2].rstrip("_")
    if isinstance(command, ModuleType):
        default = getattr(command, "BY_DEFAULT", None)
        group = typer.Typer(no_args_is_help=not default, help=command.__doc__)
        if default:
            group.callback(invoke_without_command=True)(spread(default))
        for below in command.COMMANDS:
            _add(group, below, None)
        app.add_typer(group, name=name, rich_help_panel=panel)
    else:
        settings = {"ignore_unknown_options": command in _TAKE_ANY_VALUE}
        app.command(name, rich_help_panel=panel, context_settings=settings)(spread(command))


def _unlabel_flags(command: Any) -> None:
    """Typer's help would show `--json <bool>`, as if a flag took a value."""
    for parameter in command.get_params(typer.Context(command, help_option_names=["-h", "--help"])):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for below in getattr(command, "commands", {}).values():
        _unlabel_flags(below)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"statefuse-replica {VERSION}")
        raise typer.Exit


def _options(
    context: typer.Context,
    home: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The replica's directory. Else REPLICA_HOME, else the platform's."
        ),
    ] = None,
    socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Its socket. Else REPLICA_SOCKET, else in the home."),
    ] = None,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    context.obj = Place(Home.locate(home, socket), is_named=bool(home or socket))
