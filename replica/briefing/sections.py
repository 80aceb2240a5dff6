"""Chooses what a brief lists. A claim gets one line, in the most urgent section that has it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

from msgspec.structs import replace

from replica.api.reads import BriefItem, Hit, Page, Suspect
from replica.briefing.fitting import Section
from replica.briefing.lines import Lines
from replica.facts import changes
from replica.facts.across import citations
from replica.facts.reading import Reading
from replica.memory.records import Claim, Conflict, Key, Stale, id_of
from replica.search import hits

_SUSPECTS_PART = 3
"""They may be false alarms."""
_PINS_PART = 2
_VALUES_OF_A_PIN = 5
_OUTDATED = (
    "These cite lines that have now changed. When you have finished editing, `correct` or `forget` "
    "each that no longer holds, and `remember` the rest again with their new lines as `sources`:"
)


class Chooser:
    def __init__(
        self,
        reading: Reading,
        show: Lines,
        told: Iterable[str] = (),
        loads: Callable[[Claim], bool] = lambda _: False,
    ) -> None:
        """`loads` says whether the reader's host has loaded a note's file anyway."""
        self._loads = loads
        self._reading, self._show, self._told = reading, show, frozenset(told)
        self._listed = set[str]()

    def _is_told(self, claim_id: str) -> bool:
        """Perhaps as another claim of the same value."""
        if not self._told or claim_id in self._told:
            return claim_id in self._told
        claim = self._reading.claim(claim_id)
        same = (
            (*changes.same_value(self._reading, claim), *self._reading.twins(claim))
            if claim
            else ()
        )
        return any(other.claim_id in self._told for other in same)

    def _new(self, items: Iterable[BriefItem]) -> list[BriefItem]:
        kept = []
        for item in items:
            if not all(i in self._listed or self._is_told(i) for i in item.claim_ids):
                self._listed.update(item.claim_ids)
                kept.append(self.with_sources(item))
        return kept

    def with_sources(self, item: BriefItem) -> BriefItem:
        claims = filter(None, map(self._reading.claim, item.claim_ids))
        return replace(item, sources=citations.of_values(self._reading, claims))

    def _stale(self, found: Iterable[Stale]) -> Iterator[BriefItem]:
        claims = ((stale, self._reading.claim(stale.claim_id)) for stale in found)
        return (self._show.stale(stale, claim) for stale, claim in claims if claim)

    def _line(self, hit: Hit) -> BriefItem:
        if hit.conflict:
            item = self._show.disputed(hit.conflict)
            return replace(item, text=f"{item.text}; disputed")
        return next(self._stale(hit.stale), None) or self._show.other(hit)

    def pinned(self, only: str | None, within: Sequence[str] | None) -> Section:
        def lines(key: Key) -> Iterator[BriefItem]:
            for held in self._reading.state(key).keys.values():
                values = [*{claim.claim_ref: claim for claim in held.claims}.values()]
                for claim in values[-_VALUES_OF_A_PIN:]:
                    yield replace(self._line(hits.hit(self._reading, claim, 0)), kind="pinned")

        items = self._new(chain.from_iterable(map(lines, self._reading.pinned(only, within))))
        return Section("Pinned:", "pinned", items, part=_PINS_PART)

    def disputed(self, found: Sequence[Hit], others: Page[Conflict]) -> Section:
        """Those of the hits come first."""
        of_hits = (conflict for hit in found for conflict in (hit.conflict, *hit.disputes))
        each = {c.conflict_id: c for c in (*of_hits, *others.items) if c}
        items, unread = self._new(map(self._show.disputed, each.values())), others.total - len(each)
        return Section("Disputed; verify before use:", "disputed", items, max(0, unread))

    def stale(self, found: Sequence[Hit], others: Page[Stale]) -> Section:
        each = {s.claim_id: s for s in (*(s for hit in found for s in hit.stale), *others.items)}
        items, unread = self._new(self._stale(each.values())), others.total - len(each)
        return Section("Stale conclusions:", "stale", items, max(0, unread))

    def suspects(self, found: Sequence[Hit], others: Page[Suspect], budget: int) -> Section:
        """A pair that does not fit leaves its claims to a later section."""
        pairs = [
            Suspect(min(hit.claim, other, key=id_of), max(hit.claim, other, key=id_of), 0)
            for hit in found
            for other in filter(None, map(self._reading.claim, hit.suspects))
        ]
        each = dict.fromkeys(map(self._show.suspect, (*pairs, *others.items)))
        room, fitting = budget // _SUSPECTS_PART, list[BriefItem]()
        for item in each:
            if (room := room - len(item.text)) >= 0:
                fitting.append(item)
        unread = max(len(each), others.total) - len(fitting)
        return Section("May disagree:", "suspect", self._new(fitting), unread, part=2)

    def others(self, heading: str, found: Iterable[Hit], unread: int = 0, part: int = 1) -> Section:
        plain = (hit for hit in found if not (hit.disputed or hit.stale or self._loads(hit.claim)))
        return Section(heading, "other", self._new(map(self._show.other, plain)), unread, part)

    def citing(self, found: Iterable[Claim]) -> Section:
        lines = (self._line(hits.hit(self._reading, claim, 0)) for claim in found)
        return Section("About that file:", "other", self._new(lines))

    def outdated(self, found: Iterable[Claim]) -> Section:
        """These are listed even if they were told."""
        items = [
            self.with_sources(
                BriefItem("outdated", c.key, (c.claim_id,), f"{c.claim_id} {self._show.claim(c)}")
            )
            for c in found
        ]
        self._listed.update(item.claim_ids[0] for item in items)
        return Section(_OUTDATED, "outdated", items)
