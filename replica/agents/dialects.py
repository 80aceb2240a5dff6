"""What each host calls its events, what it tells a hook, and what it takes for an answer."""

import json
import re
from typing import Any, Literal, NamedTuple

HostName = Literal["claude", "codex", "cursor", "gemini", "vscode"]
EventName = Literal["start", "prompt", "file", "stop"]

_USUAL: dict[EventName, str] = {
    "start": "SessionStart",
    "prompt": "UserPromptSubmit",
    "file": "PostToolUse",
    "stop": "Stop",
}
EVENTS: dict[HostName, dict[EventName, str]] = {
    "claude": _USUAL,
    "codex": _USUAL,
    "cursor": {"start": "sessionStart", "file": "postToolUse", "stop": "stop"},
    "gemini": {**_USUAL, "prompt": "BeforeAgent", "file": "AfterTool", "stop": "AfterAgent"},
    "vscode": _USUAL,
}
"""Cursor has an event for prompts, but takes no context from it."""

_EDITS = re.compile(r"edit|write|replace|patch|create_?file|^create$|^delete$", re.IGNORECASE)
_NO_FILES = re.compile(r"^mcp|todo|memory|stdin|bash", re.IGNORECASE)
_OUR_TOOLS = re.compile(r"replica|^MCP:", re.IGNORECASE)
_PATCHED = re.compile(r"^\*\*\* (?:Add|Update|Delete) File: (.+)$", re.MULTILINE)
_PATHS = "file_path", "filePath", "path", "absolute_path", "notebook_path", "target_file"
_CLAIM_ID = re.compile(r'claim_id\\*":\s*\\*"([0-9a-hjkmnp-tv-z]{51}[0g])\b')
_MOST_SEEN = 200


class Told(NamedTuple):
    """What a host says of an event. No transcript is read."""

    host: HostName
    conversation: str
    folder: str
    prompt: str
    has_forgotten: bool
    is_going_on: bool
    """It is stopping after a hook made it go on, or because it was interrupted."""
    edits: int
    paths: list[str]
    seen: list[str]


def _first(given: dict[str, Any], *names: str) -> Any:
    return next((given[name] for name in names if given.get(name)), None)


def _text(given: dict[str, Any], *names: str) -> str:
    found = _first(given, *names)
    return found.encode(errors="replace").decode() if isinstance(found, str) else ""


def _paths(arguments: Any) -> list[str]:
    if isinstance(arguments, str):
        return _PATCHED.findall(arguments)
    if isinstance(arguments, dict):
        named = _text(arguments, *_PATHS)
        return [named] if named else _paths([*arguments.values()])
    return (
        [path for one in arguments for path in _paths(one)] if isinstance(arguments, list) else []
    )


def read(host: HostName, given: dict[str, Any]) -> Told:
    # Cursor and Copilot run Claude's hooks too, and each says more than Claude does.
    if host == "claude" and "conversation_id" in given:
        host = "cursor"
    elif host == "claude" and "timestamp" in given:
        host = "vscode"
    roots, tool = given.get("workspace_roots"), _text(given, "tool_name", "toolName")
    folder = _text(given, "cwd") or (str(roots[0]) if isinstance(roots, list) and roots else "")
    is_ours = _OUR_TOOLS.search(tool)
    answer = _first(given, "tool_response", "tool_output", "tool_result", "toolResult")
    paths = [] if _NO_FILES.search(tool) else _paths(_first(given, "tool_input", "toolArgs"))
    is_edit = bool(_EDITS.search(tool)) and not (is_ours or _NO_FILES.search(tool))
    return Told(
        host,
        _text(given, "conversation_id", "session_id", "sessionId"),
        folder,
        _text(given, "prompt").rpartition("</hook_context>")[2],  # Gemini puts the brief in it
        given.get("source") in ("compact", "clear"),
        bool(_first(given, "stop_hook_active", "loop_count"))
        or given.get("status") in ("aborted", "error"),
        max(1, len(paths)) if is_edit else 0,
        paths,
        [*dict.fromkeys(_CLAIM_ID.findall(json.dumps(answer)))][:_MOST_SEEN] if is_ours else [],
    )


def answer(host: HostName, event: EventName, text: str) -> dict[str, Any]:
    """What a hook prints, to add text to the conversation or, at stop, to make it go on."""
    if not text:
        return {}
    if host == "cursor":
        return {"followup_message" if event == "stop" else "additional_context": text}
    said = {"decision": "block", "reason": text} if event == "stop" else {"additionalContext": text}
    nested = {"hookSpecificOutput": {"hookEventName": EVENTS[host][event], **said}}
    if host == "vscode":  # one of its two engines reads each
        return {**said, **nested}
    return {**said} if event == "stop" else nested
