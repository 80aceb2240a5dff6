"""Answers the events of an agent's conversation. The host's own model does the extracting."""

import asyncio
import time
from collections.abc import Awaitable, Sequence
from functools import partial
from typing import TypeVar

from crypto.patterns import fits
from replica.api.reads import Brief, HookRequest, Pair, ReviewQuery, SharingRequest, SourcesQuery
from replica.briefing import news
from replica.briefing.brief import NOTHING, Ask, Briefing, Found, newest_claim
from replica.briefing.conversations import Conversation
from replica.briefing.fitting import HEADER
from replica.briefing.sharing import Agreements
from replica.checkouts.pointers import IMPORTED
from replica.checkouts.remarks import quoted
from replica.facts import changes
from replica.facts.across import citations
from replica.facts.branches.reading import reading_in
from replica.limits import DEFAULT_BRIEF_CHARS, MAX_TOLD, PROMPT_BRIEF_CHARS
from replica.memory.links import KINDS
from replica.memory.records import Claim
from replica.namespaces import GENERAL, PERSONAL
from replica.search.rivals.pairs import State
from replica.search.rivals.review import Review
from replica.store.transaction import Snapshot

T = TypeVar("T")

_EDIT, _REAL_WORK = 3, 6
"""Against 1 for a prompt."""
_PAIRS_AT_STOP = 3
_OF_A_FILE = 50
_SPARE_S = 0.5
"""What is left of a hook's time for the news, when the search index is slow."""
_WORTH_KEEPING = (
    "a decision and its reason, a correction by the user, a trap that cost time, a lasting "
    "preference"
)
_NOT_WORTH_KEEPING = "what the code or git shows, a log of your work, a guess, or a secret"
_HOW = "each a claim that can be read alone, with its reason, and `sources` if files show it"
_AT_START = (
    f"When you learn what a teammate would need next month ({_WORTH_KEEPING}), store it with the "
    f"`remember` tool of `replica`: {_HOW}. Don't store {_NOT_WORTH_KEEPING}."
)
_AT_STOP = (
    "Before you finish: did this work teach you something that a teammate would need next month, "
    f"such as {_WORTH_KEEPING}? If so, store it with the `remember` tool of `replica`: at most "
    f"three facts, {_HOW}. "
    f"Don't store {_NOT_WORTH_KEEPING}. Often there is nothing: then just stop, without comment."
)
_TO_PERSONAL = f'What is about the user, and not this project, goes to the namespace "{PERSONAL}".'
_NOT_PERSONAL = "Others can read this memory, so store nothing about the user in person."
_CLOSED = (
    "Nothing can be stored for this project, since other hosts would get a copy. If the user wants "
    "it remembered, they can run `replica project --share`."
)
_TO_JUDGE = (
    "Also `judge` these pairs, if you can tell: `contradicts`, `same_value` or, as is usual, "
    "`neither`."
)
_SLOW = "Shared memory is still indexing, so its facts are not listed here. `search` it."


