"""`mcp`."""

from functools import partial
from typing import Annotated

import typer

from replica.cli import options as opt
from replica.cli.connecting import connect
from replica.cli.output import tell
from replica.errors import ReplicaError, missing_extra


def mcp(
    home: opt.Located,
    namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="Read and write only this namespace.")
    ] = None,
    default_namespace: Annotated[
        str | None, typer.Option(metavar="NS", help="For calls that name none.")
    ] = None,
    agent: Annotated[
        str | None, typer.Option(metavar="NAME", help="Stamp every claim with this agent.")
    ] = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="Offer no tool that writes.")
    ] = False,
    start: opt.Start = False,
) -> None:
    """Serve memory to a model over MCP, on standard input and output."""
    import asyncio

    from replica.client.asynchronous import AsyncClient
    from replica.daemon import background

    try:
        from replica.mcp.server import serve
        from replica.mcp.tools import Toolbox
    except ImportError as error:
        raise ReplicaError("missing_extra", missing_extra("mcp", "`replica mcp`")) from error
    given = {"--namespace": namespace, "--agent": agent, "--default-namespace": default_namespace}
    only, agent, usual = (None if v is None else opt.key_option(v, k) for k, v in given.items())

    async def run() -> None:
        async with connect(AsyncClient, home) as to:
            keep = partial(background.keep, home, tell) if start else None
            await serve(Toolbox(to, only, agent, read_only, usual), keep)

    asyncio.run(run())
