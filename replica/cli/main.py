"""Assembles the commands, and turns errors into messages and exit codes."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from replica.cli.output import complain
from replica.errors import ReplicaError
from replica.home import Home
from replica.version import VERSION

_GROUPS = (
    *("hosting", "writing", "reading", "frontends"),
    *("operating", "trusting", "transfer", "upkeep", "labs"),
)


def build(groups: Sequence[str] = _GROUPS) -> typer.Typer:
    app = typer.Typer(
        name="replica",
        help="Shared memory for AI agents on many hosts that never hides a disagreement.",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for group in groups:
        app.add_typer(import_module(f"replica.cli.{group}").app)
    return app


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


def main() -> None:
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        build()(prog_name="replica")
    except ReplicaError as error:
        complain(error.message)
        sys.exit(1)
    except OSError as error:
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        complain(f"{where}{error.strerror or error}")
        sys.exit(1)
