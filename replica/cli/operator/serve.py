"""`serve`, and the other servers: `broker`, `mcp` and `ui`."""

from typing import Annotated, Literal

import typer

from replica.cli import options as opt
from replica.cli.output import say
from replica.errors import ReplicaError, missing_extra
from replica.memory.values import key_part

LogLevel = Annotated[Literal["debug", "info", "warning", "error"], typer.Option()]


def serve(
    home: opt.Located,
    log_level: LogLevel = "info",
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Log one JSON object a line.")
    ] = False,
) -> None:
    """Run the daemon in the foreground, until SIGTERM or Ctrl-C."""
    import asyncio

    from replica.daemon import serve as daemon

    asyncio.run(daemon.serve(home, log_level, json_logs=log_json))


def broker(
    port: Annotated[int, typer.Option(min=1, max=65535)] = 1883,
    host: Annotated[str, typer.Option(help="Anyone who can reach it can use it.")] = "127.0.0.1",
) -> None:
    """Run the embedded MQTT broker, for a first try or a test cluster."""
    import asyncio
    import logging

    from replica.daemon import logs
    from replica.daemon.serve import stop_requested
    from sync.broker import embedded_broker

    async def run() -> None:
        stop = stop_requested()
        async with embedded_broker(host, port):
            say(f"The broker is listening on mqtt://{host}:{port}")
            await stop.wait()

    logs.configure("info")
    logging.getLogger("amqtt").setLevel(logging.CRITICAL)  # it logs a traceback for any mishap
    try:
        asyncio.run(run())
    except OSError as error:
        raise ReplicaError("broker", f"can't listen on {host}:{port}: {error}") from None


def mcp(
    home: opt.Located,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="Read and write only this namespace.")
    ] = None,
    agent: Annotated[
        str | None, typer.Option(metavar="NAME", help="Stamp every claim with this agent.")
    ] = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Offer no tool that writes.")
    ] = False,
) -> None:
    """Serve memory to a model over MCP, on standard input and output."""
    import asyncio

    try:
        from replica.mcp.server import serve
    except ImportError as error:
        raise ReplicaError("missing_extra", missing_extra("mcp", "`replica mcp`")) from error
    try:
        namespace = None if namespace is None else key_part(namespace, "--namespace")
        agent = None if agent is None else key_part(agent, "--agent")
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
    asyncio.run(serve(home, namespace, agent, read_only=read_only))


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
