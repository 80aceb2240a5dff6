"""Answers to a peer's pull requests. Each request stands alone, so nothing is remembered."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from crypto.envelope import Op
from crypto.ids import ID_BYTES
from sync.digest import IdTrie
from sync.frames import op_to_wire
from sync.limits import DIGESTS_PER_PREFIX
from sync.messages import (
    FINGERPRINT_BYTES,
    Ask,
    Digests,
    Ops,
    Part,
    Piece,
    Want,
    WantPiece,
    fingerprint,
)

_SMALLEST_OP_BYTES = 128
_ITEM_BYTES = 5  # MessagePack's framing of one byte string


@dataclass(frozen=True)
class Load:
    """Asks the caller to read ops from storage and hand them to `Protocol.loaded`.

    It reads them in order, with None for one that is gone, and may stop as soon as their
    contents add up to more than `max_bytes`.
    """

    ids: Sequence[bytes]
    max_bytes: int
    run: bytes
    request: Want | WantPiece
    ranges: Sequence[int] = ()
    """For each id, the range that it came from."""
    complete: bool = True
    """Whether `ids` is everything that the request asks for."""


def answer_ask(trie: IdTrie, ask: Ask) -> Digests:
    parts = tuple(
        tuple(
            Part(part.prefix[len(prefix) :], part.size, fingerprint(ask.salt, part.digest))
            for part in trie.partition(prefix, DIGESTS_PER_PREFIX)
        )
        for prefix in ask.prefixes
    )
    return Digests(ask.request, trie.root, parts)


def plan_load(trie: IdTrie, run: bytes, request: Want | WantPiece) -> Load:
    """Ids come from the lane's own trie, which is what keeps data from a revoked peer."""
    if isinstance(request, WantPiece):
        return Load([request.op_id] if request.op_id in trie else [], 0, run, request)
    most = request.budget // _SMALLEST_OP_BYTES
    ids: list[bytes] = []
    ranges: list[int] = []
    for index, wanted in enumerate(request.ranges):
        starts = range(0, len(wanted.have), FINGERPRINT_BYTES)
        have = {wanted.have[at : at + FINGERPRINT_BYTES] for at in starts}
        found = trie.ids(wanted.prefix, wanted.after)
        lacking = (i for i in found if fingerprint(request.salt, i) not in have) if have else found
        ids.extend(islice(lacking, most - len(ids)))
        ranges.extend([index] * (len(ids) - len(ranges)))
        if len(ids) == most:
            return Load(ids, request.budget, run, request, ranges, complete=False)
    return Load(ids, request.budget, run, request, ranges)


def answer_load(load: Load, ops: Sequence[Op | None]) -> Ops | Piece:
    request = load.request
    if isinstance(request, WantPiece):
        wire = op_to_wire(ops[0]) if ops and ops[0] else b""
        return Piece(request.request, len(wire), wire[request.offset :][: request.budget])
    fitting: list[bytes] = []
    large: list[bytes] = []
    room, covered = request.budget, 0
    for op in ops:
        if op is not None:
            wire = op_to_wire(op)
            whole = len(wire) + _ITEM_BYTES <= request.budget
            room -= (len(wire) if whole else ID_BYTES) + _ITEM_BYTES
            if room < 0:
                break
            if whole:
                fitting.append(wire)
            else:
                large.append(op.op_id)
        covered += 1
    if covered == len(load.ids) and load.complete:
        done, after = len(request.ranges), b""
    else:
        done, after = load.ranges[covered - 1], load.ids[covered - 1]
    return Ops(request.request, tuple(fitting), tuple(large), done, after)
