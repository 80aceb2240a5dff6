"""What each member's version could do when it was last heard, also across restarts."""

from collections.abc import Mapping

from replica.errors import refused
from replica.node import waiting
from replica.node.node import Node
from replica.printable import name_some
from replica.store.database import Connection
from sync.messages import Feature
from sync.peers import NEVER


class Features:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._saved: dict[bytes, int] = {}

    async def note(self) -> None:
        keys, peers = self._node.trust.members.keys, self._node.replication.protocol.session.peers
        answered = (p for p in peers.values() if p.contact_at != NEVER and p.key in keys)
        latest = sorted(answered, key=lambda peer: peer.contact_at)
        heard = {keys[peer.key].first_key: peer.state.features for peer in latest}
        if news := dict(heard.items() - self._saved.items()):
            await self._node.store.on_trust_file(_save, news)
            self._saved |= news

    async def lacking(self, feature: Feature) -> list[str]:
        """The active members that were last heard without it."""
        await waiting.hear_peers(self._node)
        await self.note()
        known, trust = await self._node.store.on_trust_file(_load), self._node.trust
        others = self._node.completeness.others()
        return sorted(
            trust.members.labels[k] for k in others if not known.get(k, feature) & feature
        )

    async def require(self, feature: Feature, otherwise: str, *, force: bool) -> None:
        if not force and (names := await self.lacking(feature)):
            raise refused(
                f"an older version was last heard on {name_some(names)}, and {otherwise}. "
                "Upgrade it or revoke that member, or go ahead with --force"
            )


def lacking_in_reach(node: Node, feature: Feature) -> list[str]:
    """The members in reach whose version lacks a feature."""
    session, now = node.replication.protocol.session, node.replication.now()
    near = (p for p in session.peers.values() if p.is_present(now) and session.is_member(p))
    return sorted({peer.name for peer in near if not peer.state.features & feature})


def _save(db: Connection, news: Mapping[bytes, int]) -> None:
    db.executemany("INSERT OR REPLACE INTO features VALUES (?, ?)", news.items())


def _load(db: Connection) -> dict[bytes, int]:
    return dict(db.execute("SELECT member, bits FROM features"))
