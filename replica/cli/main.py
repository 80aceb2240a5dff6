"""Assembles the commands, and turns errors into messages and exit codes."""

import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from replica.cli.options import before_dashes
from replica.cli.output import complain
from replica.cli.reading import show_fact
from replica.client.blocking import Client
from replica.errors import ReplicaError
from replica.home import Home
from replica.version import VERSION

_WHERE = {"--home", "--socket"}
_GROUPS = (
    *("hosting", "writing", "reading", "frontends"),
    *("operating", "trusting", "transfer", "upkeep", "labs"),
)


def build() -> typer.Typer:
    app = typer.Typer(
        name="replica",
        help="Shared memory for AI agents on many hosts that never hides a disagreement.",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for group in _GROUPS:
        app.add_typer(import_module(f"replica.cli.{group}").app)
    return app


def _split(arguments: list[str]) -> tuple[dict[str, str], list[str]]:
    """The options that say where the replica is, and the rest."""
    where = {}
    while arguments and (name := arguments[0].partition("=")[0]) in _WHERE and arguments[1:]:
        first, *arguments = arguments
        where[name] = first.partition("=")[2] if "=" in first else arguments.pop(0)
    return where, arguments


def _plain_get(where: dict[str, str], arguments: list[str]) -> int | None:
    """Runs the usual form of `get`, which scripts call in loops, and returns its exit code.

    Building the commands makes typer import pydantic, which would double its start-up time.
    """
    match [word for word in arguments if word != "--json"]:
        case ["get", *key] if arguments[0] == "get" and len(key) == 3:
            if not any(part.startswith("-") for part in key):
                with Client(where.get("--home"), socket=where.get("--socket")) as client:
                    return show_fact(client.get(*key), "--json" in arguments)
    return None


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
        where, arguments = _split(sys.argv[1:])
        if late := {word.partition("=")[0] for word in before_dashes(arguments[1:])} & _WHERE:
            complain(f"{min(late)} goes before the command: replica {min(late)} PATH COMMAND")
            sys.exit(2)
        if (code := _plain_get(where, arguments)) is not None:
            sys.exit(code)
        build()(prog_name="replica")
    except KeyboardInterrupt:
        sys.exit(130)
    except ReplicaError as error:
        complain(error.message)
        sys.exit(1)
    except OSError as error:
        file = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        complain(f"{file}{error.strerror or error}")
        sys.exit(1)
