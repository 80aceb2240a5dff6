"""What each member's version could do when it was last heard, also across restarts."""

from collections.abc import Mapping

from replica.errors import refused
from replica.node import waiting
from replica.node.node import Node
from replica.printable import name_some
from replica.store.store import Priority
from replica.store.transaction import Transaction
from sync.messages import Feature


class Features:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._saved: dict[bytes, int] = {}

    async def note(self) -> None:
        answered = (peer for peer in self._node.peers().runs if peer.has_answered)
        latest = sorted(answered, key=lambda peer: peer.contact_at)
        heard = {peer.member: peer.features for peer in latest if peer.member}
        if news := dict(heard.items() - self._saved.items()):
            await self._node.store.write(_save, news, priority=Priority.PROMPT)
            self._saved |= news

    async def lacking(self, feature: Feature) -> list[str]:
        """The active members that were last heard without it."""
        await waiting.hear_peers(self._node)
        await self.note()
        known = await self._node.store.write(_load, priority=Priority.PROMPT)
        others = self._node.peers().others
        return sorted(name for key, name in others.items() if not known.get(key, feature) & feature)

    async def require(self, feature: Feature, otherwise: str, *, force: bool) -> None:
        if not force and (names := await self.lacking(feature)):
            raise refused(
                f"an older version was last heard on {name_some(names)}, and {otherwise}. "
                "Upgrade it or revoke that member, or go ahead with --force"
            )


def _save(tx: Transaction, news: Mapping[bytes, int]) -> None:
    tx.trust_file.executemany("INSERT OR REPLACE INTO features VALUES (?, ?)", news.items())


def _load(tx: Transaction) -> dict[bytes, int]:
    return dict(tx.trust_file.execute("SELECT member, bits FROM features"))
