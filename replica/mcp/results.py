"""What a model is shown: small enough for its context, and never a value without its rivals."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Literal

import msgspec

from replica.api import reads, writes
from replica.api.branches import Branch, BranchMerged
from replica.limits import MAX_PATH_STEPS
from replica.mcp import excerpts
from replica.mcp.excerpts import (
    LABEL_BYTES,
    VALUES_BYTES,
    Claim,
    Conflict,
    Line,
    Near,
    Result,
    Stale,
    clip,
)
from replica.memory import records
from replica.memory.records import Key
from replica.memory.values import Json, as_text, canonical
from replica.memory.view import FactStatus, disputes_of, own_conflicts

MAX_RESULT_BYTES = 32_000
_ALONE_BYTES = 14_000
"""Room for the values of a fact that has the result to itself."""
_MAX_VALUES = 40
_MAX_DOUBTS = 3
_MAX_EVIDENCE = 16
_MORE = "Some was cut. `read` has the rest."
_NEARBY_CHARS, _PAIR_CHARS = 640, 1400
_CHECK = (
    "If yours can't be true beside a `nearby` fact, or says the same, call `judge`. Else go on."
)
_JUDGE = (
    "Call `judge` once, with a verdict for every pair. Most are `neither`. Use `replaces` only if "
    "you have checked which holds now, and give that one as `a`."
)
_SUSPECTED = "A fact in `suspects` may say otherwise. Check before you act, and `judge` the two."
_OUTDATED = "changed", "gone"
_CHANGED = (
    "A source has changed in this checkout, so verify that fact. Then `correct` or `forget` it or, "
    "if it holds, `remember` it again with the new lines."
)
_NEAR = "Nearly the same key exists. Use it, or `link` with `same_subject` or `same_predicate`."


class Source(Result, frozen=True):
    """`via` is the input of a conclusion that cites it."""

    source: str
    state: str
    claim_id: str
    now_at: str | None = None
    via: str | None = None


class Hit(Result, frozen=True):
    key: Key
    claim: Claim
    disputed: bool
    conflict: Conflict | None = None
    stale: tuple[Stale, ...] = ()
    suspects: tuple[Line, ...] = ()
    excerpt: str | None = None
    sources: tuple[Source, ...] = ()


class Written(Result, frozen=True):
    claim_id: str
    claim_ref: str
    status: Literal["active", "conflict", "suppressed"]
    conflict: Conflict | None = None
    retracted: int = 0
    warnings: tuple[str, ...] = ()
    near: tuple[Near, ...] = ()
    similar: tuple[Hit, ...] = ()
    nearby: tuple[Line, ...] = ()
    advice: str | None = None


class Forgotten(Result, frozen=True):
    retracted: int
    warnings: tuple[str, ...] = ()
    present: tuple[Claim, ...] = ()
    near: tuple[Near, ...] = ()
    would_retract: int = 0
    plan: str | None = None
    advice: str | None = None


class Fact(Result, frozen=True):
    key: Key
    status: FactStatus
    reason: str
    selected: tuple[Claim, ...]
    conflict: Conflict | None = None
    more_values: int = 0
    disputes: tuple[Conflict, ...] = ()
    more_disputes: int = 0
    depends_on: tuple[str, ...] = ()
    stale: tuple[Stale, ...] = ()
    advice: str | None = None
    suspects: tuple[Line, ...] = ()
    sources: tuple[Source, ...] = ()


class Facts(Result, frozen=True):
    facts: tuple[Fact, ...]
    next: str | None
    read: reads.Read
    near: tuple[Near, ...] = ()
    advice: str | None = None


class Listing(Result, frozen=True):
    items: tuple[object, ...]
    total: int
    next: str | int | None
    conflict: Conflict | None = None
    advice: str | None = None


class Step(Result, frozen=True):
    key: Key
    status: FactStatus
    value: Json
    conflict: Conflict | None = None
    stale: bool = False


class Path(Result, frozen=True):
    value: Json
    disputed: bool
    steps: tuple[Step, ...]


class Suspect(Result, frozen=True):
    a: Claim
    b: Claim
    score: float
    judged_by: str | None = None


class Pair(Result, frozen=True):
    a: Line
    b: Line
    namespace: str | None = None
    """Where the request named none."""


class Ruling(Result, frozen=True):
    verdict: str
    retracted: int = 0
    link_id: str | None = None
    warnings: tuple[str, ...] = ()


class Judged(Result, frozen=True):
    results: tuple[Ruling, ...]


class Piece(Result, frozen=True):
    """A part of one value: of the text itself, or else of its JSON."""

    key: Key
    text: str
    is_json: bool
    next: int | None


class Entry(Result, frozen=True):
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
    agent: str | None = None


class Merged(Result, frozen=True):
    added: tuple[Line, ...]
    retracted: tuple[Line, ...]
    conflicts: tuple[Conflict, ...]
    more: int = 0
    plan: str | None = None
    advice: str | None = None


def branches(page: reads.Page[Branch]) -> Listing:
    items = tuple(
        {"name": clip(b.name), "claims": b.claims, "withdrawn": b.withdrawn, "updated": b.updated}
        for b in page.items
    )
    return Listing(items, page.total, None)


def merged(done: BranchMerged, *, is_diff: bool) -> Merged:
    added, retracted = (
        excerpts.lines(some[:_MAX_VALUES], VALUES_BYTES // 2 + _MAX_VALUES * 80)
        for some in (done.added, done.retracted)
    )
    rivals = (excerpts.conflict(one, 2 * LABEL_BYTES) for one in done.conflicts[:_MAX_DOUBTS])
    shown = added, retracted, tuple(filter(None, rivals))
    more = sum(map(len, (done.added, done.retracted, done.conflicts))) - sum(map(len, shown))
    if is_diff:
        return Merged(*shown, more, done.plan, "Nothing has changed yet. To do this, `merge`.")
    return Merged(*shown, more)


def written(done: writes.Claimed, request: writes.ClaimRequest) -> Written:
    about = f"{request.subject} {request.predicate} {as_text(request.value)}"
    return Written(
        done.claim_id,
        done.claim_ref,
        done.status,
        excerpts.conflict(done.conflict),
        len(done.retracted) if isinstance(done, writes.Corrected) else 0,
        tuple(clip(warning, 2 * LABEL_BYTES) for warning in done.warnings),
        excerpts.near(done.near),
        tuple(
            Hit(h.claim.key, excerpts.claims([h.claim], 3 * LABEL_BYTES)[0], h.disputed)
            for h in done.similar
        ),
        excerpts.lines([hit.claim for hit in done.nearby], _NEARBY_CHARS, about),
        _advice(done),
    )


def _advice(done: writes.Claimed) -> str | None:
    said = [_CHECK] if done.nearby or done.similar else []
    return " ".join([*said, _NEAR] if done.near else said) or None


def judged(done: writes.Judged) -> Judged:
    return Judged(
        tuple(Ruling(r.verdict, len(r.retracted), r.link_id, r.warnings) for r in done.results)
    )


def _suspects(others: Iterable[records.Claim]) -> tuple[Line, ...]:
    distinct = {claim.claim_id: claim for claim in others}
    return excerpts.lines([*distinct.values()][:_MAX_DOUBTS], 3 * LABEL_BYTES)


def forgotten(done: writes.Forgotten) -> Forgotten:
    warnings = done.warnings
    if done.more:
        warnings += ("more claims fit than one call takes; repeat it",)
    if not done.examples:
        return Forgotten(len(done.retracted), warnings)
    examples = excerpts.claims(done.examples, under=excerpts.NO_KEY)
    advice = "Nothing has changed yet. If all of these should go, call again with this `plan`."
    return Forgotten(0, warnings, examples, (), len(done.retracted), done.plan, advice)


def nothing_forgotten(fact: reads.Fact) -> Forgotten:
    warning = "no claim of exactly that value is active here, so nothing was forgotten"
    return Forgotten(
        0,
        (warning,),
        excerpts.claims(fact.claims[-excerpts.MAX_RIVALS :]),
        excerpts.near(fact.near),
    )


def facts(view: reads.View) -> Facts:
    claims, own = {claim.claim_id: claim for claim in view.selected}, own_conflicts(view)
    whole = {found.key: found for found in view.unresolved if found.link_id is None}
    room, shown = _ALONE_BYTES if len(view.explanations) == 1 else VALUES_BYTES, []
    for e in view.explanations:
        conflict, disputes = own.get(e.key), disputes_of(e, view)
        chosen = [claims[claim_id] for claim_id in e.selected]
        if e.depends_on:  # each value is shown with its context, and only true rivals as such
            chosen, conflict = (
                list(whole[e.key].candidates),
                conflict if conflict in view.surfaced_conflicts else None,
            )
        selected = excerpts.claims(
            chosen[-_MAX_VALUES:], VALUES_BYTES if conflict or disputes else room, e.key
        )
        left_out = len(chosen) - len(selected)
        keys = {e.key, *(claim.key for claim in chosen)}
        pairs = (pair for s in view.suspects for pair in ((s.a, s.b), (s.b, s.a)))
        suspects = _suspects(other for own_side, other in pairs if own_side.key in keys)
        rivals = (c for one in (conflict, *disputes) if one for c in one.candidates)
        ids = {c.claim_id for c in (*chosen, *rivals)}
        cited = _sources(one for one in view.sources if one.claim_id in ids)
        is_cut = left_out or any(claim.truncated for claim in selected)
        shown.append(
            Fact(
                *(e.key, e.status, e.reason, selected, excerpts.conflict(conflict), left_out),
                tuple(
                    filter(
                        None,
                        (excerpts.conflict(d, 2 * LABEL_BYTES) for d in disputes[-_MAX_DOUBTS:]),
                    )
                ),
                max(0, len(disputes) - _MAX_DOUBTS),
                e.depends_on,
                excerpts.stale(e.stale[-_MAX_DOUBTS:]),
                _reading_advice(bool(is_cut), bool(suspects), cited),
                suspects,
                cited,
            )
        )
    return Facts(
        tuple(shown), view.next, view.read, excerpts.near(view.near), _NEAR if view.near else None
    )


def _sources(found: Iterable[reads.Source]) -> tuple[Source, ...]:
    """Those that are outdated come first."""
    ordered = sorted(found, key=lambda one: one.state not in _OUTDATED)
    return tuple(
        Source(clip(one.source), one.state, one.claim_id, one.now_at and clip(one.now_at), one.via)
        for one in ordered[:_MAX_DOUBTS]
    )


def _reading_advice(is_cut: bool, is_suspected: bool, cited: Iterable[Source]) -> str | None:
    is_outdated = any(one.state in _OUTDATED for one in cited)
    said = (_SUSPECTED, is_suspected), (_CHANGED, is_outdated), (_MORE, is_cut)
    return " ".join(text for text, applies in said if applies) or None


def values(fact: reads.Fact, offset: int) -> Listing:
    distinct = [*{(canonical(c.value), canonical(c.context)): c for c in fact.claims}.values()]
    disputed = {claim.claim_id for dispute in fact.disputes for claim in dispute.candidates}
    shown, size = list[Hit](), 0
    for claim in distinct[offset:]:
        stale = excerpts.stale([s for s in fact.stale if s.claim_id == claim.claim_id])
        is_disputed = claim.claim_id in disputed or fact.conflict is not None
        hit = Hit(claim.key, excerpts.claims([claim])[0], is_disputed, stale=stale)
        if (size := size + len(excerpts.encode(hit))) > MAX_RESULT_BYTES - LABEL_BYTES and shown:
            break
        shown.append(hit)
    end = offset + len(shown)
    return Listing(tuple(shown), len(distinct), end if end < len(distinct) else None)


def piece(claim: records.Claim, offset: int) -> Piece:
    is_json = not isinstance(claim.value, str)
    whole = msgspec.json.encode(claim.value).decode() if is_json else claim.value
    text = excerpts.start(whole[offset:], 2 * _ALONE_BYTES)
    return Piece(
        claim.key, text, is_json, end if (end := offset + len(text)) < len(whole) else None
    )


def hits(page: reads.Page[reads.Hit], suspects: Mapping[str, records.Claim]) -> Listing:
    def hit(h: reads.Hit) -> Hit:
        (claim,) = excerpts.claims([h.claim])
        doubts = excerpts.conflict(h.conflict), excerpts.stale(h.stale)
        others = _suspects(suspects[i] for i in h.suspects if i in suspects)
        excerpt = h.excerpt if claim.truncated else None
        return Hit(h.claim.key, claim, h.disputed, *doubts, others, excerpt, _sources(h.sources))

    shown = tuple(map(hit, page.items))
    advice = _reading_advice(
        any(h.claim.truncated for h in shown),
        any(h.suspects for h in shown),
        (one for h in shown for one in h.sources),
    )
    return Listing(shown, page.total, page.next, advice=advice)


def paths(page: reads.Page[reads.Path]) -> Listing:
    room = VALUES_BYTES // MAX_PATH_STEPS // 2

    def step(s: reads.Step) -> Step:
        return Step(
            s.key,
            s.status,
            excerpts.value(s.value, room),
            excerpts.conflict(s.conflict, room),
            bool(s.stale),
        )

    shown = tuple(
        Path(excerpts.value(p.value, room), p.disputed, tuple(map(step, p.steps)))
        for p in page.items
    )
    advice = None if shown else "The question names no known subject. Use `search`."
    return Listing(shown, page.total, None, advice=advice)


def conflicts(page: reads.Page[records.Conflict]) -> Listing:
    return Listing(tuple(map(excerpts.conflict, page.items)), page.total, page.next)


def suspects(page: reads.Page[reads.Suspect]) -> Listing:
    def pair(suspect: reads.Suspect) -> Suspect:
        a, b = excerpts.claims([suspect.a, suspect.b], 6 * LABEL_BYTES, excerpts.NO_KEY)
        return Suspect(a, b, round(suspect.score, 2), suspect.judged_by)

    return Listing(
        tuple(map(pair, page.items)), page.total, page.next, advice=_JUDGE if page.items else None
    )


def review(page: reads.Page[reads.Pair], namespace: str | None) -> Listing:
    def pair(found: reads.Pair) -> Pair:
        (a,), (b,) = (
            excerpts.lines([one], _PAIR_CHARS // 2, f"{other.key.subject} {as_text(other.value)}")
            for one, other in ((found.a, found.b), (found.b, found.a))
        )
        return Pair(a, b, None if namespace else found.a.key.namespace)

    return Listing(
        tuple(map(pair, page.items)), page.total, page.next, advice=_JUDGE if page.items else None
    )


def stale(page: reads.Page[records.Stale]) -> Listing:
    advice = "Work each out again, and `correct` it with a new `derived_from`, or `forget` it."
    return Listing(
        excerpts.stale(page.items), page.total, page.next, advice=advice if page.items else None
    )


def history(page: reads.Page[reads.HistoryEntry], fact: reads.Fact, only: str | None) -> Listing:
    """A claim can cite evidence of any namespace. `only` is the one that may be shown."""

    def entry(e: reads.HistoryEntry) -> Entry:
        cited = [clip(found.pointer) for found in e.evidence if only in (None, found.namespace)]
        return Entry(
            e.op_id,
            e.type,
            e.time,
            e.author,
            excerpts.claims([e.claim])[0] if e.claim else None,
            bool(e.retracted_by),
            tuple(cited[:_MAX_EVIDENCE]),
            e.retraction.target_claim_id if e.retraction else None,
            clip(e.retraction.reason) if e.retraction else None,
            excerpts.agent(e.retraction) if e.retraction else None,
        )

    conflict = excerpts.conflict(fact.conflict or next(iter(fact.disputes), None))
    return Listing(tuple(map(entry, page.items)), page.total, page.next, conflict)
