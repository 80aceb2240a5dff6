"""The rows of a table, from below any title; and of a CSV or TSV file, whatever its separator."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, zip_longest
from typing import IO, NamedTuple

from replica.files.cells import FIELDS, field_name
from replica.files.columns import ADVICE, REQUIRED, Columns, not_known
from replica.files.text import Warn
from replica.limits import MAX_REQUEST_BYTES

MAX_TITLE_LINES = 50
_SEPARATORS = ",;\t|"
_MAX_NAMED_BLANKS = 10

Line = tuple[str, Sequence[str]]
"""A place, such as `line 3`, and its cells."""


class NoHeaderError(ValueError):
    pass


class Header(NamedTuple):
    position: int
    headings: list[str]
    fields: list[str | None]


def find_header(candidates: Iterable[Line], columns: Columns) -> Header:
    """The first of them that has the required columns."""
    best: tuple[int, int, Sequence[str]] = (0, 0, ())
    for position, (place, cells) in enumerate(candidates):
        fields = columns.fields(cells)
        if all(name in fields for name in REQUIRED):
            _check_header(place, cells, fields, columns)
            return Header(position, [*map(field_name, cells)], fields)
        fit = sum(name in fields for name in REQUIRED), sum(map(bool, cells))
        best = (*fit, cells) if fit > best[:2] else best
    missing = ", ".join(f"`{name}`" for name in REQUIRED if name not in columns.fields(best[2]))
    seen = f" (the likeliest is {', '.join(filter(None, best[2]))[:200]})" if best[1] > 1 else ""
    raise NoHeaderError(
        f"no header with {missing} in its first {MAX_TITLE_LINES} lines{seen}; {ADVICE}"
    )


def _check_header(
    place: str, cells: Sequence[str], fields: list[str | None], columns: Columns
) -> None:
    for heading, name in columns.given.items():
        if name and heading not in map(field_name, cells):
            raise ValueError(f"{place}: there is no column `{heading}` to read as `{name}`")
    named = zip(cells, fields, strict=True)
    if unknown := [cell.strip() for cell, name in named if name and name not in FIELDS]:
        raise ValueError(f"{place}: {not_known('column', unknown)}. There are {', '.join(FIELDS)}")
    for name in fields:
        if name and fields.count(name) > 1:
            raise ValueError(f"{place}: the column `{name}` is given twice; {ADVICE}")


def below(
    header: Header, lines: Iterable[Line], warn: Warn
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row's cells by field. A blank value says nothing, so it must not dispute a real one."""
    blanks, headings = 0, header.headings
    for place, row in lines:
        cells = [cell.strip() for cell in row]
        is_header = len(cells) == len(headings) and field_name(cells[0]) == headings[0]
        if not any(cells) or (is_header and [*map(field_name, cells)] == headings):
            continue
        if (found := _by_field(place, header.fields, cells)).get("value") != "":
            yield place, found
        elif (blanks := blanks + 1) <= _MAX_NAMED_BLANKS:
            warn(f"{place} was skipped, since its value is blank")
    if blanks > _MAX_NAMED_BLANKS:
        warn(f"{blanks - _MAX_NAMED_BLANKS:,} more were skipped for a blank value")


def _by_field(place: str, fields: list[str | None], cells: list[str]) -> dict[str, str]:
    row = {}
    for position, (name, cell) in enumerate(zip_longest(fields, cells), 1):
        if cell and (name == "" or position > len(fields)):
            raise ValueError(
                f"{place}: cell {position} has no column; "
                "put quotes around a value that contains the separator"
            )
        if name and (cell or (name == "value" and cell is not None)):
            row[name] = cell
    return row


def header_among(texts: Iterable[str], columns: Columns) -> Header:
    """Its position counts each line once for each separator."""
    candidates = (
        (f"line {number}", next(csv.reader([text], delimiter=sign, skipinitialspace=True), []))
        for number, text in enumerate(texts, 1)
        for sign in _SEPARATORS
    )
    return find_header(candidates, columns)


def first_lines(file: IO[str]) -> Iterator[str]:
    return islice(iter(lambda: file.readline(64 * 1024), ""), MAX_TITLE_LINES)


def table_rows(file: IO[str], columns: Columns, warn: Warn) -> Iterator[tuple[str, dict[str, str]]]:
    """Raises ValueError."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_REQUEST_BYTES))
    try:
        header = header_among(first_lines(file), columns)
    except NoHeaderError as error:
        raise ValueError(f"it is not JSON, and as CSV it has {error}") from None
    above, sign = divmod(header.position, len(_SEPARATORS))
    return below(header, _lines(file, _SEPARATORS[sign], above + 2), warn)


def _lines(file: IO[str], separator: str, first: int) -> Iterator[Line]:
    reader, line = csv.reader(file, delimiter=separator, skipinitialspace=True, strict=True), first
    try:
        for row in reader:
            yield f"line {line}", row
            line = first + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: a quote is misplaced or never closed ({error})") from None
