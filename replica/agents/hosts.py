"""Where each coding agent keeps its MCP servers and its hooks, and in what shape."""

import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

from replica.agents.dialects import HostName
from replica.memory.values import Json


@dataclass(frozen=True)
class Host:
    name: HostName
    title: str
    servers_file: Path
    hooks_file: Path
    servers_key: str = "mcpServers"
    names_transport: bool = False
    tools: str | None = None
    """The matcher of its file hook: what reads or edits a file, and our own tools."""
    second: int = 1
    """In the unit of its hooks' time-outs."""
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
                name,
                "Claude Code",
                servers,
                own / "settings.json",
                names_transport=True,
                tools="Read|Edit|Write|MultiEdit|NotebookEdit|mcp__replica__.*",
                advice=advice,
            )
        case "codex":
            own = project / ".codex" if project else _folder("CODEX_HOME", home / ".codex")
            advice = "It runs the hooks once you have trusted each, under /hooks."
            return Host(
                name,
                "Codex",
                own / "config.toml",
                own / "hooks.json",
                "mcp_servers",
                tools="apply_patch|mcp__replica__.*",
                advice=advice,
            )
        case "cursor":
            own = (project or home) / ".cursor"
            return Host(
                name,
                "Cursor",
                own / "mcp.json",
                own / "hooks.json",
                names_transport=True,
                groups_hooks=False,
                hooks_header={"version": 1},
                advice="It takes no context with a prompt, so it hears news after its tools.",
            )
        case "gemini":
            settings = (project or _folder("GEMINI_CLI_HOME", home)) / ".gemini/settings.json"
            return Host(
                name,
                "Gemini CLI",
                settings,
                settings,
                tools="read_file|write_file|replace|mcp_replica_.*",
                second=1000,
            )
        case "vscode":
            apps = _folder("XDG_CONFIG_HOME", home / ".config")
            if sys.platform == "darwin":
                apps = home / "Library/Application Support"
            own = project / ".vscode" if project else apps / "Code/User"
            copilot = _folder("COPILOT_HOME", home / ".copilot")
            hooks = (project / ".github" if project else copilot) / "hooks"
            files = own / "mcp.json", hooks / "replica.json"
            return Host(
                name, "VS Code", *files, "servers", names_transport=True, groups_hooks=False
            )
