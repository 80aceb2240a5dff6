"""Sends each tool's call to the home that holds its namespace: a team's, or the person's own."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec

from replica.client.awaitable import AsyncMemory
from replica.errors import ReplicaError
from replica.home import Home
from replica.mcp.tools import Toolbox
from replica.memory.values import Json
from replica.namespaces import GENERAL

_BESIDE_HITS = 3


async def call(
    own: Home,
    client_of: Callable[[Home], Awaitable[AsyncMemory]],
    toolbox: Toolbox,
    name: str,
    given: dict[str, Json],
) -> object:
    named = given.get("namespace")
    if (team := own.holding(str(named or toolbox.namespace or toolbox.default_namespace))) == own:
        return await toolbox.call(name, given)
    inside = replace(toolbox, client=await client_of(team), beside=())
    if named or not toolbox.beside or given.get("cursor"):
        return await inside.call(name, given)
    outside = replace(toolbox, default_namespace=GENERAL, git_branch=None)
    try:
        result = await inside.call(name, given)
    except ReplicaError as error:
        if error.code != "not_found" or not given.keys() & {"claim_id", "target_claim_id"}:
            raise
        return await outside.call(name, given)
    said = _plain(result)
    with suppress(ReplicaError):  # the team's facts are an answer without these
        if name == "recall" and given.get("subject") and not said.get("facts"):
            return await outside.call(name, given)
        if name == "search":
            more = _plain(await outside.call(name, {**given, "limit": _BESIDE_HITS}))["items"]
            return {**said, "items": [*said["items"], *more], "total": said["total"] + len(more)}
    return result


def _plain(result: object) -> Any:
    return msgspec.json.decode(msgspec.json.encode(result))
