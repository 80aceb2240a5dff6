"""Opens a text file as people save it: UTF-8, UTF-16, UTF-32 or Windows-1252, with any line end."""

import codecs
import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from replica.errors import ReplicaError

Warn = Callable[[str], None]

_PIECE_BYTES = 1024 * 1024
_MAX_SMALL_FILE_CHARS = 1024 * 1024
_MARKS = (  # UTF-32's come first, since one starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"\x1f\x8b": "compressed; unpack it first",
    b"SQLite format 3": "a database; to restore a backup, use `replica restore`",
}
# What Western text seldom has, and other code pages or UTF-8 do when read as Windows-1252:
# unassigned bytes, long runs of high bytes, a symbol inside a word, or a UTF-8 sequence.
_NOT_WESTERN = re.compile(
    rb"[\x00\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[a-z][\xa1-\xac\xaf\xb1\xb3\xb9\xbc-\xbf][a-z]"
    rb"|[\xc2-\xc5][\x80-\xbf]|\xe2\x80"
)


def bad_file(path: Path, problem: str) -> ReplicaError:
    return ReplicaError("invalid_file", f"{path}: {problem}")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """A ValueError that is raised while the file is open becomes an error that names the file."""
    try:
        with path.open("rb") as file:
            if file.seekable():
                yield file
                return
            with tempfile.TemporaryFile() as copy:  # finding the encoding takes a pass of its own
                shutil.copyfileobj(file, copy)
                copy.seek(0)
                yield copy
    except OSError as error:
        raise bad_file(path, error.strerror or "it can't be read") from None
    except ValueError as error:
        raise bad_file(path, str(error)) from None


def as_text(file: IO[bytes], encoding: str | None, warn: Warn) -> IO[str]:
    encoding = _encoding_of(file, encoding, warn)
    file.seek(0)
    return io.TextIOWrapper(file, encoding)


def read_text(path: Path, encoding: str | None = None, warn: Warn = lambda _: None) -> str:
    """The whole of a small file, such as a config."""
    with open_bytes(path) as raw, as_text(raw, encoding, warn) as file:
        text = file.read(_MAX_SMALL_FILE_CHARS + 1)
        if len(text) > _MAX_SMALL_FILE_CHARS:
            raise ValueError("it is over 1 MiB, which is too large for this kind of file")
        return text


def _encoding_of(file: IO[bytes], named: str | None, warn: Warn) -> str:
    file.seek(0)
    head = file.read(64)
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise ValueError(f"it is not text but {what}")
    if stated := next((name for mark, name in _MARKS if head.startswith(mark)), named):
        return _checked(file, stated)
    if head[1:2] == b"\0" or head[:1] == b"\0":
        return _checked(file, "utf-16-le" if head[0] else "utf-16-be")
    if (line := _first_bad_line(file, "utf-8")) is None:
        return "utf-8"
    file.seek(0)
    while piece := file.read(_PIECE_BYTES):
        if _NOT_WESTERN.search(piece):
            raise ValueError(
                f"line {line} is not UTF-8, and the file does not look like Windows-1252 either; "
                "save it as UTF-8, or name its encoding (`replica import --encoding`)"
            )
    warn("the file is not UTF-8, so it was read as Windows-1252; --encoding names another")
    return "cp1252"


def _checked(file: IO[bytes], encoding: str) -> str:
    try:
        b"\0\0\0\0".decode(encoding, "ignore")
    except LookupError:
        raise ValueError(f"{encoding!r} is not a known text encoding") from None
    if (line := _first_bad_line(file, encoding)) is not None:
        raise ValueError(f"line {line} is not valid {encoding.removesuffix('-sig')} text")
    return encoding


def _first_bad_line(file: IO[bytes], encoding: str) -> int | None:
    file.seek(0)
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        while piece := file.read(_PIECE_BYTES):
            line += decoder.decode(piece).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object[: error.start].count(b"\n")
    return None
