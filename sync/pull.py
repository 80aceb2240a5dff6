"""One pull: fetching what one peer has in one lane and we lack.

It works through a queue of three kinds of task, depth first and in id order:

    compare a prefix  -> Ask       -> for each part that differs, compare or fetch it
    fetch a range     -> Want      -> ops, the rest of the range, and ids of large ops
    fetch a large op  -> WantPiece -> the next piece

A range is fetched once we hold few enough ids in it to list them. An unanswered request's tasks
go back in the queue.
"""

import os
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from crypto.envelope import Op
from sync import limits
from sync.digest import IdTrie
from sync.frames import op_from_wire
from sync.messages import (
    Answer,
    Ask,
    Digests,
    Lane,
    Ops,
    Piece,
    Range,
    Request,
    Want,
    WantPiece,
    fingerprint,
)
from sync.pacing import FrameSize

_TYPICAL_OP_BYTES = 200
_PREFIX_ANSWER_BYTES = 3000  # the digests for one prefix, with long suffixes
_RANGE_BYTES = 110  # a range without its fingerprints


@dataclass(frozen=True)
class _Compare:
    prefix: str


@dataclass(frozen=True)
class _Fetch:
    prefix: str
    expected: int
    after: bytes = b""


@dataclass(frozen=True)
class _FetchLarge:
    op_id: bytes


_Task = _Compare | _Fetch | _FetchLarge


@dataclass(frozen=True)
class _Pending:
    request: Request
    tasks: list[_Task]
    sent_at: float
    expires_at: float
    frame_limit: int


