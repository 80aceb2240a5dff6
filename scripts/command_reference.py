"""Writes docs/command-reference.md from what `--help` shows. See scripts/reference."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from replica.cli.app import build

PAGE = Path(__file__).parents[1] / "docs/command-reference.md"
_SHARED_BY = 3
_HEAD = """# Command reference

`scripts/reference` writes this page from `replica --help`.
[Commands and config](commands.md) has what they all share.
"""


def _commands(group: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    for name, command in group.commands.items():
        if not hasattr(command, "commands") or command.invoke_without_command:
            yield f"{path}{name}", command
        if hasattr(command, "commands"):
            yield from _commands(command, f"{path}{name} ")


def _spelled(parameter: Any) -> str:
    kind = parameter.type_descriptor.annotation
    choices = "\\|".join(get_args(kind)) if get_origin(kind) is Literal else ""
    value = (parameter.metavar or "").replace("|", "\\|") or choices
    if parameter.param_type_name == "argument":
        return (value or parameter.name.upper()) + ("..." if parameter.nargs < 0 else "")
    flag = max(parameter.opts, key=len)
    return flag if parameter.is_flag else f"{flag} {value or flag[2:].upper()}"


def _explained(parameter: Any) -> str:
    said = [parameter.help] if parameter.help else []
    if parameter.default not in (None, False, "", ()):
        said.append(f"Default: {parameter.default}.")
    if said and getattr(parameter, "multiple", False):
        said.append("Repeatable.")
    return f"`{_spelled(parameter)}` {' '.join(said)}" if said else ""


def render() -> str:
    top = build()
    commands = dict(_commands(top))
    uses = Counter(_explained(p) for command in commands.values() for p in command.params)
    shared = sorted(text for text, count in uses.items() if text and count >= _SHARED_BY)
    panels: dict[str, list[str]] = {}
    for name, command in commands.items():
        words = (_spelled(p) if p.required else f"[{_spelled(p)}]" for p in command.params)
        own = (text for p in command.params if (text := _explained(p)) and text not in shared)
        purpose = " ".join(command.help.split())
        rows = panels.setdefault(top.commands[name.split()[0]].rich_help_panel, [])
        rows.append(f"| `{' '.join([name, *words])}` | {'<br>'.join([purpose, *own])} |")
    parts = [_HEAD]
    for panel, rows in panels.items():
        parts.append(
            "\n".join([f"## {panel}\n", "| Command | What it does |\n|---|---|", *rows, ""])
        )
    listed = (f"- {text}".replace("\\|", "|") for text in shared)
    return "\n".join([*parts, "## Options that several commands share\n", *listed, ""])


if __name__ == "__main__":
    PAGE.write_text(render())
