"""Assembles the commands, and the options that come before any of them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from replica.cli import (
    frontends,
    hosting,
    labs,
    operating,
    reading,
    transfer,
    trusting,
    upkeep,
    writing,
)
from replica.home import Home
from replica.version import VERSION


def build() -> Any:
    """The root command. Its class is private to typer."""
    app = typer.Typer(
        name="replica",
        help="Shared memory for AI agents on many hosts that never hides a disagreement.",
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for group in hosting, writing, reading, frontends, operating, trusting, transfer, upkeep, labs:
        app.add_typer(group.app)
    root = typer.main.get_command(app)
    _unlabel_flags(root)
    return root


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
    context.obj = Home.locate(home, socket)
