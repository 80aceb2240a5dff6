"""`mcp`."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from replica.agents import project_records
from replica.checkouts import projects
from replica.cli import options as opt
from replica.cli.connecting import connect
from replica.cli.output import tell
from replica.errors import ReplicaError, missing_extra
from replica.home import Home
from replica.namespaces import GENERAL, PERSONAL


def mcp(
    home: opt.Own,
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
    by_project: Annotated[
        bool,
        typer.Option("--by-project", help="For calls that name no namespace, use the project's."),
    ] = False,
    refuse_secrets: Annotated[
        bool,
        typer.Option("--refuse-secrets", help="Store no credential, unless the policy allows."),
    ] = False,
    branches: opt.FollowsGit = False,
    start: opt.Start = False,
) -> None:
    """Serve memory to a model over MCP, on standard input and output."""
    import asyncio

    from replica.client.asynchronous import AsyncClient
    from replica.daemon import background

    try:
        from replica.mcp import teams
        from replica.mcp.server import serve
        from replica.mcp.tools import Toolbox
    except ImportError as error:
        raise ReplicaError("missing_extra", missing_extra("mcp", "`replica mcp`")) from error
    given = {"--namespace": namespace, "--agent": agent, "--default-namespace": default_namespace}
    only, agent, usual = (None if v is None else opt.key_option(v, k) for k, v in given.items())

    def at_work(toolbox: Toolbox, folders: Sequence[Path]) -> Toolbox:
        toolbox = replace(toolbox, folder=next(filter(projects.find, folders), None))
        found = projects.find(toolbox.folder) if toolbox.folder else None
        toolbox = replace(toolbox, git_branch=found.side_branch if found and branches else None)
        if only or not by_project:
            return toolbox
        with suppress(OSError):
            project_records.note(home, by_project=True)
        own, former = (found.namespace, found.former) if found else (usual or GENERAL, ())
        return replace(toolbox, default_namespace=own, beside=(*former, GENERAL, PERSONAL))

    async def run() -> None:
        async with connect(AsyncClient, home) as to, AsyncExitStack() as stack:
            clients = dict[Home, AsyncClient]()

            async def client_of(team: Home) -> AsyncClient:
                if start:
                    await asyncio.to_thread(background.keep, team, tell, team not in clients)
                if team not in clients:
                    clients[team] = await stack.enter_async_context(connect(AsyncClient, team))
                return clients[team]

            keep = partial(background.keep, home, tell) if start else None
            toolbox = Toolbox(to, only, agent, read_only, usual, refuse_secrets)
            await serve(toolbox, keep, at_work, partial(teams.call, home, client_of))

    asyncio.run(run())
