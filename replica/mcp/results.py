"""What a model is shown: small enough for its context, and never a value without its rivals."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

import msgspec
from msgspec import Struct

from replica.api import reads
from replica.limits import MAX_PATH_STEPS
from replica.memory import records
from replica.memory.records import Key
from replica.memory.values import Json, canonical
from replica.memory.view import FactStatus

MAX_RESULT_BYTES = 32_000
MAX_RIVALS = 10
_VALUES_BYTES = 8_000
"""Room for all the values of one fact."""
_LABEL_BYTES = 300
_MAX_EVIDENCE = 5

_VERIFY = (
    "Rival values are claimed. Check a source, then call `correct`. "
    "If you can't, tell the user that it is disputed rather than choosing."
)


class _Result(Struct, frozen=True, omit_defaults=True):
    pass


class Claim(_Result, frozen=True):
    """With `truncated`, `value` is only the start of the value's JSON."""

    claim_id: str
    value: Json
    author: str
    confidence: float
    timestamp: datetime
    agent: str | None = None
    valid_until: datetime | None = None
    truncated: bool = False


class Conflict(_Result, frozen=True):
    """One candidate for each rival value. `history` has those that are left out."""

    conflict_id: str
    key: Key
    candidates: tuple[Claim, ...]
    advice: str
    more_values: int = 0


class Written(_Result, frozen=True):
    claim_id: str
    claim_ref: str
    status: Literal["active", "conflict", "suppressed"]
    conflict: Conflict | None = None
    retracted: int = 0
    warnings: tuple[str, ...] = ()


class Fact(_Result, frozen=True):
    key: Key
    status: FactStatus
    reason: str
    selected: tuple[Claim, ...]
    conflict: Conflict | None = None
    more_values: int = 0


class Facts(_Result, frozen=True):
    facts: tuple[Fact, ...]
    next: str | None
    read: reads.Read


class Hit(_Result, frozen=True):
    key: Key
    claim: Claim
    disputed: bool
    conflict: Conflict | None = None


class Hits(_Result, frozen=True):
    items: tuple[Hit, ...]
    total: int
    next: str | None


class Step(_Result, frozen=True):
    key: Key
    status: FactStatus
    value: Json
    conflict: Conflict | None = None


class Path(_Result, frozen=True):
    value: Json
    disputed: bool
    steps: tuple[Step, ...]


class Paths(_Result, frozen=True):
    items: tuple[Path, ...]
    advice: str | None = None


class Conflicts(_Result, frozen=True):
    items: tuple[Conflict, ...]
    total: int
    next: str | None


class Entry(_Result, frozen=True):
    """A claim with the pointers of its evidence, or a retraction with its reason."""

    op_id: str
    type: Literal["claim", "retraction"]
    time: datetime
    author: str
    claim: Claim | None = None
    retracted: bool = False
    evidence: tuple[str, ...] = ()
    target_claim_id: str | None = None
    reason: str | None = None


class History(_Result, frozen=True):
    items: tuple[Entry, ...]
    total: int
    next: str | None
    conflict: Conflict | None = None


def _clip(text: str, room: int = _LABEL_BYTES) -> str:
    """Measured as JSON, in which one character can take six bytes."""
    start = text[:room]
    while len(msgspec.json.encode(start)) > room:
        start = start[: len(start) * 3 // 4]
    return text if start == text else start + "…"


def _claims(claims: Sequence[records.Claim], room: int = _VALUES_BYTES) -> tuple[Claim, ...]:
    def brief(claim: records.Claim) -> Claim:
        spelled, share = msgspec.json.encode(claim.value), room // len(claims)
        agent = claim.provenance.get("agent")
        return Claim(
            claim.claim_id,
            _clip(spelled.decode(), share) if len(spelled) > share else claim.value,
            claim.author,
            claim.confidence,
            claim.timestamp,
            _clip(agent) if isinstance(agent, str) else None,
            claim.valid_until,
            len(spelled) > share,
        )

    return tuple(map(brief, claims))


def conflict(found: records.Conflict, room: int = _VALUES_BYTES) -> Conflict:
    newest = {canonical(claim.value): claim for claim in found.candidates}
    rivals = [newest[canonical(value)] for value in found.distinct_values[-MAX_RIVALS:]]
    left_out = len(found.distinct_values) - len(rivals)
    return Conflict(found.conflict_id, found.key, _claims(rivals, room), _VERIFY, left_out)


def facts(view: reads.View) -> Facts:
    claims = {claim.claim_id: claim for claim in view.selected}
    conflicts = {found.key: found for found in (*view.unresolved, *view.surfaced_conflicts)}
    shown = []
    for e in view.explanations:
        selected = [claims[claim_id] for claim_id in e.selected[-2 * MAX_RIVALS :]]
        rivals = conflict(conflicts[e.key]) if e.key in conflicts else None
        left_out = len(e.selected) - len(selected)
        shown.append(Fact(e.key, e.status, e.reason, _claims(selected), rivals, left_out))
    return Facts(tuple(shown), view.next, view.read)


def hits(page: reads.Page[reads.Hit]) -> Hits:
    shown = (
        Hit(
            h.claim.key,
            _claims([h.claim])[0],
            h.disputed,
            conflict(h.conflict) if h.conflict else None,
        )
        for h in page.items
    )
    return Hits(tuple(shown), page.total, page.next)


def paths(page: reads.Page[reads.Path]) -> Paths:
    room = _VALUES_BYTES // MAX_PATH_STEPS

    def brief(value: Json) -> Json:
        spelled = msgspec.json.encode(value)
        return _clip(spelled.decode(), room) if len(spelled) > room else value

    def step(s: reads.Step) -> Step:
        return Step(
            s.key, s.status, brief(s.value), conflict(s.conflict, room) if s.conflict else None
        )

    shown = tuple(Path(brief(p.value), p.disputed, tuple(map(step, p.steps))) for p in page.items)
    return Paths(shown, None if shown else "The question names no known subject. Use `search`.")


def conflicts(page: reads.Page[records.Conflict]) -> Conflicts:
    return Conflicts(tuple(map(conflict, page.items)), page.total, page.next)


def history(
    page: reads.Page[reads.HistoryEntry], current: records.Conflict | None, only: str | None
) -> History:
    """A claim can cite evidence of any namespace. `only` is the one that may be shown."""

    def entry(e: reads.HistoryEntry) -> Entry:
        cited = [_clip(found.pointer) for found in e.evidence if only in (None, found.namespace)]
        return Entry(
            e.op_id,
            e.type,
            e.time,
            e.author,
            _claims([e.claim])[0] if e.claim else None,
            bool(e.retracted_by),
            tuple(cited[:_MAX_EVIDENCE]),
            e.retraction.target_claim_id if e.retraction else None,
            _clip(e.retraction.reason) if e.retraction else None,
        )

    rivals = conflict(current) if current else None
    return History(tuple(map(entry, page.items)), page.total, page.next, rivals)
