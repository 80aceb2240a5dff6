"""The conflicts and stale conclusions that a branch's watcher knows of.

The log has those of the namespace alone. So this lists the branch's after each change, and tells
the difference.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

from replica.api.reads import STALE_EVENTS, ConflictsQuery, Event, Page, StaleQuery, WatchQuery
from replica.facts import conflicts
from replica.limits import MAX_PAGE
from replica.memory.records import Conflict, Key, Stale
from replica.store.transaction import Snapshot

Q = TypeVar("Q", ConflictsQuery, StaleQuery)
T = TypeVar("T")

_OF_THE_NAMESPACE = "conflict_opened", "conflict_closed", *STALE_EVENTS


class Doubts:
    def __init__(self, snapshot: Snapshot, query: WatchQuery) -> None:
        self._query = query
        self._conflicts, self._stale = self._now(snapshot)

    def _every(
        self, snapshot: Snapshot, kind: type[Q], read: Callable[[Snapshot, Q], Page[T]]
    ) -> Iterator[T]:
        query = kind(self._query.namespace, limit=MAX_PAGE, branch=self._query.branch)
        vars(query)["within"] = self._query.within
        while True:
            yield from (page := read(snapshot, query)).items
            if page.next is None:
                return
            query.cursor = page.next

    def _now(self, snapshot: Snapshot) -> tuple[dict[Key | str, Conflict], dict[str, Stale]]:
        rivals = self._every(snapshot, ConflictsQuery, conflicts.conflicts)
        stale = self._every(snapshot, StaleQuery, conflicts.stale)
        return {c.link_id or c.key: c for c in rivals}, {s.claim_id: s for s in stale}

    def follow(self, snapshot: Snapshot, events: list[Event], cursor: str) -> list[Event]:
        if not events:
            return events
        (rivals, stale), told = (
            self._now(snapshot),
            [e for e in events if e.type not in _OF_THE_NAMESPACE],
        )
        for name, c in (self._conflicts | rivals).items():
            if name not in rivals:
                told.append(Event(cursor, "conflict_closed", c.key.namespace, c.key, c.link_id))
            elif name not in self._conflicts:
                told.append(
                    Event(cursor, "conflict_opened", c.key.namespace, c.key, c.link_id, conflict=c)
                )
        for claim_id, s in (self._stale | stale).items():
            if claim_id not in stale:
                told.append(Event(cursor, "stale_closed", s.key.namespace, s.key, claim_id))
            elif claim_id not in self._stale:
                told.append(
                    Event(cursor, "stale_opened", s.key.namespace, s.key, claim_id, stale=(s,))
                )
        self._conflicts, self._stale = rivals, stale
        return told
