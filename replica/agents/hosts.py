"""Where each coding agent keeps its MCP servers and its hooks, and in what shape."""

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from replica.memory.values import Json

HostName = Literal["claude", "codex", "cursor", "gemini", "vscode"]


@dataclass(frozen=True)
class Host:
    title: str
    servers_file: Path
    hooks_file: Path
    servers_key: str = "mcpServers"
    names_transport: bool = False
    event: str = "SessionStart"
    groups_hooks: bool = True
    """Whether an event lists groups of hooks, rather than hooks."""
    hooks_header: dict[str, Json] = field(default_factory=dict)
    advice: str = ""


def _folder(variable: str, otherwise: Path) -> Path:
    return Path(os.environ.get(variable) or otherwise).expanduser()


def locate(name: HostName, project: Path | None) -> Host:
    """Its files for one project, or else for the user."""
    home = Path.home()
    match name:
        case "claude":
            state = _folder("CLAUDE_CONFIG_DIR", home) / ".claude.json"
            own = project / ".claude" if project else _folder("CLAUDE_CONFIG_DIR", home / ".claude")
            servers = project / ".mcp.json" if project else state
            advice = "It will ask you to approve this project's server." if project else ""
            return Host(
                "Claude Code", servers, own / "settings.json", names_transport=True, advice=advice
            )
        case "codex":
            own = project / ".codex" if project else _folder("CODEX_HOME", home / ".codex")
            advice = "It runs the hook once you have trusted that, under /hooks."
            return Host(
                "Codex", own / "config.toml", own / "hooks.json", "mcp_servers", advice=advice
            )
        case "cursor":
            own = (project or home) / ".cursor"
            return Host(
                "Cursor",
                own / "mcp.json",
                own / "hooks.json",
                names_transport=True,
                event="sessionStart",
                groups_hooks=False,
                hooks_header={"version": 1},
            )
        case "gemini":
            settings = (project or _folder("GEMINI_CLI_HOME", home)) / ".gemini/settings.json"
            return Host("Gemini CLI", settings, settings)
        case "vscode":
            apps = _folder("XDG_CONFIG_HOME", home / ".config")
            if sys.platform == "darwin":
                apps = home / "Library/Application Support"
            own = project / ".vscode" if project else apps / "Code/User"
            hooks = project / ".github/hooks" if project else home / ".copilot/hooks"
            files = own / "mcp.json", hooks / "replica.json"
            return Host("VS Code", *files, "servers", names_transport=True, groups_hooks=False)


def hook_answer(name: HostName, text: str) -> dict[str, Json]:
    """What a hook prints, to add text to a conversation that is starting."""
    if name == "cursor":
        return {"additional_context": text}
    return {"hookSpecificOutput": {"hookEventName": "SessionStart", "additionalContext": text}}
