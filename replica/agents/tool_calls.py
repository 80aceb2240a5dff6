"""Starts an MCP server and calls its tools, as an agent's host does."""

import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Timer

import msgspec

from replica.errors import ReplicaError
from replica.memory.values import Json
from replica.version import VERSION

_PATIENCE_S = 60.0
_GREETING = {
    "protocolVersion": "2025-06-18",
    "capabilities": {},
    "clientInfo": {"name": "replica", "version": VERSION},
}


class ToolCaller:
    def __init__(self, server: "subprocess.Popen[bytes]") -> None:
        self._server, self._sent = server, 0
        self.greeting = self.request("initialize", _GREETING)
        self._send({"method": "notifications/initialized"})

    def _send(self, message: dict[str, Json]) -> None:
        assert self._server.stdin is not None
        with suppress(BrokenPipeError):  # the missing answer tells of it
            self._server.stdin.write(msgspec.json.encode({"jsonrpc": "2.0", **message}) + b"\n")
            self._server.stdin.flush()

    def request(self, method: str, params: Json) -> Json:
        assert self._server.stdout is not None
        self._sent += 1
        self._send({"id": self._sent, "method": method, "params": params})
        (timer := Timer(_PATIENCE_S, self._server.kill)).start()
        try:
            for line in self._server.stdout:
                with suppress(ValueError):
                    if (answer := msgspec.json.decode(line, type=dict)).get("id") == self._sent:
                        if "error" in answer:
                            raise ReplicaError("refused", str(answer["error"]))
                        return answer["result"]
        finally:
            timer.cancel()
        raise ReplicaError("unavailable", "the MCP server gave no answer")

    def call(self, tool: str, arguments: Mapping[str, Json]) -> str:
        """The text that a model would get."""
        result = self.request("tools/call", {"name": tool, "arguments": arguments})
        text = "".join(part.get("text", "") for part in result["content"])
        if result.get("isError"):
            raise ReplicaError("refused", text)
        return text


@contextmanager
def tool_caller(
    command: Sequence[str | Path], env: Mapping[str, str] | None = None
) -> Iterator[ToolCaller]:
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    with (
        suppress(BrokenPipeError),
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=nowhere, env=env) as server,
    ):
        try:
            yield ToolCaller(server)
        finally:
            server.kill()
