"""Which of a checkout's files instruct coding agents, and which hosts load each by themselves."""

import re

_FOR_HOSTS = {
    r"CLAUDE\.md": ("claude", "vscode"),
    r"\.claude/rules/.+\.md": ("claude", "vscode"),
    r"\.claude/memory/.+\.md": (),
    r"AGENTS\.md": ("codex", "cursor", "vscode"),
    r"AGENTS\.override\.md": ("codex",),
    r"\.cursor/rules/.+\.mdc": ("cursor",),
    r"\.cursorrules": ("cursor",),
    r"GEMINI\.md": ("gemini",),
    r"\.github/copilot-instructions\.md": ("vscode",),
    r"\.github/instructions/.+\.instructions\.md": ("vscode",),
    r"memory-bank/[^/]+\.md": (),
}
_MARKDOWN = re.compile(r"(\.(md|mdc|markdown)|(^|/)\.cursorrules)$", re.IGNORECASE)


def hosts_of(path: str) -> tuple[str, ...] | None:
    """None if it is no instruction file. It may be in any folder."""
    found = (hosts for name, hosts in _FOR_HOSTS.items() if re.search(f"(?:^|/){name}$", path))
    return next(found, None)


def is_markdown(path: str) -> bool:
    return bool(_MARKDOWN.search(path))


def is_private(path: str) -> bool:
    return path.lower().endswith(".local.md")
