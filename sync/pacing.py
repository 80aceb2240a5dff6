"""How often, and in how large frames, a replica may speak."""

from sync.limits import FRAME_OVERHEAD_BYTES, MAX_FRAME_BYTES, MIN_FRAME_BYTES

_FIRST_PROOF = 16
_MAX_PROOF = 4096


class TokenBucket:
    """Allows `rate` events a second, and a burst of `burst` (by default one second's worth)."""

    def __init__(self, rate: float, burst: float | None = None) -> None:
        self._rate = rate
        self._burst = self._tokens = rate if burst is None else burst
        self._at: float | None = None

    def take(self, now: float) -> bool:
        elapsed = 0.0 if self._at is None else now - self._at
        self._tokens = min(self._burst, self._tokens + elapsed * self._rate)
        self._at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class FrameSize:
    """The largest frame worth sending. Brokers drop oversized messages without a word.

    It shrinks when large frames go missing and grows after a run of full ones got through. That
    run must be longer each time, so a broker with a real limit is seldom provoked.
    """

    def __init__(self) -> None:
        self.limit = MAX_FRAME_BYTES
        self._proof = _FIRST_PROOF
        self._delivered = 0

    @property
    def budget(self) -> int:
        return self.limit - FRAME_OVERHEAD_BYTES

    def lost(self, size: int) -> None:
        """A frame of up to `size` bytes went missing."""
        if MIN_FRAME_BYTES < size <= self.limit:
            self.limit = max(MIN_FRAME_BYTES, self.limit // 4)
            self._proof = min(_MAX_PROOF, self._proof * 2)
            self._delivered = 0

    def delivered(self, size: int) -> None:
        if size > self.budget // 2:
            self._delivered += 1
            if self._delivered >= self._proof:
                self.limit = min(MAX_FRAME_BYTES, self.limit * 2)
                self._delivered = 0
