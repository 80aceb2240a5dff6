"""What an agent should know, within a budget of characters."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from replica.api.fields import check
from replica.api.reads import (
    Brief,
    BriefRequest,
    ConflictsQuery,
    Page,
    PageQuery,
    RecentQuery,
    SearchQuery,
    StaleQuery,
    Suspect,
    SuspectsQuery,
)
from replica.briefing import news
from replica.briefing.conversations import Conversation, Conversations, digest
from replica.briefing.fitting import Section, fit
from replica.briefing.lines import Lines
from replica.briefing.sections import Chooser
from replica.checkouts.pointers import IMPORTED
from replica.facts import changes
from replica.facts import conflicts as listed
from replica.facts.branches.reading import reading_in
from replica.facts.reads import apply_clock
from replica.limits import MAX_PAGE
from replica.memory.records import Claim
from replica.namespaces import PERSONAL
from replica.node.node import Node
from replica.node.peers import Peers
from replica.node.problems import needs_peers
from replica.search import hits, relevance, words
from replica.search.rivals import suspects
from replica.search.rivals.comparing import Comparing
from replica.store import ops
from replica.store.transaction import Snapshot

Q = TypeVar("Q", bound=PageQuery)

NOTHING = Brief("", ())
_NONE = Page[Any]((), 0, None)
_SHORTEST_LINE = 30
_MAX_VALUE_CHARS = 300
_MIN_VALUE_CHARS = 24
_LOOKED_AT = 50
_AROUND_NEWS_CHARS = 200
_SETTLING_S = 10.0
_NEWS = "Changed since you were told it, or wrote it:"


@dataclass
class Ask:
    """`namespace` is the reader's own. With `within`, those are read in its place."""

    namespace: str | None
    within: tuple[str, ...] | None
    budget: int
    about: str | None = None
    state: Conversation | None = None
    earlier_part: int = 1
    """See `Section.part`. It is for what the last conversation here was told too."""
    is_own_doing: Callable[[news.News], bool] = field(default=lambda _: False)

    host: str = ""
    repository: str = ""
    branch: str | None = None

    def loads(self, claim: Claim) -> bool:
        origin = claim.provenance.get(IMPORTED)
        hosts = origin.get("hosts") if isinstance(origin, dict) else None
        is_from_here = isinstance(origin, dict) and origin.get("repository") == self.repository
        return is_from_here and isinstance(hosts, list) and self.host in hosts

    @property
    def only(self) -> str | None:
        return None if self.within else self.namespace

    def query(self, kind: type[Q], **more: str) -> Q:
        limit = min(MAX_PAGE, self.budget // _SHORTEST_LINE)
        query = check({"namespace": self.only, "limit": limit, "branch": self.branch, **more}, kind)
        vars(query)["within"] = self.within
        return query


@dataclass(frozen=True)
class Found:
    """What the search index has for a brief. Without `doubted`, only the hits are listed."""

    page_of: hits.PageOf = lambda _: _NONE
    doubted: Callable[[Snapshot], Page[Suspect]] | None = None
    of_the_user: hits.PageOf = lambda _: _NONE
    last_began: int | None = None
    notes: Sequence[str] = ()
    citing: Sequence[Claim] = ()
    outdated: Sequence[Claim] = ()


class Briefing:
    def __init__(self, comparing: Comparing, *, masks: bool) -> None:
        self.node, self._comparing, self._masks = comparing.index.node, comparing, masks
        self._run = time.time_ns()
        self.conversations = Conversations(comparing.index)

    async def brief(self, request: BriefRequest) -> Brief:
        within = None if request.namespace else request.within
        ask = Ask(request.namespace, within, request.budget, request.about, branch=request.branch)
        if request.conversation is None:
            told = await self.tell(ask, await self.overview(ask))
            return told if told.text else self.emptiness(ask)
        newest = await self.node.store.read(newest_claim)
        async with self.conversations.turn(
            request.conversation, ask.namespace, newest
        ) as ask.state:
            return await self.tell(ask, await (self.bearing if ask.about else self.overview)(ask))

    def emptiness(self, ask: Ask) -> Brief:
        return Brief(f"Shared memory has nothing {'on that' if ask.about else 'here'} yet.", ())

    async def overview(self, ask: Ask) -> Found:
        comparing, last_began, of_the_user = self._comparing, None, Found.page_of
        if ask.about:
            page_of = await hits.best(comparing, ask.query(SearchQuery, q=ask.about))
        else:
            page_of = await hits.newest(comparing, ask.query(RecentQuery))
        if ask.namespace and PERSONAL in (ask.within or ()):
            of_the_user = await hits.newest(comparing, RecentQuery(PERSONAL, limit=_LOOKED_AT))
        if ask.state:
            last_began, ask.state.is_briefed = self.conversations.last_began(ask.state), True
        doubted = await suspects.likeliest(comparing, ask.query(SuspectsQuery), _LOOKED_AT)
        return Found(
            page_of, doubted, of_the_user, last_began, _cautions(self.node, self.node.peers())
        )

    async def bearing(self, ask: Ask) -> Found:
        ask.about = relevance.gist(ask.about or "")
        return Found(
            await relevance.bearing_on(self._comparing, ask.query(SearchQuery, q=ask.about))
        )

    async def tell(self, ask: Ask, found: Found) -> Brief:
        await apply_clock(self.node)
        edition = self._run, self.node.changed.count, digest(ask.branch or "")
        return await self.node.store.read(self._tell, ask, found, edition)

    def lines(self, snapshot: Snapshot, ask: Ask) -> Lines:
        room = max(_MIN_VALUE_CHARS, min(_MAX_VALUE_CHARS, ask.budget // (5 if ask.state else 10)))
        return Lines(ask.namespace, room, snapshot.now, self._masks, words.topic(ask.about or ""))

    def _tell(
        self, snapshot: Snapshot, ask: Ask, found: Found, edition: tuple[int, int, str]
    ) -> Brief:
        reading, show, state = (
            reading_in(snapshot, ask.branch),
            self.lines(snapshot, ask),
            ask.state,
        )
        heard = (
            [*news.gather(reading, show, state, ask.budget - _AROUND_NEWS_CHARS)]
            if state and state.heard_upto != edition
            else []
        )
        said = (one.item for one in heard if one.item and not ask.is_own_doing(one))
        items = [*{item.text: item for item in said}.values()]
        told = (*(state.told if state else ()), *(i for item in items for i in item.claim_ids))
        choose = Chooser(reading, show, told, ask.loads)
        sections = [Section(_NEWS, "news", [*map(choose.with_sources, items)])]
        sections += _sections(snapshot, choose, ask, found)
        if not (found.notes or any(section.items for section in sections)):
            brief = NOTHING
        else:
            brief = fit(sections, ask.budget, found.notes)
        if state:
            shown = {item.text for item in brief.items}
            state.heard_upto = edition
            for one in heard:
                if one.item is None or one.item.text in shown or ask.is_own_doing(one):
                    news.note_heard(reading, state, one)
                else:
                    state.heard_upto = None
            news.note_told(reading, state, (i for item in brief.items for i in item.claim_ids))
        return brief


def newest_claim(snapshot: Snapshot) -> int:
    return ops.newest(snapshot.db)


def _sections(snapshot: Snapshot, choose: Chooser, ask: Ask, found: Found) -> list[Section]:
    page = found.page_of(snapshot)
    if found.doubted is None:
        return [
            choose.outdated(found.outdated),
            choose.citing(found.citing),
            choose.disputed(page.items, _NONE),
            choose.suspects(page.items, _NONE, 2 * ask.budget),
            choose.stale(page.items, _NONE),
            choose.others("May bear on this:", page.items),
        ]
    sections = [
        choose.pinned(ask.only, ask.within),
        choose.disputed(page.items, listed.conflicts(snapshot, ask.query(ConflictsQuery))),
        choose.suspects(page.items if ask.about else (), found.doubted(snapshot), ask.budget),
        choose.stale(page.items, listed.stale(snapshot, ask.query(StaleQuery))),
        choose.others("About the user:", found.of_the_user(snapshot).items, part=4),
    ]
    unread = page.total - len(page.items) if page.next else 0
    if found.last_began is None:
        heading = "Most relevant:" if ask.about else "Newest:"
        return [*sections, choose.others(heading, page.items, unread)]
    new = [hit for hit in page.items if changes.seq_of(snapshot.db, hit.claim) > found.last_began]
    return [
        *sections,
        choose.others("New since the last conversation here:", new),
        choose.others("Earlier:", page.items, unread, ask.earlier_part),
    ]


def _cautions(node: Node, peers: Peers) -> list[str]:
    """Why the absence of a conflict may prove little. They name nobody, since tokens read them."""
    if not peers.is_member:
        why = "was revoked or retired: it takes no writes, and hears of none"
    elif needs_peers(node, peers):
        why = "has not caught up with its peers yet, so facts may be missing"
    elif peers.others and peers.has_link and not peers.members and _has_tried(node, peers):
        why = "is cut off from every other host, so it may lack their corrections"
    else:
        return []
    return [f"Caution: this replica {why}."]


def _has_tried(node: Node, peers: Peers) -> bool:
    """A daemon that has only just started has had no time to hear anyone."""
    routes = node.replication.routes.values()
    has_failed = not node.replication.wanted_online or all(r.link.state.error for r in routes)
    return has_failed or peers.has_looked_around or peers.clock.since_start_s > _SETTLING_S
