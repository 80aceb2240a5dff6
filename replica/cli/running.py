"""Runs a command, and turns errors into messages and exit codes."""

import os
import sys
import warnings

from replica.cli.connecting import Place, connect, in_branch
from replica.cli.output import complain, warn
from replica.cli.showing import show_fact
from replica.client.blocking import Client
from replica.errors import ReplicaError
from replica.home import Home


def _plain_get(where: dict[str, str], arguments: list[str]) -> int | None:
    """Runs the usual form of `get`, which scripts call in loops, and returns its exit code.

    Loading typer and building the commands would take longer than all the rest of it.
    """
    match [word for word in arguments if word != "--json"]:
        case ["get", *key] if arguments[0] == "get" and len(key) == 3:
            if not any(part.startswith("-") for part in key):
                home = Home.locate(where.get("--home"), where.get("--socket"))
                home = Place(home, is_named=bool(where)).home_for(key[0])
                with connect(Client, home) as client:
                    return show_fact(in_branch(client, home).get(*key), "--json" in arguments)
    return None


def run(where: dict[str, str], arguments: list[str], late: set[str]) -> None:
    """`late` are options that should have come before the command."""
    warnings.showwarning = lambda message, *_: warn([str(message)])
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        if late:
            complain(f"{min(late)} goes before the command: replica {min(late)} PATH COMMAND")
            sys.exit(2)
        if (code := _plain_get(where, arguments)) is not None:
            sys.exit(code)
        from replica.cli.app import build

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
