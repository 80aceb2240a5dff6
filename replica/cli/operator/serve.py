"""`serve`, and the other servers: `broker` and `ui`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from replica.cli import options as opt
from replica.cli.output import say
from replica.errors import ReplicaError

LogLevel = Annotated[Literal["debug", "info", "warning", "error"], typer.Option()]


def serve(
    home: opt.Located,
    log_level: LogLevel = "info",
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Log one JSON object a line.")
    ] = False,
    log_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Log there, and keep the last 4 MiB.")
    ] = None,
) -> None:
    """Run the daemon in the foreground, until SIGTERM or Ctrl-C."""
    import asyncio

    from replica.daemon import serve as daemon

    asyncio.run(daemon.serve(home, log_level, json_logs=log_json, log_file=log_file))


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535)] = 1883,
    host: Annotated[str, typer.Option(help="Anyone who can reach it can use it.")] = "127.0.0.1",
) -> None:
    """Run the embedded MQTT broker, for a first try or a test cluster."""
    import asyncio

    from replica.daemon import logs
    from replica.daemon.serve import stop_requested
    from sync.broker import embedded_broker

    async def run() -> None:
        stop = stop_requested()
        async with embedded_broker(host, port):
            say(f"The broker is listening on mqtt://{host}:{port}")
            await stop.wait()

    logs.configure("info")
    try:
        asyncio.run(run())
    except OSError as error:
        raise ReplicaError("broker", f"can't listen on {host}:{port}: {error}") from None


def ui(
    home: opt.Located,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 0,
) -> None:
    """Serve a live dashboard on loopback, and print its secret address."""
    import asyncio

    from replica.daemon.serve import stop_requested
    from replica.dashboard.server import dashboard

    async def run() -> None:
        stop = stop_requested()
        async with dashboard(home, port) as url:
            say(url)
            say("Whoever has this address can read and correct memory. Ctrl-C stops.", err=True)
            await stop.wait()

    asyncio.run(run())
