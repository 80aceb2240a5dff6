"""The tools behind the MCP SDK's low-level server, which passes arguments on untouched.

Its high-level server parses text as JSON for loosely typed parameters, so that the value "null"
would be stored as null.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import msgspec
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

from replica.api.fields import Failure
from replica.errors import ReplicaError
from replica.mcp import excerpts
from replica.mcp.catalog import INSTRUCTIONS
from replica.mcp.tools import Toolbox
from replica.printable import visible
from replica.version import VERSION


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
    toolbox_of: Callable[[Any], Toolbox], before_call: Callable[[], Awaitable[None]] | None = None
) -> Server[Any]:
    async def list_tools(context: Any, params: Any) -> types.ListToolsResult:
        return _listing(toolbox_of(context))

    async def call_tool(context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        try:
            if before_call:
                await before_call()
            result = await toolbox_of(context).call(params.name, params.arguments or {})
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


async def serve(toolbox: Toolbox, keep_daemon: Callable[[bool], None] | None) -> None:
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

    async def before_call() -> None:
        await asyncio.shield(starting)
        await keep(False)

    starting, server = asyncio.create_task(start()), build(lambda _: toolbox, before_call)
    async with stdio_server() as (incoming, outgoing):
        await server.run(incoming, outgoing, server.create_initialization_options())
    await starting
