"""Pages of an answer, and the cursors between them."""

import base64
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import msgspec

from replica.api.reads import Page
from replica.errors import invalid
from replica.limits import MAX_PAGE_BYTES

T = TypeVar("T")


def to_cursor(position: object) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode(position)).decode().rstrip("=")


def from_cursor(cursor: str | None, start: T, kind: Any = None) -> T:
    if cursor is None:
        return start
    try:
        raw = base64.urlsafe_b64decode(cursor + "==")
        position: T = msgspec.json.decode(raw, type=kind or type(start))
    except ValueError:
        raise invalid("`cursor` is not the `next` of an earlier page") from None
    if isinstance(position, int) and not 0 <= position < 2**62:
        raise invalid("`cursor` is not the `next` of an earlier page")
    return position


def take_page(items: Iterator[tuple[object, T]], limit: int) -> tuple[tuple[T, ...], str | None]:
    """Fill a page from items with their positions. It ends early once it is large."""
    page: list[T] = []
    size, last = 0, None
    for position, item in items:
        if len(page) == limit or size > MAX_PAGE_BYTES:
            return tuple(page), to_cursor(last)
        page.append(item)
        size, last = size + len(msgspec.msgpack.encode(item)), position
    return tuple(page), None


def whole(items: Sequence[T]) -> Page[T]:
    return Page(tuple(items), len(items), None)
