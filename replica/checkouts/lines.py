"""Fingerprints some lines of a file, and finds them again."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from hashlib import sha256
from zlib import crc32

from replica.checkouts.pointers import Print

_PROBE = 0xFFF
_TELLING_BYTES = 40
"""Anything shorter may be in another file by chance."""


class Lines:
    """Positions count the lines that are not blank."""

    def __init__(self, content: bytes) -> None:
        stripped = [*map(bytes.strip, content.removeprefix(b"\xef\xbb\xbf").splitlines())]
        self.size = len(content)
        self._numbers = [number for number, line in enumerate(stripped, 1) if line]
        self._texts = [*filter(None, stripped)]
        self._probes = [checksum & _PROBE for checksum in map(crc32, self._texts)]
        self._by_probe = defaultdict[int, list[int]](list)
        for position, probe in enumerate(self._probes):
            self._by_probe[probe].append(position)

    def _digest(self, at: int, count: int) -> str:
        return sha256(b"\n".join(self._texts[at : at + count])).hexdigest()[:16]

    def _around(self, at: int, count: int) -> list[int]:
        return [self._probes[n] if 0 <= n < len(self._texts) else -1 for n in (at - 1, at + count)]

    def first_from(self, number: int) -> int:
        return self._numbers[bisect_left(self._numbers, number)]

    def print_of(self, first: int, last: int) -> Print | None:
        """None if the file has no text there."""
        at = bisect_left(self._numbers, first)
        if (count := bisect_right(self._numbers, last) - at) <= 0:
            return None
        around, digest = self._around(at, count), self._digest(at, count)
        made = Print(digest=digest, count=count, probe=self._probes[at], copies=1, around=around)
        made["copies"] = len(self.find(made))
        return made

    def find(self, sought: Print) -> list[int]:
        count, last = sought["count"], len(self._texts) - sought["count"]
        starts = self._by_probe.get(sought["probe"], ()) if count > 0 else ()
        return [at for at in starts if at <= last and self._digest(at, count) == sought["digest"]]

    def neighbours(self, sought: Print, at: int) -> int:
        """How many of the two are as they were."""
        both = zip(self._around(at, sought["count"]), sought["around"], strict=False)
        return sum(now == then for now, then in both)

    def is_telling(self, sought: Print, at: int) -> bool:
        size = sum(map(len, self._texts[at : at + sought["count"]]))
        return (size >= _TELLING_BYTES and sought["copies"] == 1) or self.neighbours(
            sought, at
        ) == 2

    def span(self, sought: Print, at: int) -> tuple[int, int]:
        return self._numbers[at], self._numbers[at + sought["count"] - 1]
