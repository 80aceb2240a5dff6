"""A brief's lines. Stored text appears only as JSON, so it can neither end a line nor lead one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import msgspec

from replica import credentials
from replica.api.reads import BriefItem, Hit, Suspect
from replica.memory.records import Claim, Conflict, Key, Retraction, Stale, agent_of, sides
from replica.memory.values import Json
from replica.printable import printable
from replica.search import passages
from replica.times import describe_duration

_MAX_RIVALS = 4
_NAME_CHARS = 40


def _escaped(value: Json) -> str:
    return printable(msgspec.json.encode(value).decode()).replace("<", "\\u003c")


@dataclass(frozen=True)
class Lines:
    own: str | None
    """The namespace that goes without saying."""
    room: int
    now: datetime
    masks: bool
    terms: Sequence[str] = ()
    """Of a long value, the part with these is shown."""

    def quote(self, value: Json, name: str = "") -> str:
        value = credentials.masked(value, name) if self.masks else value
        if len(text := _escaped(value)) <= self.room:
            return text
        whole = value if isinstance(value, str) else text
        return _escaped(passages.around(whole, self.terms, self.room - 2))

    def key(self, key: Key) -> str:
        where = f"{self.quote(key.namespace)} " if key.namespace != self.own else ""
        return f"{where}{self.quote(key.subject)} {self.quote(key.predicate)}"

    def said(self, claim: Claim, under: Key | None = None) -> str:
        where = f" in {self.quote(claim.context)}" if claim.context else ""
        key = "" if claim.key == under else f"{self.key(claim.key)}: "
        return f"{key}{self.quote(claim.value, claim.key.predicate)}{where}"

    def by(self, record: Claim | Retraction) -> str:
        """Its age and its author. An agent's name is stored text too."""
        agent, time = (
            agent_of(record),
            record.timestamp if isinstance(record, Claim) else record.time,
        )
        who = f"{self.quote(agent[:_NAME_CHARS])} on " if agent else ""
        age = describe_duration(max(0.0, (self.now - time).total_seconds()))
        return f"{age} ago, {who}{_escaped(record.author)[1:-1]}"

    def claim(self, claim: Claim, under: Key | None = None, support: int = 1) -> str:
        others = f" and {support - 1} more" if support > 1 else ""
        return f"{self.said(claim, under)} ({self.by(claim)}{others})"

    def disputed(self, conflict: Conflict) -> BriefItem:
        rivals = sides(conflict)
        shown = rivals[-_MAX_RIVALS:]
        tight = replace(self, room=min(self.room, max(_NAME_CHARS, 2 * self.room // len(shown))))
        values = [tight.claim(claim, conflict.key, support) for claim, support in shown]
        if len(rivals) > len(shown):
            values.append(f"{len(rivals) - len(shown)} more")
        text = f"{self.key(conflict.key)}: {' or '.join(values)}"
        return BriefItem("disputed", conflict.key, tuple(c.claim_id for c, _ in shown), text)

    def suspect(self, pair: Suspect) -> BriefItem:
        text = f"{self.claim(pair.a)} or {self.claim(pair.b)}"
        return BriefItem("suspect", pair.b.key, (pair.a.claim_id, pair.b.claim_id), text)

    def stale(self, stale: Stale, claim: Claim) -> BriefItem:
        causes = ", ".join(dict.fromkeys(cause.why for cause in stale.because))
        text = f"{self.claim(claim)}; an input is {causes}"
        return BriefItem("stale", stale.key, (stale.claim_id,), text)

    def other(self, hit: Hit) -> BriefItem:
        text = self.claim(hit.claim) + ("; another fact may disagree" if hit.suspects else "")
        return BriefItem("other", hit.claim.key, (hit.claim.claim_id,), text)
