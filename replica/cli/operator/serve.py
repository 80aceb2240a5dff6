"""`serve`, and `ui`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from replica.cli import options as opt
from replica.cli.output import say
from replica.errors import ReplicaError, invalid

if TYPE_CHECKING:
    from replica.daemon.remote.listener import Tools

_TCP, _FIRST = "Serving on TCP", "If the home is empty"


def _option(name: str, about: str, metavar: str | None = None, panel: str | None = None) -> Any:
    variable = "REPLICA_" + name.upper().replace("-", "_")
    return typer.Option(
        f"--{name}", envvar=variable, help=about, metavar=metavar, rich_help_panel=panel
    )


def _load_tools() -> "Tools":
    from replica.mcp.http import HttpTools

    return HttpTools()


def serve(
    home: opt.Own,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], _option("log-level", "The least to log.")
    ] = "info",
    log_json: Annotated[bool, _option("log-json", "Log one JSON object a line.")] = False,
    log_file: Annotated[
        Path | None, _option("log-file", "Log there, and keep the last 4 MiB.", "FILE")
    ] = None,
    listen: Annotated[
        str | None, _option("listen", "Serve agents that have a token.", "HOST:PORT", _TCP)
    ] = None,
    tls_cert: Annotated[
        Path | None, _option("tls-cert", "Its chain, as PEM.", "FILE", _TCP)
    ] = None,
    tls_key: Annotated[Path | None, _option("tls-key", "Its key, as PEM.", "FILE", _TCP)] = None,
    insecure: Annotated[
        bool, _option("insecure", "Do without TLS beyond loopback.", None, _TCP)
    ] = False,
    tokens_file: Annotated[
        Path | None, _option("tokens-file", "Accept these tokens too.", "FILE", _TCP)
    ] = None,
    allow_origin: Annotated[
        list[str] | None, _option("allow-origin", "Accept this Origin header.", "URL", _TCP)
    ] = None,
    init: Annotated[bool, _option("init", "Found a cluster.", None, _FIRST)] = False,
    join_file: Annotated[
        Path | None, _option("join-file", "Join by the invitation in it.", "FILE", _FIRST)
    ] = None,
    name: Annotated[str | None, _option("name", "By default, the host's.", "NAME", _FIRST)] = None,
) -> None:
    """Run the daemon in the foreground, until SIGTERM or Ctrl-C."""
    import asyncio
    import logging

    from replica.daemon import logs
    from replica.daemon import serve as daemon
    from replica.daemon.enrolling import Enrolling
    from replica.daemon.remote.listener import Listening

    def use_json_logs() -> None:
        nonlocal log_json
        logs.configure(log_level, as_json=(log_json := True), file=log_file)

    log_json = log_json or os.environ.get("REPLICA_LOG_FORMAT") == "json"
    logs.configure(log_level, as_json=log_json, file=log_file)
    try:
        if init and join_file:
            raise invalid("give --init or --join-file, not both")
        if not listen and (tls_cert or tls_key or tokens_file):
            raise invalid("a certificate and tokens are for TCP; add --listen HOST:PORT")
        enrolling = Enrolling(join_file, name) if init or join_file else None
        terms = tls_cert, tls_key, insecure, tuple(allow_origin or ()), tokens_file, _load_tools
        tcp = Listening(listen, *terms) if listen else None
        asyncio.run(daemon.serve(home, use_json_logs, enrolling, tcp))
    except (ReplicaError, OSError) as error:
        if not log_json:
            raise
        logging.getLogger("replica").critical("%s", error)
        raise typer.Exit(1) from None


def ui(
    home: opt.Located,
    port: Annotated[int, typer.Option(min=0, max=65535, help="By default, the last one.")] = 0,
    new_address: Annotated[
        bool, typer.Option("--new-address", help="End the old address, and its bookmarks.")
    ] = False,
) -> None:
    """Serve a live dashboard on loopback, and print its secret address."""
    import asyncio

    from replica.daemon.serve import stop_requested
    from replica.dashboard.server import dashboard

    async def run() -> None:
        stop = stop_requested()
        async with dashboard(home, port, anew=new_address) as url:
            say(url)
            say("Whoever has this address can read and correct memory. Ctrl-C stops.", err=True)
            await stop.wait()

    asyncio.run(run())
