"""How each program is run without a terminal, and what its tools are called."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from scripts.real_hosts.stand_in import ToolCall

PACKAGES = "@anthropic-ai/claude-code", "@openai/codex", "@google/gemini-cli"
_KEY = "made-up"


class Program(NamedTuple):
    first: list[str]
    again: list[str]
    """Goes on with the last conversation. The prompt follows either."""
    environ: dict[str, str]
    write: Callable[[Path], ToolCall]
    remember: Callable[[dict[str, Any]], ToolCall]


def claude(modules: Path, user: Path, url: str) -> Program:
    (program,) = modules.glob("@anthropic-ai/claude-code-*/claude")
    first = [str(program), "--allowedTools=Write,mcp__replica", "-p"]
    return Program(
        first,
        [*first, "--continue"],
        {"ANTHROPIC_BASE_URL": url, "ANTHROPIC_API_KEY": _KEY},
        lambda path: ToolCall("Write", {"file_path": str(path), "content": "x\n"}),
        lambda fact: ToolCall("mcp__replica__remember", fact),
    )


def _in_code(tool: str, arguments: object) -> ToolCall:
    """Codex's models call tools from JavaScript."""
    return ToolCall("exec", f"text(await tools.{tool}({json.dumps(arguments)}))")


def codex(modules: Path, user: Path, url: str) -> Program:
    provider = f'{{name="s", base_url="{url}/v1", env_key="STAND_IN_KEY", wire_api="responses"}}'
    first = [str(modules / ".bin/codex"), "exec", "-c", f"model_providers.s={provider}"]
    first += "-c", "model_provider=s", "--dangerously-bypass-approvals-and-sandbox"
    first.append("--dangerously-bypass-hook-trust")  # a person does that once, under /hooks
    patch = "*** Begin Patch\n*** Add File: {}\n+x\n*** End Patch\n"
    return Program(
        first,
        [*first, "resume", "--last"],
        {"STAND_IN_KEY": _KEY},
        lambda path: _in_code("apply_patch", patch.format(path.name)),
        lambda fact: _in_code("mcp__replica__remember", fact),
    )


def gemini(modules: Path, user: Path, url: str) -> Program:
    file = user / ".gemini/settings.json"
    security = {"auth": {"selectedType": "gemini-api-key"}, "folderTrust": {"enabled": False}}
    file.write_text(json.dumps({**json.loads(file.read_text()), "security": security}))
    first = [str(modules / ".bin/gemini"), "--yolo", "--model", "gemini-2.5-pro"]
    return Program(
        [*first, "-p"],
        [*first, "--resume", "latest", "-p"],
        {"GOOGLE_GEMINI_BASE_URL": url, "GEMINI_API_KEY": _KEY},
        lambda path: ToolCall("write_file", {"file_path": str(path), "content": "x\n"}),
        lambda fact: ToolCall("mcp_replica_remember", {**fact, "wait_for_previous": True}),
    )


PROGRAMS = {"claude": claude, "codex": codex, "gemini": gemini}
