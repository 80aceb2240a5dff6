"""Streams the records of a JSON file: lines, an array, or arrays inside one wrapping object."""

import json
import re
from collections.abc import Iterator
from typing import IO

from replica.files.cells import FIELDS
from replica.limits import MAX_REQUEST_BYTES, MAX_VALUE_DEPTH
from replica.memory.values import Json

_PIECE_CHARS = 256 * 1024
_SPACE = re.compile(r"[\s\ufeff]*")  # joined files have a byte-order mark in the middle
_WRAPPED = ("results", "relations", "entities", "claims", "data", "memories", "items")
_OF_A_RECORD = {"subject", "value", "memory", "entityType", "relationType"}
_WRAPPER = re.compile(rf'\{{\s*"(?:{"|".join(_WRAPPED)})"\s*:\s*\[')


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    members = dict(pairs)
    if len(members) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"`{next(n for n in members if names.count(n) > 1)}` is given twice")
    return members


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


class _Scanner:
    def __init__(self, file: IO[str]) -> None:
        self.line = 1
        self._file = file
        self._text = ""
        self._at = 0

    def _fill(self) -> bool:
        piece = self._file.read(max(_PIECE_CHARS, len(self._text) - self._at))
        self._text, self._at = self._text[self._at :] + piece, 0
        return bool(piece)

    def _advance(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        if self._text.startswith("{", self._at):
            return "{"
        while True:
            if space := _SPACE.match(self._text, self._at):
                self._advance(space.end())
            if self._at < len(self._text) or not self._fill():
                return self._text[self._at : self._at + 1]

    def skip(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def expect(self, character: str) -> None:
        if not self.skip(character):
            found = repr(self.peek()) if self.peek() else "the end of the file"
            raise ValueError(f"line {self.line}: the JSON needs {character!r} here, not {found}")

    def at_wrapper(self) -> bool:
        return bool(_WRAPPER.match(self._text, self._at))

    def value(self) -> tuple[int, Json]:
        self.peek()
        line = self.line
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except json.JSONDecodeError as error:
                at = line + self._text.count("\n", self._at, len(error.doc[: error.pos].rstrip()))
                if len(self._text) - self._at > MAX_REQUEST_BYTES or not self._fill():
                    problem = error.msg.removesuffix(" at").removesuffix(" starting").lower()
                    raise ValueError(f"line {at}: the JSON is not valid: {problem}") from None
            except RecursionError:
                raise ValueError(f"line {line}: it is nested over {MAX_VALUE_DEPTH} deep") from None
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from None
            else:
                self._advance(end)
                return line, value


def json_rows(file: IO[str]) -> Iterator[tuple[int, Json]]:
    """Each record with the line on which it starts. Raises ValueError."""
    scanner = _Scanner(file)
    while first := scanner.peek():
        if first == "[":
            yield from _items(scanner)
        elif scanner.at_wrapper():
            yield from _members(scanner)
        else:
            line, record = scanner.value()
            yield from ((line, item) for item in _unwrapped(record, line))
        scanner.skip(",")


def _check_beside_records(name: str, value: Json, line: int) -> None:
    """A wrapper's counts and cursors can be left out, but not this."""
    if isinstance(value, list) and value:
        raise ValueError(f"line {line}: `{name}` is not a list that can be imported")
    if name in FIELDS and name != "timestamp" and value:
        raise ValueError(f"line {line}: `{name}` stands beside the records; put it in each of them")


def _unwrapped(record: Json, line: int) -> list[Json]:
    """The records in a page of an API, which may have its counts first, or a wrapper of its own."""
    if isinstance(record, dict) and not record.keys() & _OF_A_RECORD:
        inner = [record[name] for name in _WRAPPED if isinstance(record.get(name), list | dict)]
        if inner:
            for name in record.keys() - _WRAPPED:
                _check_beside_records(name, record[name], line)
            lists = (one if isinstance(one, list) else _unwrapped(one, line) for one in inner)
            return [item for items in lists for item in items]
    return [record]


def _items(scanner: _Scanner) -> Iterator[tuple[int, Json]]:
    scanner.expect("[")
    while not scanner.skip("]"):
        yield scanner.value()
        if not scanner.skip(","):
            scanner.expect("]")
            return


def _members(scanner: _Scanner) -> Iterator[tuple[int, Json]]:
    scanner.expect("{")
    while True:
        line, name = scanner.value()
        scanner.expect(":")
        if name in _WRAPPED and scanner.peek() == "[":
            yield from _items(scanner)
        elif name in _WRAPPED and scanner.peek() == "{":
            yield from ((line, item) for item in _unwrapped(scanner.value()[1], line))
        else:
            _check_beside_records(name, scanner.value()[1], line)
        if not scanner.skip(","):
            scanner.expect("}")
            return
