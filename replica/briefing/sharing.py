"""Where agents may store by themselves. A full member holds every namespace.

So in a home that has other members, or may get some, `personal` and a new project stay closed until
the user agrees. That is kept in `trust.db`: if it is lost, they close again.
"""

from replica.api.reads import Sharing, SharingRequest
from replica.briefing.conversations import digest
from replica.facts.rows import Rows
from replica.namespaces import GENERAL, PERSONAL
from replica.node.node import Node
from replica.store.local import log as local_log
from replica.store.store import Priority
from replica.store.transaction import Snapshot, Transaction


class Agreements:
    def __init__(self, node: Node) -> None:
        self._node, self._agreed = node, set[str]()

    async def load(self) -> None:
        def read(tx: Transaction) -> set[str]:
            return {act.subject for act in local_log.acts(tx.trust_file, "sharing")}

        self._agreed = await self._node.store.write(read, priority=Priority.PROMPT)

    async def sharing(self, request: SharingRequest) -> Sharing:
        unagreed = [n for n in request.namespaces if n != GENERAL and digest(n) not in self._agreed]
        if request.agree and unagreed:
            await self._node.store.write(_agree, unagreed)
            await self.load()
            unagreed = []
        peers = self._node.peers()
        if not (unagreed and (peers.others or peers.has_link)):
            return Sharing((), tuple(unagreed))
        return Sharing(await self._node.store.read(_closed, unagreed), tuple(unagreed))


def _agree(tx: Transaction, namespaces: list[str]) -> None:
    """Under a digest, since an erasure may have to take a namespace's name."""
    for namespace in namespaces:
        local_log.record(tx, "sharing", digest(namespace), "agreed to share a namespace")


def _closed(snapshot: Snapshot, namespaces: list[str]) -> tuple[str, ...]:
    """A project that has facts is shared already. What `personal` has may be another person's."""
    rows = Rows(snapshot)
    return tuple(n for n in namespaces if n == PERSONAL or not rows.has_namespace(n))
