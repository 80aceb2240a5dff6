"""Joining, on the admin's side: invitations, and the grants that they pay for."""

import json
import logging
from collections.abc import Callable
from typing import Literal, NamedTuple

from crypto.ids import to_text
from crypto.invitation import Invitation
from crypto.statements import Granted
from crypto.trust import Trust
from replica.api import membership as api
from replica.api.fields import Empty, check_name
from replica.api.paging import whole
from replica.api.reads import Page
from replica.errors import ReplicaError, invalid, refused
from replica.node.node import Node
from replica.store import admission
from replica.store.database import get_meta
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import from_us
from sync import frames, join
from sync.frames import Frame

log = logging.getLogger(__name__)

_KEEP_EXPIRED_US = 30 * 86400 * 1_000_000
"""An expired invitation is kept this long, so that a late newcomer can be told why not."""


class Entrance(NamedTuple):
    """What a newcomer is told of the broker."""

    url: str
    password: str | None = None


async def invite(
    node: Node, entrance: Callable[[], Entrance | None], request: api.InviteRequest
) -> api.Invited:
    if (found := entrance()) is None:
        raise refused(
            "newcomers join over the broker, and config.toml names none; `replica share` runs one"
        )
    return await node.store.write(_invite, node.signer, request, found)


class _Stored(NamedTuple):
    """A row of `trust.db`, where a restored backup can't bring it back to life."""

    id: bytes
    secret: bytes
    role: Literal["writer", "reader"]
    namespaces: str
    expires_us: int
    uses: int
    cancelled: bool


def _stored(tx: Transaction, condition: str = "1", *values: object) -> list[_Stored]:
    query = f"SELECT * FROM invitations WHERE {condition} ORDER BY expires"
    return [_Stored(*row) for row in tx.trust_file.execute(query, values)]


def _save(tx: Transaction, row: _Stored) -> None:
    tx.trust_file.execute("INSERT OR IGNORE INTO invitations VALUES (?, ?, ?, ?, ?, ?, ?)", row)


def move_out_of_database(tx: Transaction) -> None:
    """The first release kept invitations in the database. Those in a backup may have been used."""
    is_backup = get_meta(tx.db, "complete_since") is None
    for row in tx.db.execute("SELECT * FROM invitations").fetchall():
        _save(tx, _Stored._make([*row, is_backup]))
    tx.db.execute("DELETE FROM invitations WHERE 1")


def _invite(
    tx: Transaction, signer: Signer, request: api.InviteRequest, entrance: Entrance
) -> api.Invited:
    signer.admin_key(tx.trust)
    made = Invitation.generate(tx.trust.cluster, *entrance)
    expires_us = tx.now_us + int(request.expires_s * 1e6)
    namespaces = request.namespaces or (("*",) if request.role == "writer" else ())
    tx.trust_file.execute(
        "DELETE FROM invitations WHERE expires < ?", (tx.now_us - _KEEP_EXPIRED_US,)
    )
    terms = request.role, json.dumps(namespaces), expires_us, request.uses
    _save(tx, _Stored(made.invitation_id, made.secret, *terms, cancelled=False))
    return api.Invited(made.to_token(), from_us(expires_us), to_text(made.invitation_id))


def _describe(trust: Trust, row: _Stored) -> api.OpenInvitation:
    joined = tuple(
        trust.members.labels[key]
        for key, standing in trust.members.keys.items()
        if standing.grants[0].body.invitation == row.id
    )
    terms = row.role, tuple(json.loads(row.namespaces)), from_us(row.expires_us)
    uses_left = 0 if row.cancelled else max(0, row.uses - len(joined))
    return api.OpenInvitation(to_text(row.id), *terms, uses_left, joined)


async def list_open(node: Node, _: Empty) -> Page[api.OpenInvitation]:
    return whole(await node.store.write(_open))


def _open(tx: Transaction) -> list[api.OpenInvitation]:
    found = (_describe(tx.trust, row) for row in _stored(tx, "expires > ?", tx.now_us))
    return [invitation for invitation in found if invitation.uses_left]


async def cancel(node: Node, request: api.CancelRequest) -> api.OpenInvitation:
    return await node.store.write(_cancel, request.id.strip().lower())


def _cancel(tx: Transaction, prefix: str) -> api.OpenInvitation:
    found = [row for row in _stored(tx) if to_text(row.id).startswith(prefix)]
    if not (found and prefix):
        # The text is not repeated: it may be a token, pasted by mistake.
        raise ReplicaError(
            "not_found",
            "no invitation here has that id; see `replica invite list` on the admin that made it",
        )
    if len(found) > 1:
        raise invalid(f"more than one invitation has an id starting {prefix}; give more of it")
    tx.trust_file.execute("UPDATE invitations SET cancelled = 1 WHERE id = ?", (found[0].id,))
    return _describe(tx.trust, found[0]._replace(cancelled=True))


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
    if not (rows := _stored(tx, "id = ?", join.invitation_id(frame))):
        return None
    invitation = Invitation(tx.trust.cluster, rows[0].secret, "")
    if (applicant := join.read_request(invitation, frame)) is None:
        return None
    try:
        _grant_applicant(tx, signer, rows[0], applicant)
        welcome = join.Welcome(tuple(map(frames.op_to_wire, tx.trust.lineage(applicant.key))))
    except (ReplicaError, ValueError) as error:
        welcome = join.Welcome(refusal=str(error))
    return join.welcome_frame(invitation, frame.sender, welcome)


def _grant_applicant(
    tx: Transaction, signer: Signer, row: _Stored, applicant: join.Applicant
) -> None:
    members = tx.trust.members
    if applicant.key in members.keys:  # a repeated request, which costs no second use
        if not members.is_active(applicant.key):
            raise refused("this key was revoked")
        return
    if not signer.is_admin(tx.trust):
        raise refused("the replica that made the invitation is no longer an admin")
    invitation = _describe(tx.trust, row)
    for is_so, state in (
        (tx.now_us >= row.expires_us, "has expired"),
        (row.cancelled, "was cancelled, or made before a restore"),
        (not invitation.uses_left, "is used up"),
    ):
        if is_so:
            raise refused(f"the invitation {state}; ask for a new one")
    name = check_name(applicant.name)
    grant(
        tx, signer, Granted(applicant.key, name, row.role, invitation.namespaces, invitation=row.id)
    )


def grant(tx: Transaction, signer: Signer, granted: Granted) -> None:
    name = granted.name
    standings = tx.trust.members.keys.values()
    if any(s.name.casefold() == name.casefold() and not s.revoked for s in standings):
        raise refused(
            f"the name {name!r} is taken; choose another, or revoke the member that has it"
        )
    signer.control(tx, "Granted", granted)
    admission.flush(tx)
