"""Where an erasure may have left traces: in old copies in this home, and on other members."""

import asyncio
import shlex
from collections.abc import Iterator, Sequence
from hashlib import sha256
from pathlib import Path

from crypto.envelope import time_of
from crypto.ids import to_text
from replica.api import retention as api
from replica.api.fields import Empty
from replica.api.paging import whole
from replica.api.reads import Page
from replica.home import Home
from replica.node.jobs import IDLE, UNFINISHED, Job
from replica.node.last_heard import LastHeard
from replica.node.node import Node
from replica.node.notices import Notices
from replica.node.peers import Peer, Peers
from replica.node.signal import Signal
from replica.printable import name_some
from replica.problems import Code, Problem
from replica.retention.scrubbing import Scrubber
from replica.store import purges
from replica.store.transaction import Snapshot
from replica.times import from_us
from sync.messages import Aside, Feature

_OWN_CLAIMS_ONLY = "before-[jl]*"
"""From before a `join` or a `leave`."""
_COPIES = ("before-restore-*", "rescued.*")
_ASK_AGAIN_S = 1.0, 60.0
_ANSWER_S = 1.0


class Traces:
    def __init__(self, node: Node, scrubber: Scrubber, heard: LastHeard, notices: Notices) -> None:
        self._node, self._scrubber, self._heard, self._notices = node, scrubber, heard, notices
        wake = Signal(node.trust_changed, node.replication.told)
        self.job = Job("following erasures", self._step, wake, _ASK_AGAIN_S)
        self._erasures: tuple[bytes, ...] | None = None
        self._digest = b""
        self._took_our_claims = False
        self._clean: set[Path] = set()
        self._asked_at = 0.0

    def aside_for(self, key: bytes) -> Aside:
        is_stuck = bool(self._scrubber.job.failure or self.copies())
        is_done = self._is_current and self._scrubber.is_clean and not is_stuck
        return Aside(
            self._node.mark, self._heard.mark_of(key), self._digest if is_done else None, is_stuck
        )

    @property
    def _is_current(self) -> bool:
        return self._erasures == self._node.trust.erasures

    def copies(self) -> list[Path]:
        """They are kept for an operator to go back to, so they are named, and not rewritten."""
        home, is_dismissed = self._node.directory, self._notices.dismissed.get(Code.ERASED_COPIES)
        if home is None or not self._erasures or is_dismissed == self._digest.hex():
            return []
        patterns = (*_COPIES, _OWN_CLAIMS_ONLY) if self._took_our_claims else _COPIES
        return sorted({path for pattern in patterns for path in home.glob(pattern)} - self._clean)

    def reminders(self) -> Iterator[str]:
        """The same text may have been claimed there too, which nobody can tell any more."""
        home = self._node.directory
        if home and self._erasures and not self._took_our_claims:
            for path in sorted(home.glob(_OWN_CLAIMS_ONLY)):
                yield f"no erasure reaches {path}, which has the history from an earlier cluster"

    def about_copies(self) -> list[str]:
        paths = name_some([str(path) for path in self.copies()])
        return (
            [f"what was erased may still be in an old copy of the database: {paths}"]
            if paths
            else []
        )

    async def dismiss(self) -> None:
        await self._notices.dismiss(Code.ERASED_COPIES, self._digest.hex())

    def problems(self, peers: Peers) -> Iterator[Problem]:
        for text in self.about_copies():
            yield Problem(
                Code.ERASED_COPIES,
                f"{text}. Delete that or, to keep it, run `replica dismiss {Code.ERASED_COPIES}`",
                shlex.join(["rm", "-r", *map(str, self.copies())]),
            )
        if stuck := {p.name for p in self._unfinished(peers) if p.aside and p.aside.is_stuck}:
            yield Problem(
                Code.ERASURE_UNFINISHED,
                f"{name_some(sorted(stuck))} can't finish an erasure; see `replica status` there",
                "replica erasures",
            )

    async def refresh(self) -> None:
        if not self._is_current:
            erasures, key = self._node.trust.erasures, self._node.signer.member.public
            took = bool(erasures) and await self._node.store.read(_took_ours, key)
            if erasures and (home := self._node.directory):
                self._clean = await asyncio.to_thread(_made_since, home, erasures)
            self._erasures, self._took_our_claims = erasures, took
            self._digest = sha256(b"".join(erasures)).digest()

    def _unfinished(self, peers: Peers) -> list[Peer]:
        """On an admin, the members in reach that can tell, and have not said that they are done."""
        node = self._node
        if not (node.trust.erasures and node.signer.is_admin(node.trust) and peers.is_member):
            return []
        return [
            peer
            for peer in peers.members
            if peer.features & Feature.ASIDES and peer.member in peers.others
            if not (peer.aside and peer.aside.erased == self._digest)
        ]

    async def _note(self) -> None:
        await self._heard.note()
        for peer in self._node.peers().members:
            if peer.member and peer.aside and peer.aside.erased == self._digest:
                await self._heard.note_erased(peer.member, self._erasures or ())

    async def _step(self) -> float:
        await self.refresh()
        if not self._erasures:
            return IDLE
        await self._note()
        if not (unfinished := self._unfinished(peers := self._node.peers())):
            return IDLE
        if peers.now - self._asked_at >= _ASK_AGAIN_S[0]:  # an answer wakes this job
            self._asked_at = peers.now
            self._node.replication.ping(unfinished)
        return UNFINISHED

    async def list_erasures(self, _: Empty) -> Page[api.Erasure]:
        node = self._node
        node.signer.admin_key(node.trust)
        await self.refresh()
        started = node.replication.now()
        node.replication.ping(self._unfinished(node.peers()))
        await node.wait_until(
            lambda: all(p.contact_at >= started for p in self._unfinished(node.peers())), _ANSWER_S
        )
        await self._note()
        others, heard = node.peers().others, self._heard.members
        is_done_here = self.aside_for(b"").erased is not None

        def describe(op_id: bytes) -> api.Erasure:
            done = {n: k in heard and heard[k].has_erased(op_id) for k, n in others.items()}
            done[node.name] = is_done_here
            finished, waiting = (
                tuple(sorted(n for n in done if done[n] == b)) for b in (True, False)
            )
            size = len(node.trust.purges[op_id])
            return api.Erasure(to_text(op_id), from_us(time_of(op_id)), size, finished, waiting)

        return whole([describe(op_id) for op_id in reversed(node.trust.erasures)])


def _made_since(home: Path, erasures: Sequence[bytes]) -> set[Path]:
    folders = home.glob(_COPIES[0])
    return {f for f in folders if purges.are_scrubbed_from(Home.at(f).database, erasures)}


def _took_ours(snapshot: Snapshot, key: bytes) -> bool:
    members = snapshot.trust.members
    line = members.line(members.keys[key].first_key) if key in members.keys else [key]
    return not purges.taking_from(snapshot, line).isdisjoint(snapshot.trust.erasures)
