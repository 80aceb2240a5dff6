"""The review queue: near pairs that nobody has seen together.

A pair belongs to the member that wrote its later claim, or to the admins if that member has gone
or has no queue. So a cluster mostly judges it once.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Page, Pair, ReviewQuery
from replica.api.writes import Judged
from replica.errors import ReplicaError
from replica.facts import changes
from replica.facts.across import links
from replica.facts.reading import Reading
from replica.facts.rows import Rows
from replica.facts.rows import handle as number_of
from replica.memory.records import Claim
from replica.node.last_heard import LastHeard
from replica.search.rivals import open_pairs, pairs
from replica.search.rivals.comparing import Comparing, writers
from replica.search.rivals.pairs import Position, Row, Sides, State
from replica.search.rivals.suspects import WORTH_WAITING_FOR
from replica.store.transaction import Snapshot
from sync.messages import Feature

_LOOKED_AT = 100
"""At least this many pairs are checked against the database, so a `total` up to it is exact."""


class Checked(NamedTuple):
    waiting: list[tuple[Row, Pair]]
    linked: list[Sides]
    reassigned: list[Row]


class Review:
    def __init__(self, comparing: Comparing, heard: LastHeard, *, takes_all: bool = False) -> None:
        self.comparing, self._index, self._node = comparing, comparing.index, comparing.index.node
        self._heard, self._takes_all = heard, takes_all

    def _ours(self, query: ReviewQuery) -> set[int]:
        """The writers whose pairs belong here."""
        node, members = self._node, self._node.trust.members
        everyone = {standing.first_key for standing in members.keys.values()}
        if query.all or self._takes_all:
            return set(map(number_of, everyone))
        own = members.keys.get(node.signer.member.public)
        found = {own.first_key} if own else set()
        if node.signer.is_admin(node.trust):
            heard = self._heard.members
            found |= everyone - {standing.first_key for standing in members.active}
            found |= {key for key in heard if not heard[key].features & Feature.REVIEW}
        return set(map(number_of, found))

    async def page(self, query: ReviewQuery) -> Page[Pair]:
        await self.comparing.catch_up(WORTH_WAITING_FOR)
        after, most = from_cursor(query.cursor, None, Position), _LOOKED_AT + query.limit
        waiting, total, last = await self.waiting(query, State.PASSED_OVER, after, most)
        items, cursor = take_page(((row.position, pair) for row, pair in waiting), query.limit)
        return Page(items, total, cursor or (to_cursor(last) if last else None))

    async def waiting(
        self, query: ReviewQuery, upto: State, after: Position | None, most: int
    ) -> tuple[list[tuple[Row, Pair]], int, Position | None]:
        """Those among the next `most`, how many there are in all, and where to go on."""
        index, ours = self._index, self._ours(query)
        generation, changes_seen = index.generation, index.changed.count
        rows, total = await index.read_now(pairs.to_review, query, ours, upto, after, most)
        checked = await self._node.store.read(_check, rows, ours, writers(self._node.trust))
        # What was found settled is noted, or it would stand in the way of every later read.
        if (checked.linked or checked.reassigned) and changes_seen == index.changed.count:
            with suppress(ReplicaError):  # such as a full disk
                await index.write(generation, pairs.mark, checked.linked, State.LINKED)
                await index.write(generation, pairs.set_writers, checked.reassigned)
        last = rows[-1].position if len(rows) == most else None
        return checked.waiting, total - len(rows) + len(checked.waiting), last

    async def count(self, upto: State = State.PASSED_OVER) -> int:
        """Of those that have been compared. It waits for nothing."""
        query = ReviewQuery()
        rows, total = await self._index.read_now(
            pairs.to_review, query, self._ours(query), upto, None, _LOOKED_AT
        )
        is_in_doubt = any(row.writer == pairs.UNKNOWN_WRITER for row in rows)
        if rows and (is_in_doubt or await self._node.store.read(_has_links)):
            return (await self.waiting(query, upto, None, _LOOKED_AT))[1]
        return total

    async def take_off(self, judged: Judged, branch: str | None) -> None:
        """The other verdicts are ops, which settle a pair on every replica."""
        ids = [(one.a, one.b) for one in judged.results if one.verdict == "neither"]
        if ids and not branch:  # a branch has no queue
            sides = await self._node.store.read(_sides, ids)
            await self._index.refresh()
            await self._index.write(self._index.generation, pairs.mark, sides, State.CLEARED)


def _has_links(snapshot: Snapshot) -> bool:
    return links.has_any(snapshot.db, None)


def _check(
    snapshot: Snapshot, rows: Iterable[Row], ours: Collection[int], by: Mapping[str, int]
) -> Checked:
    reading, checked = Reading(snapshot), Checked([], [], [])
    for row in rows:
        if (both := open_pairs.claims_of(reading, row)) is None:
            continue
        earlier, later = both
        spellings = reading.spellings(later.key.namespace)
        if open_pairs.is_linked(reading, *both) or not open_pairs.can_disagree(spellings, *both):
            checked.linked.append((row.older, row.newer))
            continue
        if (writer := by.get(later.author, pairs.UNKNOWN_WRITER)) != row.writer:
            checked.reassigned.append(row._replace(writer=writer))
        if writer in ours or writer == pairs.UNKNOWN_WRITER:
            checked.waiting.append((row, Pair(later, earlier)))
    return checked


def _sides(snapshot: Snapshot, ids: Iterable[tuple[str, str]]) -> list[Sides]:
    rows, found = Rows(snapshot), []
    for pair in ids:
        a, b = (rows.find(claim_id, "verdicts", Claim) for claim_id in pair)
        if a and b:
            found.append((changes.handle_of(snapshot.db, a), changes.handle_of(snapshot.db, b)))
    return found
