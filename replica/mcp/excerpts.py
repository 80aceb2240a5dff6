"""Claims and conflicts, cut to fit a model's context."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import msgspec
from msgspec import Struct

from replica.api import reads
from replica.memory import records
from replica.memory.materialize import ONLY_THE_TYPE
from replica.memory.records import Cause, Key
from replica.memory.values import Json, canonical
from replica.printable import revealed

MAX_RIVALS = 10
VALUES_BYTES = 8_000
"""Room for all the values of one fact."""
LABEL_BYTES = 300
NO_KEY = Key("", "", "")
_FEW = 3

_VERIFY = (
    "Rival values are claimed. Check a source, then call `correct`. If you can't, tell the user "
    "that it is disputed rather than choosing. If they can all hold at once, call `link` with kind "
    "`many_values` and the predicate as `a`."
)
_WITHDRAW = "Check a source, then `forget` the wrong value. If both hold, `retract` the `link_id`."


class Result(Struct, frozen=True, omit_defaults=True):
    pass


class Claim(Result, frozen=True):
    """With `truncated`, `value` is only the start of the value's JSON."""

    claim_id: str
    value: Json
    author: str
    confidence: float
    timestamp: datetime
    agent: str | None = None
    valid_until: datetime | None = None
    truncated: bool = False
    context: dict[str, str] | None = None
    key: Key | None = None
    """Where that is not the key under which it is shown."""


class Conflict(Result, frozen=True):
    """One candidate for each rival value. `read` has those that are left out."""

    conflict_id: str
    key: Key
    candidates: tuple[Claim, ...]
    advice: str
    more_values: int = 0
    link_id: str | None = None
    reason: str | None = None


class Near(Result, frozen=True):
    key: Key
    values: tuple[Json, ...]


class Stale(Result, frozen=True):
    claim_id: str
    because: tuple[Cause, ...]
    key: Key
    value: Json


def encode(result: object) -> bytes:
    """As a model gets it."""
    return revealed(msgspec.json.encode(result))


def start(text: str, room: int) -> str:
    """Measured as JSON, in which one character can take six bytes."""
    part = text[:room]
    while part and len(encode(part)) > room:
        part = part[: len(part) * 9 // 10]
    return part


def clip(text: str, room: int = LABEL_BYTES) -> str:
    return part if (part := start(text, room)) == text else part + "…"


def value(whole: Json, room: int = LABEL_BYTES) -> Json:
    return clip(msgspec.json.encode(whole).decode(), room) if len(encode(whole)) > room else whole


def agent(said: records.Claim | records.Retraction) -> str | None:
    name = records.agent_of(said)
    return name and clip(name)


def claims(
    some: Sequence[records.Claim], room: int = VALUES_BYTES, under: Key | None = None
) -> tuple[Claim, ...]:
    """Short values leave their share of the room to long ones."""
    share = room
    for left, size in zip(
        range(len(some), 0, -1),
        sorted(len(encode(c.value)) for c in some),
        strict=True,
    ):
        if size > (share := room // left):
            break
        room -= size

    def brief(claim: records.Claim) -> Claim:
        shown = value(claim.value, share)
        return Claim(
            *(claim.claim_id, shown, claim.author, claim.confidence, claim.timestamp),
            agent(claim),
            claim.valid_until,
            shown is not claim.value,
            {clip(k, 64): clip(v, 64) for k, v in claim.context.items()} or None,
            None if under in (None, claim.key) else claim.key,
        )

    return tuple(map(brief, some))


def conflict(found: records.Conflict | None, room: int = VALUES_BYTES) -> Conflict | None:
    if found is None:
        return None
    if found.link_id:
        sides = [*{claim.claim_ref: claim for claim in found.candidates}.values()][:MAX_RIVALS]
        advice = _WITHDRAW  # the link's reason is stored text, and must not pass for ours
        return Conflict(
            found.conflict_id,
            found.key,
            claims(sides, room, found.key),
            advice,
            0,
            found.link_id,
            clip(found.reason),
        )
    newest = {canonical(claim.value): claim for claim in found.candidates}
    rivals = [newest[canonical(value)] for value in found.distinct_values[-MAX_RIVALS:]]
    advice = _VERIFY
    if found.reason.endswith(ONLY_THE_TYPE):
        advice = f"{ONLY_THE_TYPE.capitalize()}. {advice}"
    left_out = len(found.distinct_values) - len(rivals)
    return Conflict(found.conflict_id, found.key, claims(rivals, room, found.key), advice, left_out)


def near(found: Sequence[reads.Near]) -> tuple[Near, ...]:
    return tuple(
        Near(n.key, tuple(value(v, 100) for v in n.values[-_FEW:])) for n in found[: 2 * _FEW]
    )


def stale(found: Iterable[records.Stale]) -> tuple[Stale, ...]:
    return tuple(Stale(s.claim_id, s.because[:_FEW], s.key, value(s.value)) for s in found)
