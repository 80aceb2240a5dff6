"""A hash trie over op ids.

The digest of a set of ids depends on the set alone:

- up to 32 ids: SHA-256 of 0x00 and the ids in order;
- more: split them by the first hex digit on which they differ, and take SHA-256 of 0x01 and
  the digests of the parts in order.

Ids are held packed, in buckets, at about 32 bytes each. Digests are cached on the nodes and
recomputed only along changed paths, when next asked for.
"""

import heapq
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from hashlib import sha256
from typing import NamedTuple

from crypto.ids import ID_BYTES, position, split_ids

LEAF_IDS = 32
_BUCKET_IDS = 512
_STEP_IDS = 4096
_HEX = "0123456789abcdef"


class Summary(NamedTuple):
    prefix: str
    size: int
    digest: bytes


class _Node:
    """A bucket of packed ids or, once that grew too large, a branch on the next hex digit."""

    __slots__ = ("children", "digest", "packed", "size")

    def __init__(self, packed: bytes = b"") -> None:
        self.packed = packed
        self.children: dict[int, _Node] | None = None
        self.size = len(packed) // ID_BYTES
        self.digest: bytes | None = None


class IdTrie:
    def __init__(self, ids: Iterable[bytes] = ()) -> None:
        self._root = _Node()
        self.add(ids)

    def __len__(self) -> int:
        return self._root.size

    def __contains__(self, op_id: bytes) -> bool:
        return len(op_id) == ID_BYTES and self._find(op_id.hex()).size == 1

    @property
    def root(self) -> bytes:
        return _digest(self._root)

    def hash_in_steps(self) -> Iterator[None]:
        """Do the work that `root` would, with pauses, in which ids may be added or removed."""
        waiting, hashed = [self._root], 0
        while waiting:
            if (node := waiting.pop()).digest is not None:
                continue
            if node.children is not None and node.size > _STEP_IDS:
                waiting += node.children.values()
                continue
            _digest(node)
            if (hashed := hashed + node.size) >= _STEP_IDS:
                hashed = 0
                yield

    def add(self, ids: Iterable[bytes]) -> None:
        self.add_sorted(sorted(set(ids)))

    def add_sorted(self, ids: Iterable[bytes]) -> None:
        """For ids that are in order, with no repeats. They may be packed together."""
        if packed := b"".join(ids):
            _update(self._root, 0, packed, present=True)

    def remove(self, ids: Iterable[bytes]) -> None:
        if packed := b"".join(sorted(set(ids))):
            _update(self._root, 0, packed, present=False)

    def summary(self, prefix: str) -> Summary:
        node = self._find(prefix)
        return Summary(prefix, node.size, _digest(node))

    def ids(self, prefix: str = "", after: bytes = b"") -> Iterator[bytes]:
        """The ids under a hex prefix that sort after `after`. Don't change the trie meanwhile."""
        return _walk(self._find(prefix), prefix, after)

    def partition(self, prefix: str, most: int) -> list[Summary]:
        """Divide the ids under a prefix into at most `most` parts, splitting the largest first."""
        start = self._find(prefix)
        parts = [(-start.size, prefix, start)] if start.size else []
        while parts and -parts[0][0] > LEAF_IDS:
            _, path, node = parts[0]
            children = _children(node, len(path))
            if len(parts) - 1 + len(children) > most:
                break
            heapq.heappop(parts)
            for digit, child in children.items():
                heapq.heappush(parts, (-child.size, path + _HEX[digit], child))
        return sorted(Summary(path, node.size, _digest(node)) for _, path, node in parts)

    def _find(self, prefix: str) -> _Node:
        node, depth = self._root, 0
        while node.children is not None and depth < len(prefix):
            node = node.children.get(int(prefix[depth], 16)) or _Node()
            depth += 1
        if depth == len(prefix):
            return node
        start = position(node.packed, bytes.fromhex(prefix.ljust(2 * ID_BYTES, "0")))
        end = position(node.packed, bytes.fromhex(prefix.ljust(2 * ID_BYTES + 2, "f")))
        return _Node(node.packed[start:end])


def _split(packed: bytes, depth: int) -> Iterator[tuple[int, bytes]]:
    """Divide sorted ids that share `depth` hex digits by the next one."""
    shift = 0 if depth & 1 else 4
    column = packed[depth >> 1 :: ID_BYTES]
    start = 0
    while start < len(column):
        end = bisect_right(column, column[start] | ((1 << shift) - 1), start)
        yield column[start] >> shift & 15, packed[start * ID_BYTES : end * ID_BYTES]
        start = end


def _update(node: _Node, depth: int, packed: bytes, *, present: bool) -> None:
    node.digest = None
    if node.children is None:
        if present and packed[:ID_BYTES] > node.packed[-ID_BYTES:]:
            node.packed += packed
        else:
            held, given = set(split_ids(node.packed)), set(split_ids(packed))
            node.packed = b"".join(sorted(held | given if present else held - given))
        node.size = len(node.packed) // ID_BYTES
        if node.size <= _BUCKET_IDS:
            return
        packed, node.packed, node.children, node.size = node.packed, b"", {}, 0
    for digit, part in _split(packed, depth):
        child = node.children.setdefault(digit, _Node())
        node.size -= child.size
        _update(child, depth + 1, part, present=present)
        node.size += child.size
        if not child.size:
            del node.children[digit]


def _children(node: _Node, depth: int) -> dict[int, _Node]:
    if node.children is not None:
        return dict(sorted(node.children.items()))
    return {digit: _Node(part) for digit, part in _split(node.packed, depth)}


def _digest(node: _Node) -> bytes:
    if node.digest is None:
        if node.children is None:
            node.digest = _digest_packed(node.packed)
        elif node.size <= LEAF_IDS:
            node.digest = _digest_packed(b"".join(_walk(node, "", b"")))
        else:
            parts = [_digest(child) for _, child in sorted(node.children.items())]
            node.digest = parts[0] if len(parts) == 1 else sha256(b"\1" + b"".join(parts)).digest()
    return node.digest


def _digest_packed(packed: bytes) -> bytes:
    if len(packed) <= LEAF_IDS * ID_BYTES:
        return sha256(b"\0" + packed).digest()
    differing = int.from_bytes(packed[:ID_BYTES]) ^ int.from_bytes(packed[-ID_BYTES:])
    shared_digits = (8 * ID_BYTES - differing.bit_length()) // 4
    parts = [_digest_packed(part) for _, part in _split(packed, shared_digits)]
    return sha256(b"\1" + b"".join(parts)).digest()


def _walk(node: _Node, path: str, after: bytes) -> Iterator[bytes]:
    if node.children is None:
        start = position(node.packed, after + b"\0") if after else 0
        yield from split_ids(node.packed[start:])
        return
    floor = after.hex()[: len(path) + 1]
    for digit, child in sorted(node.children.items()):
        if path + _HEX[digit] >= floor:
            yield from _walk(child, path + _HEX[digit], after)
