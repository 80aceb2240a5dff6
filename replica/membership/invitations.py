"""Joining, on the admin's side: invitations, and the grants that they pay for."""

import json
import logging
from collections.abc import Sequence

from crypto.invitation import Invitation
from crypto.statements import Granted, Role
from replica.api import membership as api
from replica.api.fields import check_name
from replica.errors import ReplicaError, refused
from replica.node.node import Node
from replica.store import admission
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import from_us
from sync import frames, join
from sync.frames import Frame

log = logging.getLogger(__name__)

_KEEP_EXPIRED_US = 30 * 86400 * 1_000_000
"""An expired invitation is kept this long, so that a late newcomer can be told why not."""


async def invite(node: Node, request: api.InviteRequest) -> api.Invited:
    link = node.replication.link
    if link is None or link.state.url is None:
        raise refused("newcomers join over the broker, and config.toml names none")
    return await node.store.write(_invite, node.signer, request, link.state.url)


def _invite(tx: Transaction, signer: Signer, request: api.InviteRequest, url: str) -> api.Invited:
    signer.admin_key(tx.trust)
    invitation = Invitation.generate(tx.trust.cluster, url)
    expires_us = tx.now_us + int(request.expires_s * 1e6)
    namespaces = request.namespaces or (("*",) if request.role == "writer" else ())
    tx.db.execute("DELETE FROM invitations WHERE expires < ?", (tx.now_us - _KEEP_EXPIRED_US,))
    terms = request.role, json.dumps(namespaces), expires_us, request.uses
    row = invitation.invitation_id, invitation.secret, *terms
    tx.db.execute("INSERT INTO invitations VALUES (?, ?, ?, ?, ?, ?)", row)
    return api.Invited(invitation.to_token(), from_us(expires_us))


async def answer_join(node: Node, frame: Frame) -> None:
    try:
        answer = await node.store.write(_welcome, node.signer, frame)
    except ReplicaError as error:
        log.warning("could not answer a join request: %s", error)
        return
    if answer and node.replication.link:
        node.replication.link.publish(frame.sender, answer)


def _welcome(tx: Transaction, signer: Signer, frame: Frame) -> bytes | None:
    """The frame that answers a join request, or None if it is not for this replica to answer."""
    row = tx.db.execute(
        "SELECT secret FROM invitations WHERE id = ?", (join.invitation_id(frame),)
    ).fetchone()
    invitation = row and Invitation(tx.trust.cluster, row[0], "")
    applicant = invitation and join.read_request(invitation, frame)
    if not applicant:
        return None
    try:
        _grant_applicant(tx, signer, invitation, applicant)
        welcome = join.Welcome(tuple(map(frames.op_to_wire, tx.trust.lineage(applicant.key))))
    except (ReplicaError, ValueError) as error:
        welcome = join.Welcome(refusal=str(error))
    return join.welcome_frame(invitation, frame.sender, welcome)


def _grant_applicant(
    tx: Transaction, signer: Signer, invitation: Invitation, applicant: join.Applicant
) -> None:
    members = tx.trust.members
    if applicant.key in members.keys:  # a repeated request, which costs no second use
        if not members.is_active(applicant.key):
            raise refused("this key was revoked")
        return
    role, namespaces, expires_us, uses_left = tx.db.execute(
        "SELECT role, namespaces, expires, uses_left FROM invitations WHERE id = ?",
        (invitation.invitation_id,),
    ).fetchone()
    if not signer.is_admin(tx.trust):
        raise refused("the replica that made the invitation is no longer an admin")
    if tx.now_us >= expires_us:
        raise refused("the invitation has expired; ask for a new one")
    if uses_left < 1:
        raise refused("the invitation is used up; ask for a new one")
    grant(tx, signer, applicant.key, check_name(applicant.name), role, json.loads(namespaces))
    tx.db.execute(
        "UPDATE invitations SET uses_left = uses_left - 1 WHERE id = ?", (invitation.invitation_id,)
    )


def grant(
    tx: Transaction, signer: Signer, key: bytes, name: str, role: Role, namespaces: Sequence[str]
) -> None:
    standings = tx.trust.members.keys.values()
    if any(s.name.casefold() == name.casefold() and not s.revoked for s in standings):
        raise refused(f"the name {name!r} is taken; choose another")
    signer.control(tx, "Granted", Granted(key, name, role, tuple(namespaces)))
    admission.flush(tx)
