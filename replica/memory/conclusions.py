"""When a conclusion is stale: a claim that it was derived from, at any depth, no longer stands.

A claim's id is a hash of its inputs' ids, so derivations have no cycles.
"""

from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from replica.limits import MAX_CAUSES
from replica.memory.records import Cause, Claim, Stale, Why


class Memory(Protocol):
    """What the rule needs to know of memory at one instant."""

    @property
    def valid_at(self) -> datetime: ...

    def claim(self, claim_id: str) -> Claim | None:
        """Active or not."""

    def is_purged(self, claim_id: str) -> bool: ...

    def is_retracted(self, claim: Claim) -> bool: ...

    def is_disputed(self, claim: Claim) -> bool: ...

    def equals(self, claim: Claim) -> Sequence[Claim]:
        """The active claims of its value, in its context or a wider one, under any spelling."""

    def equals_of_purged(self, conclusion: Claim, claim_id: str) -> Sequence[Claim]:
        """The active claims of the ref that the conclusion recorded for that input."""


class Input(NamedTuple):
    claim_id: str
    claim: Claim | None
    """If it is here."""
    standing: Sequence[Claim]
    """Itself or, once it has gone, the claims that are equal to it."""
    why: Why | None


def inputs(conclusion: Claim, memory: Memory) -> Iterator[Input]:
    """The direct ones, with what is wrong with each."""
    for claim_id in conclusion.derived_from:
        claim = memory.claim(claim_id)
        gone: Why | None = None
        if claim is None or claim.key.namespace != conclusion.key.namespace:
            claim, gone = None, "purged" if memory.is_purged(claim_id) else "unknown"
            standing = memory.equals_of_purged(conclusion, claim_id) if gone == "purged" else ()
        else:
            if memory.is_retracted(claim):
                gone = "retracted"
            elif claim.valid_until and claim.valid_until <= memory.valid_at:
                gone = "expired"
            standing = memory.equals(claim) if gone else [claim]
        if not standing:
            yield Input(claim_id, claim, standing, gone)
        else:
            is_disputed = all(map(memory.is_disputed, standing))
            yield Input(claim_id, claim, standing, "disputed" if is_disputed else None)


class Tracer:
    """Finds why conclusions are stale, and visits each claim once however many rest on it."""

    def __init__(
        self, memory: Memory, may_be_stale: Callable[[Claim], bool] = lambda _: True
    ) -> None:
        self._memory, self._may_be_stale = memory, may_be_stale
        self._causes: dict[str, list[Cause]] = {}

    def stale(self, claim: Claim) -> Stale | None:
        waiting: list[tuple[Claim, list[Input] | None]] = [(claim, None)]
        while waiting:  # a chain may be deeper than Python's stack
            top, direct = waiting.pop()
            if direct is not None:
                found = {Cause(below.claim_id, below.why) for below in direct if below.why}
                found.update(
                    *(self._causes.get(below.claim_id, ()) for below in direct if below.claim)
                )
                self._causes[top.claim_id] = sorted(found)[:MAX_CAUSES]
            elif top.derived_from and top.claim_id not in self._causes and self._may_be_stale(top):
                waiting.append((top, direct := list(inputs(top, self._memory))))
                waiting += [(below.claim, None) for below in direct if below.claim]
        because = self._causes.get(claim.claim_id)
        return Stale(claim.claim_id, tuple(because), claim.key, claim.value) if because else None
