"""The tools behind the MCP SDK's low-level server, which passes arguments on untouched.

Its high-level server parses text as JSON for loosely typed parameters, so that the value "null"
would be stored as null.
"""

import asyncio
import warnings
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import msgspec
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server
from mcp.shared.exceptions import MCPError

from replica.api.fields import Failure
from replica.errors import ReplicaError
from replica.mcp import excerpts
from replica.mcp.catalog import INSTRUCTIONS
from replica.mcp.tools import Toolbox
from replica.printable import visible
from replica.version import VERSION

Calling = Callable[[Toolbox, str, dict[str, Any]], Awaitable[object]]

_ROOTS_S = 2.0


def _listing(toolbox: Toolbox) -> types.ListToolsResult:
    return types.ListToolsResult(
        tools=[
            types.Tool(
                name=name,
                description=tool.description,
                input_schema=toolbox.input_schema(tool),
                annotations=types.ToolAnnotations(
                    read_only_hint=not tool.writes,
                    destructive_hint=tool.effect == "withdraws",
                    open_world_hint=False,
                ),
            )
            for name, tool in toolbox.tools.items()
        ]
    )


def build(
    toolbox_of: Callable[[Any], Toolbox],
    for_call: Callable[[Any], Awaitable[Toolbox]] | None = None,
    call: Calling = Toolbox.call,
) -> Server[Any]:
    async def list_tools(context: Any, params: Any) -> types.ListToolsResult:
        return _listing(toolbox_of(context))

    async def call_tool(context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        try:
            toolbox = await for_call(context) if for_call else toolbox_of(context)
            result = await call(toolbox, params.name, params.arguments or {})
        except ReplicaError as error:
            problem = Failure.of(error).error
            text = types.TextContent(text=f"{problem.code}: {visible(problem.message[:2000])}")
            return types.CallToolResult(content=[text], is_error=True)
        encoded = excerpts.encode(result)
        return types.CallToolResult(
            content=[types.TextContent(text=encoded.decode())],
            structured_content=msgspec.json.decode(encoded),
        )

    return Server(
        "statefuse-replica",
        version=VERSION,
        instructions=INSTRUCTIONS,
        on_list_tools=list_tools,
        on_call_tool=call_tool,
    )


async def _folders(session: Any) -> list[Path]:
    """Where the agent works. An editor starts its servers anywhere, and names its roots."""
    roots = []
    if getattr(session.client_capabilities, "roots", None) is not None:
        with suppress(MCPError, TimeoutError, ValueError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the SDK deprecates them, and hosts still offer them
            roots = (await asyncio.wait_for(session.list_roots(), _ROOTS_S)).roots
    return [Path(unquote(root.uri.path or "/")) for root in roots] or [Path()]


async def serve(
    toolbox: Toolbox,
    keep_daemon: Callable[[bool], None] | None,
    at_work: Callable[[Toolbox, Sequence[Path]], Toolbox] = lambda toolbox, _: toolbox,
    call: Calling = Toolbox.call,
) -> None:
    """The host gets its tools at once. If the daemon can't start, each call says why."""

    async def keep(is_first: bool) -> None:
        try:
            if keep_daemon:
                await asyncio.to_thread(keep_daemon, is_first)
        except OSError as error:
            raise ReplicaError("unavailable", f"the daemon can't be started: {error}") from None

    async def start() -> None:
        with suppress(ReplicaError):
            await keep(True)

    async def for_call(context: Any) -> Toolbox:
        await asyncio.shield(starting)
        await keep(False)
        return at_work(toolbox, await _folders(context.session))

    listed = at_work(toolbox, [])
    starting, server = asyncio.create_task(start()), build(lambda _: listed, for_call, call)
    async with stdio_server() as (incoming, outgoing):
        await server.run(incoming, outgoing, server.create_initialization_options())
    await starting
