"""Op ids and public keys as text, and compact lists of op ids."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator

ID_BYTES = 32
ID_CHARS = 52

_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"
_PAIRS = [high + low for high in _ALPHABET for low in _ALPHABET]
_TO_DIGITS = str.maketrans(_ALPHABET, "0123456789abcdefghijklmnopqrstuv")
_TEXT = re.compile(f"[{_ALPHABET}]+")


def to_text(raw: bytes) -> str:
    """Lower-case Crockford base32, which sorts as the bytes do."""
    bits = len(raw) * 8
    number = int.from_bytes(raw) << -bits % 10
    # Ten bits at a time, which takes a third of what base64.b32encode does.
    pairs = [_PAIRS[number >> shift & 1023] for shift in range((bits - 1) // 10 * 10, -1, -10)]
    return "".join(pairs)[: (bits + 4) // 5]


def from_text(text: str) -> bytes:
    """The inverse of `to_text`. Raises ValueError for text that it could not have written."""
    size, spare_bits = divmod(len(text) * 5, 8)
    if _TEXT.fullmatch(text) and spare_bits < 5:
        number = int(text.translate(_TO_DIGITS), 32)
        if number % (1 << spare_bits) == 0:
            return (number >> spare_bits).to_bytes(size)
    raise ValueError("it is not lower-case Crockford base32")


def prefix_range(prefix: str) -> tuple[bytes, bytes]:
    """The lowest and highest id whose text starts with `prefix`."""
    if len(prefix) > ID_CHARS:
        raise ValueError(f"an id has at most {ID_CHARS} characters")
    if len(prefix) == ID_CHARS:
        return from_text(prefix), from_text(prefix)
    if not prefix:
        raise ValueError("it is empty")
    return from_text(prefix.ljust(ID_CHARS, "0")), from_text(prefix.ljust(ID_CHARS - 1, "z") + "g")


def split_ids(packed: bytes) -> list[bytes]:
    return [packed[at : at + ID_BYTES] for at in range(0, len(packed), ID_BYTES)]


def position(packed: bytes, op_id: bytes) -> int:
    """The byte offset at which `op_id` is, or would be, in sorted packed ids."""
    offsets = range(0, len(packed), ID_BYTES)
    return bisect_left(offsets, op_id, key=lambda at: packed[at : at + ID_BYTES]) * ID_BYTES


class IdList:
    """A frozen set of op ids at 32 bytes each: rotation puts every old op in such a list."""

    __slots__ = ("_first", "_packed", "last")

    def __init__(self, ids: Iterable[bytes]) -> None:
        self._packed = b"".join(sorted(ids))
        self._first = self._packed[:ID_BYTES]
        self.last = self._packed[-ID_BYTES:]

    def __contains__(self, op_id: bytes) -> bool:
        if not self._first <= op_id <= self.last:
            return False
        return self._packed.startswith(op_id, position(self._packed, op_id))

    def __len__(self) -> int:
        return len(self._packed) // ID_BYTES

    def __getitem__(self, index: int) -> bytes:
        return self._packed[index * ID_BYTES : (index + 1) * ID_BYTES]

    def __iter__(self) -> Iterator[bytes]:
        return iter(split_ids(self._packed))
