"""A rotation, on the admin's side: granting the next key, and retiring the one before."""

from hashlib import sha256

from msgspec.structs import replace

from crypto.keys import Domain, verify
from crypto.statements import Granted, Role
from crypto.trust import Standing
from replica.api.membership import Draft
from replica.errors import refused
from replica.membership import release, revocation
from replica.membership.entry import invitations, welcoming
from replica.store import ops
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync.messages import GrantSuccessor, RetirePredecessor

FORKED = (
    "the key already has another successor: a clone or a thief has rotated it, or this home was "
    "put back from before a rotation. Revoke this member, and join again"
)

Step = GrantSuccessor | RetirePredecessor


def serve(tx: Transaction, signer: Signer, key: bytes, request: Step) -> None:
    if not isinstance(request, GrantSuccessor):
        retire_predecessor(tx, signer, key, request)
    elif (standing := tx.trust.members.keys.get(key)) and standing.is_retired:
        _let_back_in(tx, signer, standing, request)
    else:
        grant_successor(tx, signer, key, request)


def _let_back_in(tx: Transaction, signer: Signer, old: Standing, request: GrantSuccessor) -> None:
    """Its retirement becomes the second step of a rotation, which spares the new key."""
    if (may_return := invitations.may_return(tx, old)) is None:
        return
    if not may_return:
        raise refused(
            "it was retired over 30 days ago, or its invitation or its name has been ended since"
        )
    if welcoming.is_taken(tx.trust, old.name, but_for=old.first_key):
        raise refused("another host has joined under its name. Its writes are kept; join anew")
    if request.key not in tx.trust.members.successors.get(old.key, ()):
        _grant(tx, signer, old, request)
    for family in old.families:
        restated = release.replacing([cover.revocation for cover in family])
        revocation.sign(tx, signer, replace(restated, spare=request.key, release=False))


def _active(tx: Transaction, key: bytes) -> Standing:
    if not tx.trust.members.is_active(key):
        raise refused("the key that asks is revoked, or not known to this admin yet")
    return tx.trust.members.keys[key]


def grant_successor(tx: Transaction, signer: Signer, old: bytes, request: GrantSuccessor) -> None:
    """Step one. Asking again changes nothing."""
    if request.key not in tx.trust.members.successors.get(old, ()):
        _grant(tx, signer, _active(tx, old), request)


def _grant(tx: Transaction, signer: Signer, standing: Standing, request: GrantSuccessor) -> None:
    if tx.trust.members.successors.get(old := standing.key):
        raise refused(FORKED)
    # Without the proof, a member could adopt another's key and drag it into its own revocation.
    proven = verify(request.key, request.proof, Domain.ROTATE, tx.trust.cluster, old)
    if not proven or tx.trust.label(request.key) is not None:
        raise refused("the new key is already in use, or its holder did not prove that it has it")
    namespaces = standing.namespaces
    role: Role = "writer" if namespaces else "reader"
    granted = Granted(request.key, standing.name, role, namespaces, old, reads=standing.reads)
    signer.control(tx, granted.kind, granted)


def retire_predecessor(
    tx: Transaction, signer: Signer, new: bytes, request: RetirePredecessor
) -> None:
    """Step two. It does nothing until this replica holds every op of the old key."""
    members = tx.trust.members
    old = request.key or _active(tx, new).predecessor or b""
    successor = dict(members.ancestry(_active(tx, new).key)).get(old)
    if successor is None or members.keys[old].families:
        return
    stated = b"".join(op_id for op_id in ops.authored(tx.db, old) if op_id <= request.last_op)
    if sha256(stated).digest() != request.digest:
        return
    # All that is held, not only what was stated: a thief would state that there is nothing.
    covered = members.line(old, spare=successor)
    kept = revocation.purged_ops(tx, covered).union(*(ops.authored(tx.db, k) for k in covered))
    # An earlier retirement whose keep lists were lost would be waited for in vain.
    lost = [c.revocation.op_id for c in members.keys[old].covers if c.revocation.body.key == old]
    revocation.sign(tx, signer, Draft(old, b"".join(sorted(kept)), successor, replaces=tuple(lost)))
