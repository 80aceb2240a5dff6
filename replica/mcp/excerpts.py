"""Claims and conflicts, cut to fit a model's context."""

from collections.abc import Iterable, Sequence
from datetime import datetime

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from replica.api import reads
from replica.memory import records
from replica.memory.materialize import ONLY_THE_TYPE
from replica.memory.records import Cause, Key
from replica.memory.values import Json
from replica.printable import revealed
from replica.search import passages, words

MAX_RIVALS = 10
VALUES_BYTES = 8_000
"""Room for all the values of one fact."""
LABEL_BYTES = 300
NO_KEY = Key("", "", "")
_FEW = 3
_ABOUT_CHARS, _SHORTEST_LINE = 2000, 10

_VERIFY = (
    "Rival values are claimed. Check a source, then call `correct`. If you can't, tell the user "
    "that it is disputed rather than choosing. If two are one value in other words, `judge` them "
    "`same_value`. If all can hold at once, call `link` with kind `many_values` and the predicate "
    "as `a`."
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
    support: int | None = None
    """In a conflict, how many agents assert its value."""


class Conflict(Result, frozen=True):
    """One candidate for each rival value. `read` has those that are left out."""

    conflict_id: str
    key: Key
    candidates: tuple[Claim, ...]
    advice: str
    more_values: int = 0
    link_id: str | None = None
    reason: str | None = None


class Line(Result, frozen=True):
    """A fact in few words."""

    claim_id: str
    fact: str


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


def _share(sizes: Sequence[int], room: int) -> int:
    """The most for any one. Short values leave their share of the room to long ones."""
    share = room
    for left, size in zip(range(len(sizes), 0, -1), sorted(sizes), strict=True):
        if size > (share := room // left):
            break
        room -= size
    return share


def lines(some: Sequence[records.Claim], room: int, about: str = "") -> tuple[Line, ...]:
    """All of them take at most `room` characters. A long value shows the part that is `about`."""
    terms = words.topic(about[:_ABOUT_CHARS])

    def line(claim: records.Claim, most: int) -> str:
        where = "".join(f" [{name}={value}]" for name, value in claim.context.items())
        key = f"{claim.key.subject} / {claim.key.predicate}{where}"
        text = passages.spelled(claim.value)
        key = passages.around(key, (), max(most // 2, most - len(text) - 2))
        return f"{key}: {passages.around(text, terms, most - len(key) - 2)}"

    def fitted(claim: records.Claim, most: int) -> str:
        chars = most
        while _length(found := line(claim, chars)) > most and chars > _SHORTEST_LINE:
            chars = max(_SHORTEST_LINE, chars * 4 // 5)  # an escape takes several characters
        return found

    room -= _length([Line(claim.claim_id, "") for claim in some])
    share = _share([_length(line(claim, room)) for claim in some], room)
    return tuple(Line(claim.claim_id, fitted(claim, share)) for claim in some)


def _length(result: object) -> int:
    return len(encode(result).decode())


def claims(
    some: Sequence[records.Claim], room: int = VALUES_BYTES, under: Key | None = None
) -> tuple[Claim, ...]:
    share = _share([len(encode(claim.value)) for claim in some], room)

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
    shown = records.sides(found)[-MAX_RIVALS:]
    cut = claims([claim for claim, _ in shown], room, found.key)
    rivals = tuple(replace(c, support=n) for c, (_, n) in zip(cut, shown, strict=True))
    if found.link_id:
        advice = _WITHDRAW  # the link's reason is stored text, and must not pass for ours
        return Conflict(
            found.conflict_id,
            found.key,
            rivals,
            advice,
            0,
            found.link_id,
            clip(found.reason),
        )
    advice = _VERIFY
    if found.reason.endswith(ONLY_THE_TYPE):
        advice = f"{ONLY_THE_TYPE.capitalize()}. {advice}"
    left_out = len(found.distinct_values) - len(rivals)
    return Conflict(found.conflict_id, found.key, rivals, advice, left_out)


def near(found: Sequence[reads.Near]) -> tuple[Near, ...]:
    return tuple(
        Near(n.key, tuple(value(v, 100) for v in n.values[-_FEW:])) for n in found[: 2 * _FEW]
    )


def stale(found: Iterable[records.Stale]) -> tuple[Stale, ...]:
    return tuple(Stale(s.claim_id, s.because[:_FEW], s.key, value(s.value)) for s in found)
