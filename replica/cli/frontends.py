"""Commands that put something in front of the daemon: tools for a model, or a page."""

from typing import Annotated

import typer

from replica.cli import options as opt
from replica.cli.output import say
from replica.errors import ReplicaError, missing_extra
from replica.memory.values import key_part

app = typer.Typer()
_PANEL = "Connect"


@app.command(rich_help_panel=_PANEL)
def mcp(
    context: typer.Context,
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
    asyncio.run(serve(opt.home_of(context), namespace, agent, read_only=read_only))


@app.command(rich_help_panel=_PANEL)
def ui(
    context: typer.Context,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 0,
) -> None:
    """Serve a live dashboard on loopback, and print its secret address."""
    import asyncio

    from replica.daemon.serve import stop_requested
    from replica.dashboard.server import dashboard

    async def run() -> None:
        stop = stop_requested()
        async with dashboard(opt.home_of(context), port) as url:
            say(url)
            say("Whoever has this address can read and correct memory. Ctrl-C stops.", err=True)
            await stop.wait()

    asyncio.run(run())