class Pull:
    def __init__(
        self,
        run: bytes,
        lane: Lane,
        trie: IdTrie,
        size: FrameSize,
        partial: dict[bytes, bytes],
        numbers: Iterator[int],
        now: float,
    ) -> None:
        """`partial` holds the first pieces of large ops. It outlives the pull, as `size` does."""
        self.run = run
        self.lane = lane
        self.began = now
        self.their_root: bytes | None = None
        self.failure: str | None = None
        self.unadmitted = 0
        self.added = 0
        self._trie = trie
        self._size = size
        self._partial = partial
        self._numbers = numbers
        self._salt = os.urandom(16)
        self._tasks: deque[_Task] = deque([_Compare("")])
        self._pending: dict[int, _Pending] = {}
        self._strikes = 0
        self._round_trip_s = 0.0
        self._progress_at = now

    @property
    def finished(self) -> bool:
        return self.failure is not None or not (self._tasks or self._pending or self.unadmitted)

    @property
    def deadline(self) -> float:
        return min((p.expires_at for p in self._pending.values()), default=float("inf"))

    def admitted(self, added: int, now: float) -> None:
        self.unadmitted -= 1
        self.added += added
        if added:
            self._progress_at = now

    def abandon(self, why: str) -> None:
        # A broker may disconnect the peer for an oversized answer before any request expires.
        for pending in self._pending.values():
            self._lost(pending)
        self.failure = why

    def cut_short(self) -> None:
        """End it with nobody at fault, and nothing settled."""
        self._tasks.clear()
        self._pending.clear()
        self.their_root = None

    def expire(self, now: float) -> bool:
        """Whether any request went unanswered."""
        expired = [n for n, pending in self._pending.items() if pending.expires_at <= now]
        for number in reversed(expired):
            pending = self._pending.pop(number)
            self._lost(pending)
            self._tasks.extendleft(reversed(pending.tasks))
        if expired and not self._pending:
            self._strikes += 1
        if self._strikes >= limits.PULL_STRIKES:
            self.failure = "it stopped answering requests"
        elif not self.unadmitted:  # or the delay may be our own
            self.demand_progress(now)
        return bool(expired)

    def demand_progress(self, now: float) -> None:
        if not self.failure and now - self._progress_at > limits.PULL_WITHOUT_PROGRESS_S:
            self.failure = "its answers brought nothing new"

    def _lost(self, pending: _Pending) -> None:
        if not isinstance(pending.request, Ask) or len(pending.tasks) > 1:
            self._size.lost(pending.frame_limit)

    def requests(self, now: float) -> Iterator[Request]:
        while self._tasks and not self.failure and len(self._pending) < limits.MAX_IN_FLIGHT:
            taken: list[_Task] = []
            request = self._next_request(next(self._numbers), taken)
            if request is not None:
                timeout = max(limits.REQUEST_TIMEOUT_S, 4 * self._round_trip_s) * 2**self._strikes
                expires_at = now + min(timeout, limits.MAX_REQUEST_TIMEOUT_S)
                self._pending[request.request] = _Pending(
                    request, taken, now, expires_at, self._size.limit
                )
                yield request

    def _next_request(self, number: int, taken: list[_Task]) -> Request | None:
        budget = self._size.budget
        first = self._tasks[0]
        if isinstance(first, _FetchLarge):
            taken.append(self._tasks.popleft())
            if first.op_id in self._trie:
                return None
            offset = len(self._partial.get(first.op_id, b""))
            return WantPiece(number, self.lane, budget, first.op_id, offset)
        if isinstance(first, _Compare):
            most = min(limits.MAX_ASK_PREFIXES, budget // _PREFIX_ANSWER_BYTES)
            prefixes: list[str] = []
            while self._tasks and len(taken) < most and isinstance(self._tasks[0], _Compare):
                prefixes.append(self._tasks[0].prefix)
                taken.append(self._tasks.popleft())
            return Ask(number, self.lane, self._salt, tuple(prefixes))
        ranges = self._take_ranges(budget, taken)
        return Want(number, self.lane, self._salt, budget, tuple(ranges)) if ranges else None

    def _take_ranges(self, budget: int, taken: list[_Task]) -> list[Range]:
        ranges: list[Range] = []
        request_bytes = answer_bytes = 0
        while self._tasks and isinstance(task := self._tasks[0], _Fetch):
            held = list(islice(self._trie.ids(task.prefix, task.after), limits.MAX_HAVE_IDS + 1))
            if len(held) > limits.MAX_HAVE_IDS:  # pushes filled the range in the meantime
                self._tasks[0] = _Compare(task.prefix)
                break
            have = b"".join(fingerprint(self._salt, op_id) for op_id in held)
            request_bytes += len(have) + _RANGE_BYTES
            answer_bytes += task.expected * _TYPICAL_OP_BYTES
            full = max(request_bytes, answer_bytes) > budget
            if ranges and (full or len(ranges) == limits.MAX_WANT_RANGES):
                break
            ranges.append(Range(task.prefix, task.after, have))
            taken.append(self._tasks.popleft())
        return ranges

    def receive(self, answer: Answer, now: float) -> list[Op]:
        """Take an answer, and return the ops in it. They are not checked here."""
        pending = self._pending.pop(answer.request, None)
        if pending is None:
            return []
        self._strikes = 0
        self._round_trip_s = max(now - pending.sent_at, 0.9 * self._round_trip_s)
        ops: list[Op] = []
        match pending.request, answer:
            case Ask() as ask, Digests() if len(answer.parts) == len(ask.prefixes):
                follow_up = self._compare(ask, answer)
            case Want(), Ops():
                self._size.delivered(sum(map(len, answer.ops)))
                ops = [op_from_wire(wire) for wire in answer.ops]
                follow_up = self._rest(pending.tasks, answer)
            case WantPiece() as want, Piece():
                self._size.delivered(len(answer.data))
                ops, follow_up = self._assemble(want, answer)
            case _:
                self.failure = "it refused our request"
                return []
        self._tasks.extendleft(reversed(follow_up))
        if len(self._tasks) > limits.MAX_PULL_TASKS:
            self.failure = "its digests differ in too many places"
        return ops

    def _compare(self, ask: Ask, digests: Digests) -> list[_Task]:
        if self.their_root is None:
            self.their_root = digests.root
        fetches: list[_Task] = []
        compares: list[_Task] = []
        for prefix, parts in zip(ask.prefixes, digests.parts, strict=True):
            for part in parts:
                ours = self._trie.summary((prefix + part.suffix)[:64])
                if fingerprint(self._salt, ours.digest) == part.fingerprint:
                    continue
                if ours.size <= limits.MAX_HAVE_IDS:
                    fetches.append(_Fetch(ours.prefix, max(1, part.size - ours.size)))
                elif part.suffix:
                    compares.append(_Compare(ours.prefix))
                else:
                    # Their few ids make no parts, so divide the prefix where we hold too many.
                    compares.extend(_Compare(f"{prefix}{digit:x}") for digit in range(16))
        return fetches + compares

    def _rest(self, tasks: list[_Task], answer: Ops) -> list[_Task]:
        rest = tasks[answer.done :]
        if rest and isinstance(cut := rest[0], _Fetch):
            expected = max(1, cut.expected - len(answer.ops))
            rest[0] = replace(cut, after=max(cut.after, answer.after), expected=expected)
        return [*map(_FetchLarge, answer.large), *rest]

    def _assemble(self, want: WantPiece, piece: Piece) -> tuple[list[Op], list[_Task]]:
        so_far = self._partial.pop(want.op_id, b"")
        if not piece.data:  # they no longer hold it
            return [], []
        if len(so_far) == want.offset:
            so_far += piece.data
        if len(so_far) < piece.total:
            self._partial[want.op_id] = so_far
            if len(self._partial) > limits.MAX_PARTIAL_OPS:
                del self._partial[next(iter(self._partial))]
            return [], [_FetchLarge(want.op_id)]
        op = op_from_wire(so_far)
        if op.op_id != want.op_id:
            self.failure = "the pieces of an op did not match its id"
            return [], []
        return [op], []
