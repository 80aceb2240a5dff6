"""A source such as `src/limits.py:10-14`, and the mark that is stored beside it."""

import re
from typing import NamedTuple, NotRequired, TypedDict

MARK = "replica:file"
"""In evidence's metadata."""
IMPORTED = "replica:imported"
"""In the provenance of a note from a Markdown file: where it is from, and which hosts load that."""

_LINES = re.compile(r"(?::L?|#L)(\d{1,9})(?:C\d+|:\d+)?(?:[-\u2013]L?(\d{1,9})(?:C\d+|:\d+)?)?$")
_COMMIT = re.compile(r"[0-9a-f]{40}|[0-9a-f]{64}")


class Print(TypedDict):
    """Of some lines, without their text. Blank lines and indentation don't count."""

    digest: str
    count: int
    probe: int
    """A few bits of the first line's checksum, by which they are found quickly."""
    copies: int
    """How often the file had them."""
    around: list[int]
    """The same few bits of the lines before and after."""


class Mark(TypedDict):
    repository: str
    commit: str
    """Empty before the first one."""
    committed: bool
    """Whether that commit has what is cited."""
    tree: str
    """A hash of the host, the working tree and its branch."""
    path: str
    line: NotRequired[int]
    lines: NotRequired[Print]
    """Absent for a source without lines, and for a binary or huge file."""


class Pointer(NamedTuple):
    path: str
    first: int | None = None
    last: int | None = None

    def __str__(self) -> str:
        if self.first is None:
            return self.path
        return f"{self.path}:{self.first}" + (f"-{self.last}" if self.last != self.first else "")


def parse(source: str) -> Pointer:
    if (match := _LINES.search(source)) is None:
        return Pointer(source)
    return Pointer(source[: match.start()], int(match[1]), int(match[2] or match[1]))


def readings(source: str) -> list[Pointer]:
    """A file's own name may end as lines do."""
    name, _, end = source.rpartition(":")
    last = [] if (lines := parse(f":{end}")).first is None else [lines._replace(path=name)]
    return [Pointer(source), parse(source), *last]


def is_commit(text: str) -> bool:
    return bool(_COMMIT.fullmatch(text))


def is_safe(mark: Mark) -> bool:
    """A mark is a peer's word. It must lead nowhere but into the checkout, and be no option."""
    parts = mark["path"].split("/")
    is_inside = not any(part.lower() in ("", ".", "..", ".git") for part in parts)
    is_plain = not re.search(r"[\x00-\x1f\ud800-\udfff]", mark["path"])
    return is_inside and is_plain and (not mark["commit"] or is_commit(mark["commit"]))
