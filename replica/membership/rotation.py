"""Key rotation. The next step follows from the key files and the op-set, so a crash loses nothing.

    a next key, not granted        ask an admin to grant it (under the old key)
    a next key, granted            switch to it, which removes the old secret
    an old key is not retired      send an admin a digest of its ops (under the new key)
    retired for being away         ask for a next key all the same; its grant ends the retirement

Writes go on throughout, under whichever key is current. `node/when_to_retire_or_purge.py` says when
the last step, which throws out any op that its keep lists miss, is safe.
"""

import logging
from hashlib import sha256

from crypto.ids import to_text
from crypto.keys import Domain, SecretKey
from replica.api.membership import Rotated, RotateRequest
from replica.errors import ReplicaError, refused
from replica.membership.keyring import Keyring
from replica.membership.succession import FORKED, Step, serve
from replica.node.jobs import UNFINISHED, Job
from replica.node.node import Node
from replica.node.peers import Peer, Peers
from replica.node.signal import Signal
from replica.node.when_to_retire_or_purge import (
    ASK_FOR_NEXT_KEY,
    RETIRE_KEY_BY_HAND,
    RETIRE_KEY_OF_A_PEER,
    RETIRE_KEY_UNATTENDED,
    ROTATE_BY_AGE,
    Act,
)
from replica.problems import Code
from replica.store import ops
from replica.store.transaction import Transaction
from sync.messages import GrantSuccessor, RetirePredecessor, RotationRefused
from sync.peers import NEVER

log = logging.getLogger(__name__)

HELD_UP = "the key rotation is held up"
_RETRY_S = 0.05, 2.0
_IDLE_S = 60.0


class Rotation:
    def __init__(self, node: Node, keyring: Keyring, after_s: float | None) -> None:
        wake = Signal(node.trust_changed)
        self.job = Job("rotating", self._step, wake, _RETRY_S, HELD_UP, Code.ROTATION_HELD_UP)
        self.refusal: str | None = None
        """The admin's, if it gave one."""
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

    def has_an_admin(self, peers: Peers) -> bool:
        return self._signer.is_admin(self._node.trust) or bool(peers.admins)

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
            await self._store.finish_evicting()
        finally:
            self._operators.remove(request)
        warnings = [
            f"{doubt}. Ops of the old key that only they hold are excluded, and an admin's status "
            "will name them for release"
            for doubt in RETIRE_KEY_BY_HAND.cautions(self._node.peers())
        ]
        return Rotated(to_text(old), to_text(self._signer.member.public), tuple(warnings))

    async def _wait(self, timeout: float) -> None:
        def has_ended() -> bool:
            self._signer.check_member(self._node.trust)
            if self.refusal:
                raise refused(f"the admin refused the rotation: {self.refusal}")
            if self.job.failure:
                raise refused(f"{HELD_UP}: {self.job.failure}")
            return not self.in_progress

        self.refusal = self.job.failure = None
        self.job.wake.fire()
        if not await self._node.wait_until(has_ended, timeout):
            peers = self._node.peers()
            why = "it has not finished" if self.has_an_admin(peers) else "no admin is online"
            if not self._node.trust.admins.active:
                why = "the cluster has no admin; see `replica admin add`"
            elif objection := self._objection(RETIRE_KEY_BY_HAND, peers):
                why += f", and {objection}; if no peer holds more, pass --alone"
            raise ReplicaError(
                "timeout",
                f"the old key is still valid after {timeout:g} s: {why}. "
                "Writes go on, and the rotation finishes by itself when it can",
            )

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

    async def _step(self) -> float:
        await self.promote_granted()
        if self._node.is_retired:
            await self._ask_for(self.keyring.prepare("member"))
        elif self._node.trust.members.is_active(self._signer.member.public):
            await self._advance()
        if self.in_progress:
            return UNFINISHED
        self.refusal = None
        return due_s if (due_s := self._until_due_s()) > 0 else UNFINISHED

    async def _advance(self) -> None:
        if old := self._unretired():
            await self._retire(old)
        elif self._should_begin() and not self._objection(ASK_FOR_NEXT_KEY, self._node.peers()):
            if not self.in_progress:
                log.info("the key is due, by its age or an admin's order; rotating it")
            new, key = self.keyring.prepare("member"), self._signer.member.public
            if set(self._node.trust.members.successors.get(key, ())) - {new.public}:
                raise refused(FORKED)
            await self._ask_for(new)

    def _should_begin(self) -> bool:
        """An admin's order, unlike the key's age, rests on no clock."""
        if self.in_progress or not self.is_due:
            return self.in_progress
        is_ordered = self._signer.member.public in self._node.trust.to_rotate
        return is_ordered or not ROTATE_BY_AGE.objection(self._node.peers())

    async def _ask_for(self, new: SecretKey) -> None:
        proof = new.sign(Domain.ROTATE, self.keyring.cluster, self._signer.member.public)
        await self._ask(GrantSuccessor(new.public, proof), self._node.peers().admins)

    def _objection(self, act: Act, peers: Peers) -> str | None:
        return None if any(request.alone for request in self._operators) else act.objection(peers)

    async def _retire(self, old: bytes) -> None:
        """What the digest leaves out stops counting, so none of the key's ops may be missing."""
        peers = self._node.peers()
        act = RETIRE_KEY_BY_HAND if self._operators else RETIRE_KEY_UNATTENDED
        if not self._objection(act, peers):
            admins = [*filter(peers.has_all_of, peers.admins)]
            # On the writer's thread, and so after the last commit under the old key.
            await self._ask(await self._store.write(describe_ops, old), admins)

    async def _ask(self, request: Step, admins: list[Peer]) -> None:
        if self._signer.is_admin(self._node.trust):
            await self._store.write(serve, self._signer, self._signer.member.public, request)
        elif admins:
            self._attempts += 1
            self._asked = admins[self._attempts % len(admins)].run
            self._replication.send(self._asked, request)

    def receive(self, peer: Peer, note: Step | RotationRefused) -> None:
        if not isinstance(note, RotationRefused):
            if self._signer.is_admin(self._node.trust):
                self._node.spawn(self._serve_peer(peer, note))
        elif peer.run == self._asked and self.in_progress:
            if note.reason != self.refusal:
                log.error("%s: %s", HELD_UP, note.reason)
            self.refusal = note.reason

    async def _serve_peer(self, peer: Peer, request: Step) -> None:
        standing = self._node.trust.members.keys.get(peer.key)
        is_returning = isinstance(request, GrantSuccessor) and standing and standing.is_retired
        if not (peer.is_member or is_returning):
            return  # it will learn of a revocation, or we of its grant
        is_retirement = isinstance(request, RetirePredecessor)
        if is_retirement and RETIRE_KEY_OF_A_PEER.objection(self._node.peers()):
            return
        try:
            await self._store.write(serve, self._signer, peer.key, request)
        except ReplicaError as error:
            self._replication.send(peer.run, RotationRefused(str(error)[:512]))


def describe_ops(tx: Transaction, key: bytes) -> RetirePredecessor:
    ids = ops.authored(tx.db, key)
    return RetirePredecessor(max(ids, default=b""), sha256(b"".join(ids)).digest(), key)
