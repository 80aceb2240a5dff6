"""Adds the reader's own word on its sources to a brief, which has left room for that."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

_WORDS_CHARS = 40


def quoted(path: str) -> str:
    return json.dumps(path).replace("<", "\\u003c")


def remark(sources: Iterable[Mapping[str, Any]]) -> str:
    """On the one that matters most. Each has the fields of a `Source`, with its state."""
    said = ""
    for one in sources:
        source, now_at, lead = (
            quoted(one["source"]),
            one.get("now_at"),
            "; an input's " if one.get("via") else "; ",
        )
        if one.get("state") in ("changed", "gone"):
            return (
                f"{lead}{source} {'is gone' if one['state'] == 'gone' else 'has changed'}: verify"
            )
        if now_at and not (said or one.get("via")):
            said = f"; now at {quoted(now_at)}"
            said = said if len(said) <= room([one["source"]]) else "; its source has moved"
    return said


def room(sources: Iterable[str]) -> int:
    return max((_WORDS_CHARS + len(quoted(source)) for source in sources), default=0)


def with_remarks(text: str, remarks: Mapping[str, str]) -> str:
    """`remarks` are by the text of their item."""
    return "\n".join(line + remarks.get(line[2:], "") for line in text.split("\n"))
