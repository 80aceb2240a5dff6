"""Edits JSON that may have comments and trailing commas, and leaves every other character alone."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from replica.memory.values import Json

Step = str | int

_COMMENT = r"//[^\r\n]*|/\*.*?\*/"
_GAP = re.compile(rf"(?:[ \t\r\n\ufeff]+|{_COMMENT})*", re.DOTALL)
_SCALAR = re.compile(r'"(?:[^"\\]++|\\.)*+"|[\w.+-]+')
_INDENT = re.compile(r"(?m)^[ \t]+(?=\")")
_CLOSERS = {"{": "}", "[": "]"}


@dataclass
class _Node:
    start: int
    """Of its name, if it has one."""
    end: int
    value: Json
    children: dict[Step, "_Node"] = field(default_factory=dict)
    comma: int | None = None
    """Where the one after it is."""


def _skip(text: str, at: int) -> int:
    return gap.end() if (gap := _GAP.match(text, at)) else at


def _fault(text: str, at: int, problem: str) -> ValueError:
    return ValueError(f"line {text.count(chr(10), 0, at) + 1}: {problem}")


def _parse(text: str, at: int) -> _Node:
    if (closer := _CLOSERS.get(text[at : at + 1])) is None:
        try:
            word = found[0] if (found := _SCALAR.match(text, at)) else ""
            return _Node(at, at + len(word), json.loads(word))
        except ValueError:
            raise _fault(text, at, "a JSON value is missing or malformed") from None
    start, at, children = at, _skip(text, at + 1), dict[Step, _Node]()
    while not text.startswith(closer, at):
        step: Step = len(children)
        child = _parse(text, at)
        if closer == "}":
            step, colon = child.value, _skip(text, child.end)
            if not (isinstance(step, str) and text.startswith(":", colon)):
                raise _fault(text, at, "a name and a colon are needed here")
            if step in children:
                raise _fault(text, at, f"{step!r} is given twice")
            child = _parse(text, _skip(text, colon + 1))
        children[step], child.start = child, at
        if text.startswith(",", at := _skip(text, child.end)):
            child.comma, at = at, _skip(text, at + 1)
        elif not text.startswith(closer, at):
            raise _fault(text, at, f"a comma or {closer} is needed here")
    values = {step: child.value for step, child in children.items()}
    return _Node(start, at + 1, values if closer == "}" else [*values.values()], children)


def _find(text: str, path: Sequence[Step]) -> _Node:
    node = _parse(text, _skip(text, 0))
    if (end := _skip(text, node.end)) < len(text):
        raise _fault(text, end, "there is more after the end of the JSON")
    for step in path:
        node = node.children[step]
    return node


def is_blank(text: str) -> bool:
    return _skip(text, 0) == len(text)


def is_bare(text: str, path: Sequence[Step]) -> bool:
    """Whether that object or array holds nothing, not even a comment."""
    return text[: _find(text, path).end].endswith(("{}", "[]"))


def loads(text: str) -> Json:
    """Raises ValueError, naming the line."""
    return _find(text, ()).value


def add(text: str, path: Sequence[Step], name: str | None, value: Json) -> str:
    """Add a last member to the object at a path or, without a name, an item to the array."""
    parent, newline = _find(text, path), "\r\n" if "\r\n" in text else "\n"
    unit = found[0] if (found := _INDENT.search(text)) else "  "
    label = "" if name is None else f"{json.dumps(name)}: "
    lines = (label + json.dumps(value, indent=unit, ensure_ascii=False)).split("\n")
    new = "".join(newline + unit * (len(path) + 1) + line for line in lines)
    at = len(text[: parent.end - 1].rstrip(" \t\r\n"))
    if not parent.children:
        closing = "" if "\n" in text[at : parent.end] else newline + unit * len(path)
        return text[:at] + new + closing + text[at:]
    last = [*parent.children.values()][-1]
    if last.comma is not None:
        return f"{text[:at]}{new},{text[at:]}"
    return f"{text[: last.end]},{text[last.end : at]}{new}{text[at:]}"


def replace(text: str, path: Sequence[Step], value: Json) -> str:
    """Give an object's member another value, on one line."""
    old = _find(text, path)
    start = _skip(text, _skip(text, _parse(text, old.start).end) + 1)
    return text[:start] + json.dumps(value, ensure_ascii=False) + text[old.end :]


def remove(text: str, path: Sequence[Step]) -> str:
    """It undoes `add`, character for character."""
    parent = _find(text, path[:-1])
    siblings, gone = [*parent.children.values()], parent.children[path[-1]]
    before, after = text[: gone.start], text[gone.end :]
    if gone.comma is not None:
        after = text[gone.end : gone.comma] + text[gone.comma + 1 :]
    elif len(siblings) > 1 and (comma := siblings[-2].comma) is not None:
        before = before[:comma] + before[comma + 1 :]
    tight = before.rstrip(" \t\r\n")
    # What follows must not end up inside a comment on the line before.
    if "//" not in tight.rpartition("\n")[2] or after.startswith(("\r", "\n")):
        before = tight
        if len(siblings) == 1 and before.endswith(tuple(_CLOSERS)) and "/" not in after.lstrip()[0]:
            after = after.lstrip()
    return before + after
