"""Key rotation. The next step follows from the key files and the op-set, so a crash loses nothing.

    a next key, not granted        ask an admin to grant it (under the old key)
    a next key, granted            switch to it, which removes the old secret
    an old key is not retired      send an admin a digest of its ops (under the new key)
    retired for being away         ask for a next key all the same; its grant ends the retirement

Writes go on throughout, under whichever key is current. `node.catch_up` says when the last step,
which throws out any op that its keep lists miss, is safe.
"""

import logging
from hashlib import sha256

from crypto.ids import to_text
from crypto.keys import Domain, SecretKey
from replica.api.membership import Rotated, RotateRequest
from replica.errors import ReplicaError, refused
from replica.membership.keyring import Keyring
from replica.membership.succession import FORKED, Step, serve
from replica.node.node import Node
from replica.node.signal import Signal
from replica.store import ops
from replica.store.transaction import Transaction
from sync.messages import GrantSuccessor, Note, RetirePredecessor, RotationRefused
from sync.peers import NEVER, Peer

log = logging.getLogger(__name__)

_FIRST_RETRY_S = 0.05
_MAX_RETRY_S = 2.0
_IDLE_S = 60.0


class Rotation:
    def __init__(self, node: Node, keyring: Keyring, after_s: float | None) -> None:
        self.refusal: str | None = None
        self.wake = Signal()
        """To be fired when trust changes."""
        self._stepped = Signal()
        self._node = node
        self._store, self._signer, self._replication = node.store, node.signer, node.replication
        self.keyring = keyring
        self._after_s = after_s
        self._asked: bytes | None = None
        self._attempts = 0
        self._operators: list[RotateRequest] = []
        """The requests that are waiting. Without one, the rotation is unattended."""
        self._asked_to_leave: bytes | None = None
        self._rest_until = NEVER

    def _unretired(self) -> bytes | None:
        members, key = self._node.trust.members, self._signer.member.public
        earlier = members.ancestry(key) if members.is_active(key) else ()
        return next((old for old, _ in earlier if not members.keys[old].families), None)

    @property
    def is_waiting_for_peers(self) -> bool:
        return (self.in_progress or self.is_due) and not self._operators

    @property
    def in_progress(self) -> bool:
        return "member" in self.keyring.waiting or self._unretired() is not None

    @property
    def is_due(self) -> bool:
        return self._until_due_s() <= 0

    def has_an_admin(self) -> bool:
        return self._signer.is_admin(self._node.trust) or bool(self.admins_online())

    def admins_online(self) -> list[Peer]:
        session, now = self._replication.protocol.session, self._replication.now()
        peers = session.peers.values()
        return [p for p in peers if p.state.admin and p.is_present(now) and session.is_member(p)]

    async def rotate(self, request: RotateRequest) -> Rotated:
        """Start a rotation, or join one that an operator started, and wait for its end."""
        self._signer.check_member(self._node.trust)
        await self._node.completeness.require(alone=request.alone)
        self._operators.append(request)
        try:
            # A retirement that a schedule left waiting does nothing for the key that is in use.
            if (old := self._unretired()) is None or old != self._asked_to_leave:
                old = self._asked_to_leave = self._signer.member.public
                self.keyring.prepare("member")
            await self._wait(request.timeout)
        finally:
            self._operators.remove(request)
        warnings = [
            f"{doubt}. Ops of the old key that only they hold are excluded, and an admin's status "
            "will name them for release"
            for doubt in [self._node.completeness.doubt()]
            if doubt
        ]
        return Rotated(to_text(old), to_text(self._signer.member.public), tuple(warnings))

    async def _wait(self, timeout: float) -> None:
        deadline, self.refusal = self._replication.now() + timeout, None
        self.wake.fire()
        while self.in_progress:
            await self._stepped.wait(max(0, deadline - self._replication.now()))
            self._signer.check_member(self._node.trust)
            if self.refusal:
                raise refused(f"the admin refused the rotation: {self.refusal}")
            if self.in_progress and self._replication.now() >= deadline:
                why = "it has not finished" if self.has_an_admin() else "no admin is online"
                if not self._node.trust.admins.active:
                    why = "the cluster has no admin; see `replica admin add`"
                elif not self._is_informed():
                    doubt = self._node.completeness.doubt()
                    why += f", and {doubt}; if no peer holds more, pass --alone"
                raise ReplicaError(
                    "timeout",
                    f"the old key is still valid after {timeout:g} s: {why}. "
                    "Writes go on, and the rotation finishes by itself when it can",
                )

    async def run(self) -> None:
        retry_s = _FIRST_RETRY_S
        while True:
            seen = self.wake.count
            try:
                await self._step()
            except ReplicaError as error:
                self._refused(str(error))
            self._stepped.fire()
            due_s = 0 if self.in_progress else self._until_due_s()
            await self.wake.wait(due_s if due_s > 0 else retry_s, since=seen)
            retry_s = _FIRST_RETRY_S if self.wake.count != seen else min(_MAX_RETRY_S, 2 * retry_s)

    def _refused(self, reason: str) -> None:
        if reason != self.refusal:
            log.error("the key rotation is held up: %s", reason)
        self.refusal = reason
        self._stepped.fire()

    def _until_due_s(self) -> float:
        members, key = self._node.trust.members, self._signer.member.public
        if key in self._node.trust.to_rotate and members.is_active(key):
            return 0
        if self._after_s is None or not members.is_active(key):
            return _IDLE_S
        age_s = (self._node.clock_us() - members.keys[key].grants[0].time_us) / 1e6
        # An admin whose clock is behind makes every new key look old, so ours counts too.
        return min(_IDLE_S, max(self._after_s - age_s, self._rest_until - self._replication.now()))

    async def promote_granted(self) -> None:
        """Switch to any waiting key whose grant is here."""
        keyring, trust = self.keyring, self._node.trust
        if (admin := keyring.waiting.get("admin")) and admin.public in trust.admins.keys:
            keyring.promote("admin", trust.lineage(admin.public))
            self._signer.admin = admin
            log.info("now an admin under the key %s", to_text(admin.public))
        if (member := keyring.waiting.get("member")) and member.public in trust.members.keys:
            keyring.promote("member", trust.lineage(member.public))
            self._signer.member, self.refusal = member, None
            self._rest_until = self._replication.now() + (self._after_s or 0)
            log.info("now signing with the key %s", to_text(member.public))
            await self._replication.relink()

    async def _step(self) -> None:
        await self.promote_granted()
        keyring, key = self.keyring, self._signer.member.public
        if self._node.is_retired:
            await self._ask_for(keyring.prepare("member"))
        if not self._node.trust.members.is_active(key):
            return
        if not self.in_progress and self.is_due and self._is_informed():
            log.info("the key is due, by its age or an admin's order; rotating it")
            keyring.prepare("member")
        if old := self._unretired():
            await self._retire(old)
        elif (new := keyring.waiting.get("member")) and self._is_informed():
            if set(self._node.trust.members.successors.get(key, ())) - {new.public}:
                raise refused(FORKED)
            await self._ask_for(new)

    async def _ask_for(self, new: SecretKey) -> None:
        proof = new.sign(Domain.ROTATE, self.keyring.cluster, self._signer.member.public)
        await self._ask(GrantSuccessor(new.public, proof), self.admins_online())

    def _is_informed(self) -> bool:
        """A home that was put back may hold a key that was rotated since, and must not fork it."""
        return self._node.completeness.is_informed(alone=any(r.alone for r in self._operators))

    async def _retire(self, old: bytes) -> None:
        """What the digest leaves out stops counting, so none of the key's ops may be missing."""
        completeness = self._node.completeness
        if self._is_informed() and (self._operators or completeness.has_consulted_everyone()):
            admins = [admin for admin in self.admins_online() if completeness.has_all_of(admin)]
            # On the writer's thread, and so after the last commit under the old key.
            await self._ask(await self._store.write(describe_ops, old), admins)

    async def _ask(self, request: Step, admins: list[Peer]) -> None:
        if self._signer.is_admin(self._node.trust):
            await self._store.write(serve, self._signer, self._signer.member.public, request)
        elif admins:
            self._attempts += 1
            admin = admins[self._attempts % len(admins)]
            self._asked = admin.run
            self._replication.protocol.session.send(admin, request)
            self._replication.pump()

    def receive(self, peer: Peer, note: Note) -> None:
        if isinstance(note, RotationRefused):
            if peer.run == self._asked and self.in_progress:
                self._refused(note.reason)
        elif self._signer.is_admin(self._node.trust):
            self._node.spawn(self._serve_peer(peer, note))

    async def _serve_peer(self, peer: Peer, request: Step) -> None:
        session = self._replication.protocol.session
        standing = self._node.trust.members.keys.get(peer.key)
        is_returning = isinstance(request, GrantSuccessor) and standing and standing.is_retired
        if not (session.is_member(peer) or is_returning):
            return  # it will learn of a revocation, or we of its grant
        if (
            isinstance(request, RetirePredecessor)
            and not self._node.completeness.has_consulted_those_in_reach()
        ):
            return  # a member of the first release asks without having looked around itself
        try:
            await self._store.write(serve, self._signer, peer.key, request)
        except ReplicaError as error:
            session.send(peer, RotationRefused(str(error)[:512]))
            self._replication.pump()


def describe_ops(tx: Transaction, key: bytes) -> RetirePredecessor:
    ids = ops.authored(tx.db, key)
    return RetirePredecessor(max(ids, default=b""), sha256(b"".join(ids)).digest(), key)
