"""Streams the records of a JSON file: lines, an array, or arrays inside one wrapping object."""

import json
import re
from collections.abc import Iterator
from typing import IO

from replica.files import foreign
from replica.files.cells import FIELDS
from replica.files.text import Warn
from replica.limits import MAX_REQUEST_BYTES, MAX_VALUE_DEPTH
from replica.memory.values import Json

_PIECE_CHARS = 256 * 1024
_SPACE = re.compile(r"[\s\ufeff]*")  # joined files have a byte-order mark in the middle
_COMMENTS = ("#", "/")
_WRAPPED = ("results", "relations", "entities", "claims", "data", "memories", "items")
_OF_A_RECORD = {"subject", "value", "memory", "entityType", "relationType", "observations"}
_INSIDE_A_RECORD = {*_OF_A_RECORD, *FIELDS}
_OF_TEXTS = re.compile("memor|fact|note", re.I)
_WRAPPER = re.compile(rf'\{{\s*"(?:{"|".join(_WRAPPED)})"\s*:\s*\[')


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    members = dict(pairs)
    if len(members) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"`{next(n for n in members if names.count(n) > 1)}` is given twice")
    return members


_DECODER = json.JSONDecoder(object_pairs_hook=_unique)


class _TooLargeError(ValueError):
    pass


class _Scanner:
    def __init__(self, file: IO[str]) -> None:
        self.line = 1
        self.comments: list[int] = []
        """Their lines."""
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

    def peek_past_comments(self) -> str:
        while (first := self.peek()) in _COMMENTS:
            while (end := self._text.find("\n", self._at)) < 0 and self._fill():
                pass
            if not self._text.startswith(("#", "//"), self._at):
                break
            self.comments.append(self.line)
            self._advance(len(self._text) if end < 0 else end)
        return first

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
                is_too_large = len(self._text) - self._at > MAX_REQUEST_BYTES
                if is_too_large or not self._fill():
                    kind = _TooLargeError if is_too_large else ValueError
                    problem = error.msg.removesuffix(" at").removesuffix(" starting").lower()
                    raise kind(f"line {at}: the JSON is not valid: {problem}") from None
            except RecursionError:
                raise ValueError(f"line {line}: it is nested over {MAX_VALUE_DEPTH} deep") from None
            except ValueError as error:
                raise ValueError(f"line {line}: {error}") from None
            else:
                self._advance(end)
                return line, value


def is_json(file: IO[str]) -> bool:
    scanner = _Scanner(file)
    first = scanner.peek_past_comments()
    # A title such as `[Export]` is not an array.
    found = (
        scanner.peek_past_comments() in ("", "{", "]", "[") if scanner.skip("[") else first == "{"
    )
    file.seek(0)
    return found or not (first or scanner.comments)


def json_rows(file: IO[str], warn: Warn) -> Iterator[tuple[int, Json]]:
    """Each record with the line on which it starts. Raises ValueError."""
    scanner = _Scanner(file)
    while first := scanner.peek_past_comments():
        if first == "[":
            yield from _items(scanner)
        elif scanner.at_wrapper():
            yield from _members(scanner)
        else:
            try:
                line, record = scanner.value()
            except _TooLargeError:  # for one record, so it can only be a wrapper
                yield from _members(scanner)
            else:
                yield from ((line, item) for item in _unwrapped(record, line))
        scanner.skip(",")
    if comments := scanner.comments:
        more = f" and {len(comments) - 1:,} more" if len(comments) > 1 else ""
        warn(f"a comment was skipped on line {comments[0]}{more}")


def _check_beside_records(name: str, value: Json, line: int) -> None:
    """A wrapper's counts and cursors can be left out, but not this."""
    if isinstance(value, list) and value:
        raise ValueError(f"line {line}: `{name}` is not a list that can be imported")
    if name in FIELDS and name != "timestamp" and value:
        raise ValueError(f"line {line}: `{name}` stands beside the records; put it in each of them")


def _unwrapped(record: Json, line: int) -> list[Json]:
    """The records in a page of an API, which may have its counts first, or a wrapper of its own."""
    if not isinstance(record, dict) or record.keys() & _OF_A_RECORD:
        return [record]
    inner = [name for name, held in record.items() if _holds_records(name, held)]
    has_own_text = any(isinstance(record.get(name), str) for name in ("text", "content"))
    if not inner or (has_own_text and not record.keys() & _WRAPPED):
        return [record]
    inner = [name for name in inner if name in _WRAPPED] or [
        max(inner, key=lambda n: len(record[n]))
    ]
    for name in record.keys() - inner:
        _check_beside_records(name, record[name], line)
    found: list[Json] = []
    for held in map(record.get, inner):
        found += map(_as_record, held) if isinstance(held, list) else _unwrapped(held, line)
    return found


def _holds_records(name: str, held: Json) -> bool:
    if name in _WRAPPED or name in _INSIDE_A_RECORD:
        return name in _WRAPPED and isinstance(held, list | dict)
    if isinstance(held, dict):
        return any(_holds_records(*member) and member[1] for member in held.items())
    if not isinstance(held, list):
        return False
    return all(_is_record(name, item) for item in held) if held else bool(_OF_TEXTS.search(name))


def _is_record(name: str, item: Json) -> bool:
    """In a list of any name. Bare texts could be tags, unless that name says otherwise."""
    if isinstance(item, str):
        return bool(_OF_TEXTS.search(name))
    return isinstance(item, dict) and ("subject" in item or foreign.is_foreign(item) or "a" in item)


def _as_record(item: Json) -> Json:
    return {"text": item} if isinstance(item, str) else item


def _items(scanner: _Scanner) -> Iterator[tuple[int, Json]]:
    scanner.expect("[")
    while scanner.peek_past_comments() != "]":
        yield scanner.value()
        scanner.peek_past_comments()
        if not scanner.skip(","):
            break
    scanner.expect("]")


def _members(scanner: _Scanner) -> Iterator[tuple[int, Json]]:
    scanner.expect("{")
    is_first_list, taken = True, ""
    while True:
        line, name = scanner.value()
        scanner.expect(":")
        if name not in _INSIDE_A_RECORD and scanner.peek() == "[":
            for at, item in _items(scanner):
                if not (name in _WRAPPED or (is_first_list and _is_record(name, item))):
                    _check_beside_records(name, [item], line)
                yield at, _as_record(item)
                taken = name
            is_first_list = not taken
        elif name in _WRAPPED and scanner.peek() == "{":
            yield from ((line, item) for item in _unwrapped(scanner.value()[1], line))
        else:
            _check_beside_records(name, scanner.value()[1], line)
        if not scanner.skip(","):
            scanner.expect("}")
            return
