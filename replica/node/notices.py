"""Problems that stay until they are dismissed, and how a replica learns that it is an old copy."""

from collections.abc import Iterator

from replica.node.jobs import IDLE, Job
from replica.node.node import Node
from replica.node.peers import Peer
from replica.node.signal import Signal
from replica.problems import Code, Problem
from replica.store.local import log as local_log
from replica.store.store import Priority
from replica.store.transaction import Transaction
from replica.times import MAX_US
from sync.messages import Feature

_SHOWN_BY_PEERS = "this home was put back from an older copy, or a clone of it has run elsewhere"
_AFTER_PUT_BACK = (
    ". Tokens, invitations and a root that were ended since may count again. "
    "Check `replica token list`, `replica invite list` and `replica root show`"
)
_TELL_S = 1.0


class Notices:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._open: dict[str, str] = {}
        self.dismissed: dict[str, str] = {}
        """For each code, what it was about then."""
        self._checked: set[int] = set()
        self._told_database = 0
        self._has_noted_own_ops = False
        self.job = Job("comparing local acts", self._step, Signal(node.replication.told))
        node.on_local_act = self.job.wake.fire

    async def load(self) -> None:
        def read(tx: Transaction) -> tuple[int, list[local_log.Act]]:
            file = tx.trust_file
            return local_log.latest(file), local_log.acts(file, "notice", "dismissal")

        self._node.mark, acts = await self._node.store.write(read, priority=Priority.PROMPT)
        last = {act.subject: act for act in acts}.values()
        self._open = {act.subject: act.summary for act in last if act.kind == "notice"}
        self.dismissed = {act.subject: act.detail for act in last if act.kind == "dismissal"}

    def problems(self) -> Iterator[Problem]:
        for code in (Code.PUT_BACK, Code.TRUST_FILE_LOST):
            if text := self._open.get(code):
                advice, fix = (
                    _AFTER_PUT_BACK if code is Code.PUT_BACK else "",
                    f"replica dismiss {code}",
                )
                yield Problem(code, f"{text}{advice}. Then run `{fix}`", fix)

    async def dismiss(self, code: Code, about: str = "") -> None:
        await self._node.store.write(local_log.record, "dismissal", code, "", about)
        await self.load()

    async def tell_peers(self) -> None:
        """After an act that closes a way in. One that misses this is told with any later ping."""
        node, started = self._node, self._node.replication.now()

        def untold() -> list[Peer]:
            members = node.peers().members
            return [p for p in members if p.features & Feature.ASIDES and p.contact_at < started]

        node.replication.ping(untold())
        await node.wait_until(lambda: not untold(), _TELL_S)

    async def _step(self) -> float:
        node = self._node
        marks = {peer.aside.your_mark for peer in node.peers().members if peer.aside}
        has_lost_ops = node.replication.has_lost_own_ops and not self._has_noted_own_ops
        if has_lost_ops or marks - self._checked:
            if await node.store.write(_note_if_put_back, marks, has_lost_ops):
                await self.load()
            self._checked = marks
            self._has_noted_own_ops |= has_lost_ops
        if self._told_database != (mark := node.mark):
            await node.store.write(local_log.tell_database, priority=Priority.PROMPT)
            self._told_database = mark
        return IDLE


def _note_if_put_back(tx: Transaction, marks: set[int], has_lost_ops: bool) -> bool:
    # A peer says what it likes, and must not push the log's marks to their limit.
    lacking = [m for m in marks if m <= MAX_US and local_log.lacks(tx.trust_file, m)]
    if lacking or has_lost_ops:
        local_log.record(
            tx, "notice", Code.PUT_BACK, _SHOWN_BY_PEERS, after=max(lacking, default=0)
        )
    return bool(lacking or has_lost_ops)
