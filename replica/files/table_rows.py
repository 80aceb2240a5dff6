"""Streams the rows of a CSV or TSV file, whatever its separator, from below any title."""

import csv
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import IO

from replica.files.cells import FIELDS, field_name
from replica.limits import MAX_REQUEST_BYTES

_SEPARATORS = ",;\t|"
_REQUIRED = ("subject", "predicate", "value")
_MAX_TITLE_LINES = 50


def table_rows(file: IO[str]) -> Iterator[tuple[int, dict[str, str]]]:
    """Each row's cells by field, with the line on which it starts. Raises ValueError."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_REQUEST_BYTES))
    header_line, separator, header = _find_header(file)
    reader = csv.reader(file, delimiter=separator, skipinitialspace=True, strict=True)
    line = header_line + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            is_header = len(cells) == len(header) and field_name(cells[0]) == header[0]
            if any(cells) and not (is_header and [*map(field_name, cells)] == header):
                yield line, _by_field(line, header, cells)
            line = header_line + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a quote is misplaced or never closed ({error})") from None


def _find_header(file: IO[str]) -> tuple[int, str, list[str]]:
    best: list[str] = []
    lines = iter(lambda: file.readline(64 * 1024), "")
    for number, text in enumerate(islice(lines, _MAX_TITLE_LINES), 1):
        for separator in _SEPARATORS:
            cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            header = [field_name(cell) for cell in cells]
            if all(name in header for name in _REQUIRED):
                _check_header(number, header)
                return number, separator, header
            best = max(best, [name for name in _REQUIRED if name in header], key=len)
    missing = ", ".join(f"`{name}`" for name in _REQUIRED if name not in best)
    raise ValueError(
        f"it is not JSON, and as CSV it has no header with {missing} "
        f"in its first {_MAX_TITLE_LINES} lines"
    )


def _check_header(line: int, header: list[str]) -> None:
    for name in filter(None, header):
        if name not in FIELDS:
            raise ValueError(f"line {line}: unknown column `{name}`; there are {', '.join(FIELDS)}")
        if header.count(name) > 1:
            raise ValueError(f"line {line}: the column `{name}` is given twice")


def _by_field(line: int, header: list[str], cells: list[str]) -> dict[str, str]:
    row = {}
    for position, (name, cell) in enumerate(zip_longest(header, cells), 1):
        if cell and not name:
            raise ValueError(
                f"line {line}: cell {position} has no column; "
                "put quotes around a value that contains the separator"
            )
        if cell or (name == "value" and cell is not None):
            row[name] = cell
    return row
