"""What has become of the claims that a conversation was told, or wrote.

It compares how each stands now with how it stood, and follows no log, so nothing can be missed.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from crypto.envelope import read_header
from crypto.ids import from_text
from replica.api.reads import BriefItem
from replica.briefing.conversations import Conversation
from replica.briefing.lines import Lines
from replica.facts.reading import Reading
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Conflict, Key, Retraction, agent_of, sides
from replica.store import ops, quarantine
from replica.store.bodies import ClaimAdded, Entry, read_body, to_entry, to_record, unwrapped

_MAX_HOPS = 16
_MAX_SIDES = 4
_NO_KEY = Key("", "", "")


class News(NamedTuple):
    about: str
    item: BriefItem | None
    """None if there is nothing to say, and only the claim to stop watching."""
    cause: Claim | Retraction | None = None


def _conflicts(reading: Reading, claim: Claim) -> list[Conflict]:
    own = reading.conflict_of_value(claim, claim.context)
    return [*filter(None, (own, *reading.disputes_of_value(claim)))]


def _standing(reading: Reading, claim: Claim) -> str:
    """A letter for each doubt: for each side of a dispute, and for being stale."""
    rivals = sum(len(conflict.distinct_values) for conflict in _conflicts(reading, claim))
    return "d" * min(rivals, 4 * _MAX_SIDES) + "s" * len(reading.stale([claim]))


def _has_ended(reading: Reading, claim: Claim) -> bool:
    has_expired = claim.valid_until is not None and claim.valid_until <= reading.valid_at
    return has_expired or reading.is_retracted(claim)


def note_told(reading: Reading, state: Conversation, claim_ids: Iterable[str]) -> None:
    for claim in filter(None, map(reading.claim, claim_ids)):
        if not _has_ended(reading, claim):
            state.told[claim.claim_id] = None
            state.watched[claim.claim_id] = _standing(reading, claim)


def is_by(news: News, author: str, agent: str) -> bool:
    return news.cause is not None and (news.cause.author, agent_of(news.cause)) == (author, agent)


def note_heard(reading: Reading, state: Conversation, news: News) -> None:
    state.watched.pop(news.about, None)
    state.told.pop(news.about, None)
    note_told(reading, state, news.item.claim_ids if news.item else ())


def gather(reading: Reading, show: Lines, state: Conversation, most: int) -> Iterator[News]:
    """A line that could never fit would hold up the rest, so it is cut to `most` characters."""
    for one in _gather(reading, show, state):
        if one.item and len(one.item.text) > most > 0:
            yield one._replace(item=replace(one.item, text=one.item.text[:most] + "…"))
        else:
            yield one


def _gather(reading: Reading, show: Lines, state: Conversation) -> Iterator[News]:
    """It passes over, in `state`, what needs no telling."""
    for claim_id, was in [*state.watched.items()]:
        claim = reading.claim(claim_id)
        if claim and _has_ended(reading, claim) and (same := reading.equals(claim)):
            del state.watched[claim_id]
            claim = same[-1]
            state.watched.setdefault(claim.claim_id, was)
            if claim_id in state.told:
                state.told[claim.claim_id] = None
        if claim is None:
            yield _gone(reading, show, claim_id)
        elif _has_ended(reading, claim):
            yield _ended(reading, show, claim, state)
        elif (now := _standing(reading, claim)).count("d") > was.count("d"):
            yield _disputed(reading, show, claim)
        elif "s" in now and "s" not in was:
            item = show.stale(reading.stale([claim])[0], claim)
            yield _news(claim, f"Now stale: {item.text}", item.claim_ids)
        else:
            state.watched[claim.claim_id] = now


def _news(
    claim: Claim, text: str, named: Iterable[str] = (), cause: Claim | Retraction | None = None
) -> News:
    return News(claim.claim_id, BriefItem("news", claim.key, (*named,), text), cause)


def _disputed(reading: Reading, show: Lines, claim: Claim) -> News:
    def cause(conflict: Conflict) -> Claim:
        link = reading.claim(conflict.link_id) if conflict.link_id else None
        return link or max((side for side, _ in sides(conflict)), key=lambda c: c.claim_id)

    conflict = max(_conflicts(reading, claim), key=lambda one: cause(one).claim_id)
    item = show.disputed(conflict)
    named = claim.claim_id, *item.claim_ids
    return _news(claim, f"Now disputed: {item.text}", named, cause(conflict))


def _retraction(reading: Reading, claim: Claim) -> Retraction | None:
    """The latest, and if it can be, one that names what replaces the claim."""
    found = Mentions(reading.rows.retractions([claim]).values(), reading.registry).retracting(claim)
    return max(found, key=lambda r: (bool(r.supersedes_claim_id), r.op_id), default=None)


def _successor(reading: Reading, claim: Claim) -> Claim | None:
    """At the end of a run of corrections, unless that was withdrawn too."""
    for _ in range(_MAX_HOPS):
        retraction = _retraction(reading, claim)
        later = (
            reading.claim(retraction.supersedes_claim_id)
            if retraction and retraction.supersedes_claim_id
            else None
        )
        if later is None or later.key.namespace != claim.key.namespace:
            return None
        if not _has_ended(reading, later):
            return later
        claim = later
    return None


def _ended(reading: Reading, show: Lines, claim: Claim, state: Conversation) -> News:
    if (retraction := _retraction(reading, claim)) is None:
        return _news(claim, f"Expired: {show.said(claim)}")
    why = f"because {show.quote(retraction.reason)} ({show.by(retraction)})"
    if (later := _successor(reading, claim)) is None:
        return _news(claim, f"Withdrawn: {show.said(claim)}, {why}", cause=retraction)
    if state.watched.get(later.claim_id) == "" and later.claim_id in state.told:
        return News(claim.claim_id, None)
    text, named = (
        f"Corrected: {show.said(claim)} is now {show.said(later, claim.key)}, {why}",
        [later.claim_id],
    )
    for conflict in _conflicts(reading, later)[:1]:
        item = show.disputed(conflict)
        text, named = f"{text}; that is disputed: {item.text}", [*named, *item.claim_ids]
    return _news(claim, text, named, retraction)


def _gone(reading: Reading, show: Lines, claim_id: str) -> News:
    db, op_id = reading.db, from_text(claim_id)
    if (stored := ops.get(db, op_id)) and (entry := to_entry(0, op_id, stored.content)).branch:
        record = to_record(entry, "", reading.registry)
        if isinstance(record, Claim) and reading.equals(record):  # it was merged
            return News(claim_id, None)
        if isinstance(record, Claim):
            return _news(
                record, f"Only in the branch {show.quote(entry.branch)}: {show.said(record)}"
            )
    for op in quarantine.ops_of(db, quarantine.having(db, "op_id", [op_id])):
        header = read_header(op.content)
        if (
            header
            and header.namespace
            and isinstance(body := unwrapped(read_body(header, op.content)), ClaimAdded)
        ):
            entry = Entry(0, op_id, header.time_us, header.namespace, body)
            if isinstance(claim := to_record(entry, "", reading.registry), Claim):
                return _news(
                    claim, f"No longer counts, since its author is not trusted: {show.said(claim)}"
                )
    text = "A fact that you were told has been erased. `recall` what you rely on."
    return News(claim_id, BriefItem("news", _NO_KEY, (), text))
