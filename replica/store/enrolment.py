"""What an admin does to let keys in: invitations, and the two steps of a rotation."""

import json
import sqlite3
from collections.abc import Sequence
from hashlib import sha256

from crypto.invitation import Invitation
from crypto.keys import Domain, verify
from crypto.statements import Granted, Role
from crypto.trust import Standing
from replica.api.fields import check_name
from replica.api.operations import Draft, Invited, InviteRequest
from replica.errors import ReplicaError, refused
from replica.store.ledger import Ledger
from replica.store.signer import Signer
from replica.times import from_us
from sync import frames, join
from sync.frames import Frame
from sync.messages import GrantSuccessor, RetirePredecessor

_KEEP_EXPIRED_US = 30 * 86400 * 1_000_000
"""An expired invitation is kept this long, so that a late newcomer can be told why not."""


def invite(ledger: Ledger, signer: Signer, request: InviteRequest, broker_url: str) -> Invited:
    signer.admin_key(ledger.trust)
    invitation = Invitation.generate(ledger.cluster, broker_url)
    expires_us = ledger.now_us + int(request.expires_s * 1e6)
    namespaces = request.namespaces or (("*",) if request.role == "writer" else ())
    db = ledger.db
    db.execute("DELETE FROM invitations WHERE expires < ?", (ledger.now_us - _KEEP_EXPIRED_US,))
    db.execute(
        "INSERT INTO invitations VALUES (?, ?, ?, ?, ?, ?)",
        (
            invitation.invitation_id,
            invitation.secret,
            request.role,
            json.dumps(namespaces),
            expires_us,
            request.uses,
        ),
    )
    return Invited(invitation.to_token(), from_us(expires_us))


def answer_join(ledger: Ledger, signer: Signer, frame: Frame) -> bytes | None:
    """The frame that answers a join request, or None if it is not for this replica to answer."""
    row = ledger.db.execute(
        "SELECT secret FROM invitations WHERE id = ?", (join.invitation_id(frame),)
    ).fetchone()
    invitation = row and Invitation(ledger.cluster, row[0], "")
    applicant = invitation and join.read_request(invitation, frame)
    if not applicant:
        return None
    try:
        _grant_applicant(ledger, signer, invitation, applicant)
        welcome = join.Welcome(tuple(map(frames.op_to_wire, ledger.trust.lineage(applicant.key))))
    except (ReplicaError, ValueError) as error:
        welcome = join.Welcome(refusal=str(error))
    return join.welcome_frame(invitation, frame.sender, welcome)


def _grant_applicant(
    ledger: Ledger, signer: Signer, invitation: Invitation, applicant: join.Applicant
) -> None:
    members = ledger.trust.members
    if applicant.key in members.keys:  # a repeated request, which costs no second use
        if not members.is_active(applicant.key):
            raise refused("this key was revoked")
        return
    role, namespaces, expires_us, uses_left = ledger.db.execute(
        "SELECT role, namespaces, expires, uses_left FROM invitations WHERE id = ?",
        (invitation.invitation_id,),
    ).fetchone()
    if not signer.is_admin(ledger.trust):
        raise refused("the replica that made the invitation is no longer an admin")
    if ledger.now_us >= expires_us:
        raise refused("the invitation has expired; ask for a new one")
    if uses_left < 1:
        raise refused("the invitation is used up; ask for a new one")
    grant(ledger, signer, applicant.key, check_name(applicant.name), role, json.loads(namespaces))
    ledger.db.execute(
        "UPDATE invitations SET uses_left = uses_left - 1 WHERE id = ?", (invitation.invitation_id,)
    )


def grant(
    ledger: Ledger, signer: Signer, key: bytes, name: str, role: Role, namespaces: Sequence[str]
) -> None:
    standings = ledger.trust.members.keys.values()
    if any(s.name.casefold() == name.casefold() and not s.revoked for s in standings):
        raise refused(f"the name {name!r} is taken; choose another")
    signer.control(ledger, "Granted", Granted(key, name, role, tuple(namespaces)))
    ledger.flush()


def _active(ledger: Ledger, key: bytes) -> Standing:
    if not ledger.trust.members.is_active(key):
        raise refused("the key that asks is revoked, or not known to this admin yet")
    return ledger.trust.members.keys[key]


def grant_successor(ledger: Ledger, signer: Signer, old: bytes, request: GrantSuccessor) -> None:
    """Rotation, step one. Asking again changes nothing."""
    successors = ledger.trust.members.successors.get(old, [])
    if request.key in successors:
        return
    standing = _active(ledger, old)
    if successors:
        raise refused("the key already has another successor: a clone or a thief has rotated it")
    # Without the proof, a member could adopt another's key and drag it into its own revocation.
    proven = verify(request.key, request.proof, Domain.ROTATE, ledger.cluster, old)
    if not proven or ledger.trust.label(request.key) is not None:
        raise refused("the new key is already in use, or its holder did not prove that it has it")
    namespaces = standing.namespaces
    role: Role = "writer" if namespaces else "reader"
    signer.control(ledger, "Granted", Granted(request.key, standing.name, role, namespaces, old))


def authored(db: sqlite3.Connection, key: bytes) -> list[bytes]:
    rows = db.execute(
        "SELECT id FROM ops WHERE author = (SELECT id FROM authors WHERE key = ?)", (key,)
    )
    return sorted(op_id for (op_id,) in rows)


def describe_ops(db: sqlite3.Connection, key: bytes) -> RetirePredecessor:
    ids = authored(db, key)
    return RetirePredecessor(ids[-1] if ids else b"", sha256(b"".join(ids)).digest())


def retire_predecessor(
    ledger: Ledger, signer: Signer, new: bytes, request: RetirePredecessor
) -> None:
    """Rotation, step two. It does nothing until this replica holds every op of the old key."""
    old = _active(ledger, new).predecessor
    if old is None or not ledger.trust.members.is_active(old):
        return
    held = authored(ledger.db, old)
    stated = b"".join(op_id for op_id in held if op_id <= request.last_op)
    if sha256(stated).digest() == request.digest:
        # All that is held, not only what was stated: a thief would state that there is nothing.
        signer.revoke(ledger, Draft(old, b"".join(held), spare=new))
