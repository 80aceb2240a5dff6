"""Joining, on the admin's side: the grants that invitations pay for."""

import logging
from collections.abc import Sequence

from crypto.invitation import Invitation
from crypto.statements import Granted
from crypto.trust import Standing, Trust
from replica.api.fields import check_name
from replica.errors import ReplicaError, refused
from replica.membership import revocation
from replica.membership.entry.invitations import (
    Stored,
    describe,
    is_retired,
    is_valid,
    lost_its_name,
    may_return,
    stored,
)
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import RETIRE_AT_ONCE
from replica.store import admission
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from sync import frames, join
from sync.frames import Frame

log = logging.getLogger(__name__)


class _NameInUseError(Exception):
    """The newcomer may take that member's place, if it turns out to be gone."""


async def answer_join(node: Node, frame: Frame) -> None:
    try:
        welcome = await answer(node, frame)
    except ReplicaError as error:
        log.warning("could not answer a join request: %s", error)
        return
    if welcome:
        node.replication.publish(frame.sender, welcome)


async def answer(node: Node, frame: Frame) -> bytes | None:
    try:
        return await node.store.write(_welcome, node.signer, frame, None)
    except _NameInUseError:
        verdict = await RETIRE_AT_ONCE.consult(node)
        if verdict.objection or not verdict.peers.pulled:
            return None  # the newcomer asks again
        return await node.store.write(_welcome, node.signer, frame, verdict.peers.pulled.missed)


def _welcome(
    tx: Transaction, signer: Signer, frame: Frame, absent: Sequence[str] | None
) -> bytes | None:
    """The frame that answers a join request, or None if it is not for this replica to answer."""
    if not (rows := stored(tx, "id = ?", join.invitation_id(frame))):
        return None
    invitation = Invitation(tx.trust.cluster, rows[0].secret, "")
    if (applicant := join.read_request(invitation, frame)) is None:
        return None
    try:
        _grant_applicant(tx, signer, rows[0], applicant, absent)
        welcome = join.Welcome(tuple(map(frames.op_to_wire, tx.trust.lineage(applicant.key))))
    except (ReplicaError, ValueError) as error:
        welcome = join.Welcome(refusal=str(error))
    return join.welcome_frame(invitation, frame.sender, welcome)


def _grant_applicant(
    tx: Transaction,
    signer: Signer,
    row: Stored,
    applicant: join.Applicant,
    absent: Sequence[str] | None,
) -> None:
    members = tx.trust.members
    if applicant.key in members.keys:  # a repeated request, which costs no second use
        if not members.is_active(applicant.key):
            raise refused("this key was revoked")
        return
    if not signer.is_admin(tx.trust):
        raise refused("the replica that made the invitation is no longer an admin")
    invitation, name = describe(tx, row), check_name(applicant.name)
    first_keys = (s for s in members.keys.values() if s.key == s.first_key)
    namesakes = [s for s in first_keys if s.name.casefold() == name.casefold()]
    earlier = [
        s for s in namesakes if applicant.again and s.name == name and _may_replace(tx, row, s)
    ]
    is_free = row.uses > 1 and bool(earlier)
    for is_so, state in (
        (tx.now_us >= row.expires_us, "has expired"),
        (row.cancelled, "was cancelled, or made before a restore"),
        (not (invitation.uses_left or is_free), "is used up"),
    ):
        if is_so:
            raise refused(f"the invitation {state}; ask for a new one")
    for holder in namesakes:
        _check_name_is_free(tx, row, holder)
    for holder in earlier:
        if not is_retired(tx.trust, holder.key):
            if absent is None:
                raise _NameInUseError
            if members.labels[holder.key] in absent:
                revocation.retire(tx, signer, holder.key)
    admission.flush(tx)
    terms = applicant.key, name, row.role, invitation.namespaces
    grant(
        tx,
        signer,
        Granted(*terms, ephemeral=bool(row.ephemeral_s), invitation=row.id, reads=row.scope),
    )


def _check_name_is_free(tx: Transaction, row: Stored, holder: Standing) -> None:
    members = tx.trust.members
    if holder.grants[0].body.invitation == row.id:
        if not is_valid(tx.trust, holder.key):
            raise refused(f"{holder.name!r} was revoked, and can't join by its invitation again")
        return
    first = members.keys[members.line(holder.key)[-1]]
    if is_retired(tx.trust, holder.key) and may_return(tx, first) is not False:
        raise refused(
            f"the name {holder.name!r} is taken by a member of another invitation, which is "
            "away and may return; choose another, or revoke it, or cancel its invitation"
        )


def _may_replace(tx: Transaction, row: Stored, holder: Standing) -> bool:
    """Only among the members of one invitation. Never an admin's host."""
    trust, is_kin = tx.trust, holder.grants[0].body.invitation == row.id
    is_held = is_valid(trust, holder.key) and not lost_its_name(trust, holder)
    return is_kin and is_held and all(admin.name != holder.name for admin in trust.admins.active)


def is_taken(trust: Trust, name: str, but_for: bytes | None = None) -> bool:
    others = (s for s in trust.members.active if s.first_key != but_for)
    return any(s.name.casefold() == name.casefold() for s in others)


def grant(tx: Transaction, signer: Signer, granted: Granted) -> None:
    if is_taken(tx.trust, name := granted.name):
        raise refused(
            f"the name {name!r} is taken; choose another, or revoke the member that has it"
        )
    signer.control(tx, granted.kind, granted)
    admission.flush(tx)
