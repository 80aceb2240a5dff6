"""What each member said of itself when it was last heard, also across restarts."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from replica.errors import refused
from replica.node import waiting
from replica.node.jobs import IDLE, Job, every
from replica.node.node import Node
from replica.node.signal import Signal
from replica.printable import name_some
from replica.store.store import Priority
from replica.store.transaction import Transaction
from sync.messages import Feature

_TAG_BYTES = 8


class Heard(NamedTuple):
    features: int
    pin: bytes | None = None
    mark: int = 0
    """The latest of its local acts. It is told this, and so can tell if it was put back."""
    erased: bytes = b""

    def has_erased(self, erasure: bytes) -> bool:
        return erasure[-_TAG_BYTES:] in self.erased


class LastHeard:
    def __init__(self, node: Node) -> None:
        self.members: dict[bytes, Heard] = {}
        """By first key."""
        self._node = node
        self._saved: dict[bytes, Heard] = {}
        wake = Signal(node.replication.told, node.trust_changed)
        self.job = Job("noting what members say", every(IDLE, self.note), wake)

    async def load(self) -> None:
        self._saved = await self._node.store.write(_load, priority=Priority.PROMPT)
        self.members = dict(self._saved)

    async def note(self) -> None:
        answered = (peer for peer in self._node.peers().runs if peer.has_answered)
        for peer in sorted(answered, key=lambda peer: peer.contact_at):
            if peer.member:
                was = self.members.get(peer.member, Heard(0))
                mark = max(was.mark, peer.aside.mark if peer.aside else 0)
                self.members[peer.member] = Heard(peer.features, peer.pin, mark, was.erased)
        await self._save()

    async def _save(self) -> None:
        if news := dict(self.members.items() - self._saved.items()):
            await self._node.store.write(_store, news, priority=Priority.PROMPT)
            self._saved |= news

    async def note_erased(self, member: bytes, erasures: Iterable[bytes]) -> None:
        if heard := self.members.get(member):
            tags = b"".join(op_id[-_TAG_BYTES:] for op_id in erasures)
            self.members[member] = heard._replace(erased=tags)
            await self._save()

    def mark_of(self, key: bytes) -> int:
        standing = self._node.trust.members.keys.get(key)
        heard = standing and self.members.get(standing.first_key)
        return heard.mark if heard else 0

    async def lacking(self, feature: Feature) -> list[str]:
        """The active members that were last heard without it."""
        await waiting.hear_peers(self._node)
        await self.note()
        return self.known_to_lack(feature)

    def known_to_lack(self, feature: Feature) -> list[str]:
        known, others = self.members, self._node.peers().others
        return sorted(
            n for k, n in others.items() if k in known and not known[k].features & feature
        )

    def admins_lacking(self, feature: Feature) -> list[str]:
        """As far as is known, without asking. An admin key is tied to its host by name."""
        trust = self._node.trust
        admins = {standing.name for standing in trust.admins.active}
        hosts = (
            s for s in trust.members.active if s.name in admins and s.first_key in self.members
        )
        return sorted({s.name for s in hosts if not self.members[s.first_key].features & feature})

    async def require(self, feature: Feature, otherwise: str, *, force: bool) -> None:
        if not force and (names := await self.lacking(feature)):
            raise refused(
                f"an older version was last heard on {name_some(names)}, and {otherwise}. "
                "Upgrade it or revoke that member, or go ahead with --force"
            )


def _store(tx: Transaction, news: Mapping[bytes, Heard]) -> None:
    rows = [(member, *heard) for member, heard in news.items()]
    tx.trust_file.execute("BEGIN IMMEDIATE")
    with tx.trust_file:
        tx.trust_file.executemany("INSERT OR REPLACE INTO features VALUES (?, ?, ?, ?, ?)", rows)


def _load(tx: Transaction) -> dict[bytes, Heard]:
    return {row[0]: Heard(*row[1:]) for row in tx.trust_file.execute("SELECT * FROM features")}