class Hooks:
    def __init__(
        self, briefing: Briefing, review: Review, agreements: Agreements, *, is_a_teams: bool
    ) -> None:
        self._is_a_teams = is_a_teams
        self._briefing, self._review, self._agreements = briefing, review, agreements
        self._node = briefing.node

    async def answer(self, request: HookRequest) -> Brief:
        node, closed, within = self._node, tuple[str, ...](), None
        if request.by_project and not self._is_a_teams:
            asked = SharingRequest((request.namespace, PERSONAL))
            closed = (await self._agreements.sharing(asked)).closed
            beside = (n for n in (*request.beside, GENERAL, PERSONAL) if n not in closed)
            within = request.namespace, *(n for n in beside if fits(node.replication.reads, n))
        ask = Ask(
            request.namespace,
            within,
            request.room or PROMPT_BRIEF_CHARS,
            host=request.host,
            repository=request.repository,
            branch=request.branch,
        )
        author = node.trust.label(node.signer.member.public) or ""
        turn = self._briefing.conversations.turn
        newest = await node.store.read(newest_claim)
        async with turn(request.conversation, ask.namespace, newest, request.until) as state:
            ask.state = state
            await node.store.read(_take_in, request, ask, state, author)
            if request.seen:  # one of our tools has just told it what it did
                ask.is_own_doing = partial(news.is_by, author=author, agent=request.agent)
            match request.event:
                case "start":
                    return await self._start(request, ask, state, closed)
                case "stop":
                    return await self._stop(request, ask, state, closed)
                case "prompt":
                    ask.about, state.work = request.prompt, state.work + 1
                    found = await self._in_time(self._briefing.bearing(ask), request)
                    return await self._briefing.tell(ask, found or Found())
                case "file":
                    state.work += _EDIT * request.edits
                    found = await node.store.read(_of_files, request, ask, state)
                    told = await self._briefing.tell(ask, found)
                    shown = (item.claim_ids[0] for item in told.items if item.kind == "outdated")
                    state.asked_about = [*state.asked_about, *shown][-MAX_TOLD:]
                    return told

    async def _in_time(self, work: Awaitable[T], request: HookRequest) -> T | None:
        """Work that is late goes on, so that the index is ready the next time."""
        task = asyncio.ensure_future(work)
        task.add_done_callback(lambda done: done.cancelled() or done.exception())
        await asyncio.wait(
            [task], timeout=max(_SPARE_S, request.until - time.monotonic() - _SPARE_S)
        )
        return task.result() if task.done() else None

    def _where_to_store(self, request: HookRequest, closed: Sequence[str]) -> str | None:
        """None if nothing is to be stored."""
        if not request.capture or request.namespace in closed or not self._node.peers().is_member:
            return None
        said = [_NOT_PERSONAL if PERSONAL in closed else _TO_PERSONAL] if request.by_project else []
        if request.branch:
            said.append(
                f"For what holds only on this git branch, give `branch`: {quoted(request.branch)}."
            )
        return "".join(f" {sentence}" for sentence in said)

    async def _start(
        self, request: HookRequest, ask: Ask, state: Conversation, closed: Sequence[str]
    ) -> Brief:
        if request.has_forgotten:
            state.told = {}
        elif state.is_briefed:  # it was resumed, or its host runs two sets of hooks
            # A host may drop this answer, so news waits for the prompt.
            return NOTHING if request.hears_prompts else await self._briefing.tell(ask, Found())
        where = self._where_to_store(request, closed)
        advice = _AT_START + where if where is not None else ""
        if request.capture and request.namespace in closed:
            advice = _CLOSED
        ask.budget = request.room or DEFAULT_BRIEF_CHARS - len(advice) - 1
        ask.earlier_part = 4 if request.hears_prompts else 1
        found = await self._in_time(self._briefing.overview(ask), request)
        told = await self._briefing.tell(ask, found or Found(notes=[_SLOW]))
        if request.room:
            return told
        text = told.text or self._briefing.emptiness(ask).text
        return Brief(f"{text}\n{advice}".strip(), told.items)

    async def _stop(
        self, request: HookRequest, ask: Ask, state: Conversation, closed: Sequence[str]
    ) -> Brief:
        where = self._where_to_store(request, closed)
        if where is None or state.was_asked or state.has_stored or state.work < _REAL_WORK:
            return NOTHING
        state.was_asked = True
        queued = self._review.waiting(
            ReviewQuery(ask.namespace), State.PASSED_OVER, None, _PAIRS_AT_STOP
        )
        pairs = [pair for _, pair in (await self._in_time(queued, request) or ([],))[0]]
        lines = await self._node.store.read(self._to_judge, ask, pairs)
        return Brief("\n".join([_AT_STOP + where, *lines]), ())

    def _to_judge(self, snapshot: Snapshot, ask: Ask, pairs: Sequence[Pair]) -> list[str]:
        show = self._briefing.lines(snapshot, ask)
        lines = [
            f"- a {p.a.claim_id} {show.said(p.a)} and b {p.b.claim_id} {show.said(p.b)}"
            for p in pairs
        ]
        return [_TO_JUDGE, HEADER, *lines] if lines else []


def _take_in(
    snapshot: Snapshot, request: HookRequest, ask: Ask, state: Conversation, author: str
) -> None:
    """A tool's call names no conversation, so all that its agent wrote here since counts."""
    reading, newest = reading_in(snapshot, ask.branch), newest_claim(snapshot)
    for claim in changes.written_since(
        reading, min(state.looked_at, newest), author, request.agent
    ):
        if (
            claim.key.namespace in (ask.within or (ask.namespace,))
            and claim.key.predicate not in KINDS
        ):
            state.has_stored = True
            state.watched.setdefault(claim.claim_id, "")
    state.looked_at = newest
    news.note_told(reading, state, (i for i in request.seen if i not in state.told))


def _of_files(snapshot: Snapshot, request: HookRequest, ask: Ask, state: Conversation) -> Found:
    """A file's own notes say nothing that the file does not."""
    citing = dict[str, Claim]()
    for path in request.paths:
        query = SourcesQuery(ask.only, path, limit=_OF_A_FILE, branch=ask.branch)
        vars(query)["within"] = ask.within
        for one in citations.listed(snapshot, query).items:
            is_here = not one.mark or one.mark["repository"] in (
                request.repository,
                *request.beside,
            )
            if is_here and IMPORTED not in one.claim.provenance:
                citing[one.claim.claim_id] = one.claim
    reading, spaces = reading_in(snapshot, ask.branch), ask.within or (ask.namespace,)
    named = (
        reading.claim(i) for i in dict.fromkeys(request.outdated) if i not in state.asked_about
    )
    outdated = [
        c for c in named if c and c.key.namespace in spaces and IMPORTED not in c.provenance
    ]
    return Found(citing=[*reversed(citing.values())], outdated=outdated if request.capture else ())
