"""Signs this replica's ops, after checking that they would count."""

import os
from collections.abc import Sequence

import msgspec

from crypto.envelope import Draft, OpTooLargeError, draft, sign_all
from crypto.ids import to_text
from crypto.keys import SecretKey
from crypto.trust import Trust
from replica.errors import ReplicaError
from replica.problems import Code, Problem
from replica.store.transaction import Transaction

_MAX_NUDGE_US = 10_000_000
_SALT_BYTES = 16
_SALT_FIELD = msgspec.msgpack.encode({"salt": bytes(_SALT_BYTES)})[1:-_SALT_BYTES]


def _salted(body: object) -> msgspec.Raw:
    """Every member sees ids, which are hashes. With this, one confirms no guess at a value."""
    packed = msgspec.msgpack.encode(body)
    assert 0x80 <= packed[0] < 0x8F, "a body is a short map, whose first byte counts its fields"
    return msgspec.Raw(
        b"%c%b%b%b" % (packed[0] + 1, packed[1:], _SALT_FIELD, os.urandom(_SALT_BYTES))
    )


class Stamp:
    """The time of the next op: the wall clock, nudged past the previous op."""

    def __init__(self) -> None:
        self._last_us = 0

    def after(self, now_us: int) -> int:
        # A previous op that is far ahead was made under a wrong clock, and is not followed.
        close = now_us <= self._last_us < now_us + _MAX_NUDGE_US
        self._last_us = self._last_us + 1 if close else now_us
        return self._last_us


class Signer:
    def __init__(self, member: SecretKey, admin: SecretKey | None) -> None:
        self.member = member
        self.admin = admin
        self.is_leaving = False
        self._stamp = Stamp()

    def check_member(self, trust: Trust) -> None:
        if problem := why_not_a_member(trust, self.member.public):
            raise ReplicaError("revoked", problem.message)

    def _check_may_write(self, trust: Trust, namespace: str) -> None:
        self.check_member(trust)
        if self.is_leaving:
            raise ReplicaError(
                "refused", "this replica is leaving its cluster, and takes no writes"
            )
        standing = trust.members.keys[self.member.public]
        if not standing.namespaces:
            raise ReplicaError("not_permitted", "this replica is a reader, and may not write")
        if not standing.may_write(namespace):
            raise ReplicaError(
                "not_permitted",
                f"this replica may write only to {', '.join(standing.namespaces)}, "
                f"not to the namespace {namespace!r}",
            )

    def draft(self, tx: Transaction, namespace: str, body: object) -> Draft:
        """Draft a data op, whose kind is the name of its body's class."""
        self._check_may_write(tx.trust, namespace)
        kind = type(body).__name__
        try:
            return self._draft(tx, self.member, kind, namespace, _salted(body))
        except ReplicaError as error:
            if error.code != "too_large":
                raise
        # The first release took an op of this size, and nobody guesses a quarter of a megabyte.
        return self._draft(tx, self.member, kind, namespace, body)

    def stage(self, tx: Transaction, drafts: Sequence[Draft]) -> None:
        tx.staged += sign_all(self.member, tx.trust.cluster, drafts)

    def data(self, tx: Transaction, namespace: str, body: object) -> bytes:
        """Stage a data op. Returns its id."""
        self.stage(tx, [drafted := self.draft(tx, namespace, body)])
        return drafted.op_id

    def is_admin(self, trust: Trust) -> bool:
        return self.admin is not None and trust.admins.is_active(self.admin.public)

    def admin_key(self, trust: Trust) -> SecretKey:
        if self.admin is None or not self.is_admin(trust):
            why = "has no admin key" if self.admin is None else "has an admin key that is revoked"
            raise ReplicaError(
                "not_admin",
                f"this replica {why}; run the command on an admin (see `replica member list`), "
                "or make this one an admin with `replica admin add --root-key FILE`",
            )
        return self.admin

    def control(self, tx: Transaction, kind: str, body: object) -> bytes:
        """Stage a control op under the admin key. Returns its id."""
        key = self.admin_key(tx.trust)
        tx.staged += sign_all(
            key, tx.trust.cluster, [drafted := self._draft(tx, key, kind, None, body)]
        )
        return drafted.op_id

    def _draft(
        self, tx: Transaction, key: SecretKey, kind: str, namespace: str | None, body: object
    ) -> Draft:
        try:
            return draft(key.public, self._stamp.after(tx.now_us), kind, namespace, body)
        except OpTooLargeError as error:
            raise ReplicaError("too_large", str(error)) from None


def why_not_a_member(trust: Trust, key: bytes) -> Problem | None:
    """Why this replica's own key is no good, and what to do about it."""
    standing = trust.members.keys.get(key)
    if standing is not None and not standing.revoked:
        return None
    if not trust.roots.is_known:
        return Problem(
            Code.ROOT_UNKNOWN,
            "nothing counts here until the statement of the pinned root arrives from a peer. "
            "If that key was mistyped, pin the right one: nothing is lost",
        )
    if standing is None:
        fix = f"replica member readmit {to_text(key)}"
        return Problem(
            Code.KEY_UNGRANTED,
            "this replica's key has no grant that counts: the admin who made it was revoked or "
            "undone. It takes no writes until it joins again in a new home, or an admin runs "
            f"`{fix}`",
            fix,
        )
    if standing.is_retired:
        return Problem(
            Code.KEY_RETIRED,
            "this replica was retired while it was away. It takes no writes until the admin that "
            "invited it has let it back in, which it asks for by itself",
        )
    revocation = min(standing.covers, key=lambda c: c.revocation.body.spare is not None).revocation
    if revocation.body.spare is None:
        by = trust.admins.labels.get(revocation.author) or to_text(revocation.author)
        cause = f"this replica's key was revoked by the admin {by!r}"
    elif revocation.body.key == key:
        cause = (
            "this replica's key was revoked when another holder rotated it: "
            "a clone of this home, or a thief"
        )
    else:
        cause = (
            "this replica's key is revoked because the key before it was rotated twice, "
            "by two holders, so it may have been stolen"
        )
    return Problem(
        Code.KEY_REVOKED,
        f"{cause}. It takes no more writes. Save what it wrote with `replica export`, "
        "and join again in a new home",
    )
