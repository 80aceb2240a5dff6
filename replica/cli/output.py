"""Printing. Everything passes through `printable`, and nothing is ever read as markup."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import TypeVar

import msgspec

from replica.errors import refused
from replica.memory.records import Conflict, Key
from replica.memory.values import Json
from replica.printable import printable
from replica.times import describe_duration, to_rfc_3339

T = TypeVar("T")

_SHORT_ID_CHARS = 18
"""13 characters of time and 5 of hash. Commands take any unique prefix."""


def say(text: str = "", colour: str | None = None, *, err: bool = False) -> None:
    stream, text = sys.stderr if err else sys.stdout, printable(text)
    if colour and stream.isatty() and not os.environ.get("NO_COLOR"):
        import typer

        text = typer.style(text, fg=colour)
    print(text, file=stream, flush=True)


def tell(text: str) -> None:
    """A remark for the person, apart from the result."""
    say(text, err=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}", "yellow", err=True)


def complain(message: str) -> None:
    say(f"error: {message}", "red", err=True)


def print_json(value: object) -> None:
    sys.stdout.buffer.write(printable(msgspec.json.encode(value).decode()).encode() + b"\n")
    sys.stdout.buffer.flush()


def show(
    value: T, as_json: bool, for_people: Callable[[T], None] | str, colour: str | None = None
) -> None:
    if as_json:
        print_json(value)
    elif isinstance(for_people, str):
        say(for_people, colour)
    else:
        for_people(value)


def agrees(question: str) -> bool:
    import typer

    try:
        return typer.confirm(printable(question), err=True)
    except typer.Abort:
        say(err=True)
        return False


def confirm(question: str) -> None:
    if not agrees(question):
        raise refused("nothing was changed; pass --yes to go ahead without being asked")


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], *, err: bool = False) -> None:
    if not (rows := list(rows)):
        return
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(stderr=err)
    if not console.is_terminal:
        console.width = 100_000  # a pipe gets one line per row
    grid = Table(box=None, pad_edge=False, header_style="bold")
    for column in columns:
        grid.add_column(column.upper(), overflow="fold", no_wrap=column in ("id", "claim", "op"))
    for row in rows:
        grid.add_row(*(Text(printable(str(cell))) for cell in row))
    with console.capture() as captured:
        console.print(grid)
    lines = [line.rstrip() for line in captured.get().split("\n")[:-1]]
    print(*lines, sep="\n", file=console.file, flush=True)


def more(cursor: str | None) -> None:
    if cursor:
        say(f"There is more: add --cursor {cursor}", err=True)


@contextmanager
def working(what: str) -> Iterator[Callable[[int, int | None], None]]:
    """Shows on a terminal that work is going on. Call the result with how much is done."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description} {task.fields[count]}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task(what, total=None, count="")
        yield lambda done, total: bar.update(
            task, completed=done, total=total, count=f"{done:,}" + (f"/{total:,}" if total else "")
        )


def short(op_id: str) -> str:
    return op_id[:_SHORT_ID_CHARS]


def rivals(conflict: Conflict) -> str:
    """With how many assert each value, unless that is one for all."""
    values = [spell(value) for value in conflict.distinct_values]
    if max(conflict.support, default=1) > 1:
        values = [f"{value} (by {n})" for value, n in zip(values, conflict.support, strict=True)]
    return " vs ".join(values)


def spell(value: Json) -> str:
    """As JSON, so that the text "1" and the number 1 look different."""
    return msgspec.json.encode(value).decode()


def name_of(key: Key) -> str:
    return f"{key.namespace} / {key.subject} / {key.predicate}"


def when(moment: datetime) -> str:
    return to_rfc_3339(moment.replace(microsecond=0))


def ago(moment: datetime) -> str:
    return f"{describe_duration((datetime.now(UTC) - moment).total_seconds())} ago"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
