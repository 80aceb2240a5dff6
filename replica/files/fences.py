"""Records inside a Markdown fence, as a chat or a wiki hands them over."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from typing import IO

from replica.files.columns import Columns
from replica.files.table_rows import NoHeaderError, first_lines, header_among
from replica.files.text import Warn

_OPENS = re.compile(r" {0,3}(`{3,}(?=[^`]*$)|~{3,})")


def is_fenced(file: IO[str], columns: Columns) -> bool:
    """A fence below a table's header is part of a value."""
    lines = [*first_lines(file)]
    file.seek(0)
    above = [*takewhile(lambda line: not _OPENS.match(line), lines)]
    if len(above) == len(lines):
        return False
    try:
        header_among(above, columns)
    except NoHeaderError:
        return True
    return False


@contextmanager
def inside_fences(file: IO[str], warn: Warn) -> Iterator[IO[str]]:
    """A copy in which all other lines are blank, so that each line keeps its number."""
    with tempfile.TemporaryFile("w+", encoding="utf-8") as copy:
        fence, outside = "", list[int]()
        for number, line in enumerate(file, 1):
            if fence and not (line.strip().startswith(fence) and not line.strip().strip(fence[0])):
                copy.write(line)
                continue
            copy.write("\n")
            if fence:
                fence = ""
            elif opened := _OPENS.match(line):
                fence = opened[1]
            elif line.strip():
                outside.append(number)
        if outside:
            more = f" and {len(outside) - 1:,} more" if len(outside) > 1 else ""
            warn(f"only what is inside a fence was read, and not line {outside[0]}{more}")
        copy.seek(0)
        yield copy
