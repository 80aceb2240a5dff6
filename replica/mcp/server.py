"""The tools behind the MCP SDK's low-level server, which passes arguments on untouched.

Its high-level server parses text as JSON for loosely typed parameters, so that the value "null"
would be stored as null.
"""

from typing import Any

import msgspec
from mcp import types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

from replica.api.fields import Failure
from replica.client.asynchronous import AsyncClient
from replica.errors import ReplicaError
from replica.home import Home
from replica.mcp.catalog import INSTRUCTIONS
from replica.mcp.tools import Toolbox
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


async def serve(home: Home, namespace: str | None, agent: str | None, *, read_only: bool) -> None:
    async def list_tools(context: Any, params: Any) -> types.ListToolsResult:
        return _listing(toolbox)

    async def call_tool(context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        try:
            result = await toolbox.call(params.name, params.arguments or {})
        except ReplicaError as error:
            problem = Failure.of(error).error
            text = types.TextContent(text=f"{problem.code}: {problem.message[:2000]}")
            return types.CallToolResult(content=[text], is_error=True)
        encoded = msgspec.json.encode(result)
        return types.CallToolResult(
            content=[types.TextContent(text=encoded.decode())],
            structured_content=msgspec.json.decode(encoded),
        )

    server: Server[Any] = Server(
        "statefuse-replica",
        version=VERSION,
        instructions=INSTRUCTIONS,
        on_list_tools=list_tools,
        on_call_tool=call_tool,
    )
    client = AsyncClient(home.path, socket=home.socket)
    toolbox = Toolbox(client, namespace, agent, read_only)
    async with client, stdio_server() as (incoming, outgoing):
        await server.run(incoming, outgoing, server.create_initialization_options())
