"""The rows of a workbook: Excel's formats, or OpenDocument's."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from typing import IO

from replica.files.columns import Columns
from replica.files.table_rows import MAX_TITLE_LINES, Line, NoHeaderError, below, find_header
from replica.files.text import Warn

MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NUMBERS = (
    "some values are numbers, which were read without their formats, so 15% is 0.15 and 007 is 7; "
    "to keep what the cells show, import the sheet as CSV"
)


def _as_text(cell: object) -> str:
    """Its content, whatever its format shows. Dates are in ISO form."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else f"{cell:.15g}"
    if isinstance(cell, datetime):
        return cell.date().isoformat() if cell.time() == time() else cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def workbook_rows(
    file: IO[bytes], sheet: str | None, columns: Columns, warn: Warn
) -> Iterator[tuple[str, dict[str, str]]]:
    """Of the sheet that is named, or else of the only one with claims. Raises ValueError."""
    from python_calamine import CalamineError, CalamineWorkbook

    def lines(name: str) -> Iterator[Line]:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        for n, row in enumerate(rows, 1):
            numbers[:] = (type(cell) in (int, float) for cell in row)
            yield f"row {n}", [*map(_as_text, row)]

    def minding_numbers(rest: Iterator[Line], column: int) -> Iterator[Line]:
        for line in rest:
            if any(numbers[column : column + 1]):
                warn(_NUMBERS)
            yield line

    numbers: list[bool] = []
    """Which cells of the latest row are."""

    try:
        book = CalamineWorkbook.from_filelike(file)
        names = [name for name in book.sheet_names if (sheet or name).casefold() == name.casefold()]
        if not names:
            raise ValueError(f"it has no sheet {sheet!r}; there are {', '.join(book.sheet_names)}")
        found, problems = {}, []
        for name in names:
            try:
                found[name] = (
                    find_header(islice(rest := lines(name), MAX_TITLE_LINES), columns),
                    rest,
                )
            except NoHeaderError as error:
                problems.append(f"the sheet {name!r} has {error}")
    except CalamineError as error:
        raise ValueError(
            f"it is no spreadsheet that can be read ({error}); unpack an archive, and take off "
            "any password"
        ) from None
    if not found:
        raise ValueError(problems[0])
    if len(found) > 1:
        raise ValueError(f"the sheets {', '.join(found)} all have claims; choose one with --sheet")
    ((name, (header, rest)),) = found.items()
    if problems:
        warn(f"only the sheet {name!r} was read, since no other has the required columns")
    return below(header, minding_numbers(rest, header.fields.index("value")), warn)
