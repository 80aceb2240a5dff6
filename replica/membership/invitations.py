"""Joining, on the admin's side: invitations, and the grants that they pay for."""

import json
import logging
from collections.abc import Callable
from typing import Literal, NamedTuple

from crypto.envelope import time_of
from crypto.ids import to_text
from crypto.invitation import Invitation
from crypto.patterns import includes
from crypto.statements import Granted, Scope
from crypto.trust import Standing, Trust
from replica.api import membership as api
from replica.api.fields import Empty, check_name
from replica.api.paging import whole
from replica.api.reads import Page
from replica.errors import ReplicaError, invalid, refused
from replica.membership import revocation
from replica.node import waiting
from replica.node.features import Features
from replica.node.node import Node
from replica.store import admission
from replica.store.database import get_meta
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import from_us
from sync import frames, join
from sync.frames import Frame
from sync.messages import Feature

log = logging.getLogger(__name__)

_KEEP_EXPIRED_US = 30 * 86400 * 1_000_000
"""An expired invitation is kept this long, so that a late newcomer can be told why not."""
_RETURN_WITHIN_US = 30 * 86400 * 1_000_000


class Entrance(NamedTuple):
    """What a newcomer is told of the broker."""

    url: str
    password: str | None = None


async def invite(
    node: Node,
    features: Features,
    entrance: Callable[[], Entrance | None],
    request: api.InviteRequest,
) -> api.Invited:
    if (found := entrance()) is None:
        raise refused(
            "newcomers join over the broker, and config.toml names none; `replica share` runs one"
        )
    if request.reads and not includes(request.reads, request.namespaces):
        raise invalid("`namespaces` must be within `reads`: a member can write only what it holds")
    if request.reads and not node.trust.scopes - {None}:
        node.signer.admin_key(node.trust)
        why = "that would never get a scoped member's writes"
        await features.require(Feature.SCOPES, why, force=request.force)
    return await node.store.write(_invite, node.signer, request, found)


class _Stored(NamedTuple):
    """A row of `trust.db`, where a restored backup can't bring it back to life."""

    id: bytes
    secret: bytes
    role: Literal["writer", "reader"]
    namespaces: str
    expires_us: int
    uses: int
    cancelled: int
    """When, or 0."""
    ephemeral_s: float | None = None
    reads: str | None = None

    @property
    def scope(self) -> Scope:
        return tuple(json.loads(self.reads)) if self.reads else None


def _stored(tx: Transaction, condition: str = "1", *values: object) -> list[_Stored]:
    query = f"SELECT * FROM invitations WHERE {condition} ORDER BY expires"
    return [_Stored(*row) for row in tx.trust_file.execute(query, values)]


def _save(tx: Transaction, row: _Stored) -> None:
    tx.trust_file.execute(
        "INSERT OR IGNORE INTO invitations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", row
    )


def move_out_of_database(tx: Transaction) -> None:
    """The first release kept invitations in the database. Those in a backup may have been used."""
    is_backup = get_meta(tx.db, "complete_since") is None
    for row in tx.db.execute("SELECT * FROM invitations").fetchall():
        _save(tx, _Stored._make([*row, is_backup, None, None]))
    tx.db.execute("DELETE FROM invitations WHERE 1")


def _invite(
    tx: Transaction, signer: Signer, request: api.InviteRequest, entrance: Entrance
) -> api.Invited:
    signer.admin_key(tx.trust)
    made = Invitation.generate(tx.trust.cluster, *entrance, root=tx.trust.roots.pin.key)
    expires_us = tx.now_us + int(request.expires_s * 1e6)
    namespaces = request.namespaces or (
        (request.reads or ("*",)) if request.role == "writer" else ()
    )
    used = {s.grants[0].body.invitation for s in tx.trust.members.keys.values()}
    for old in _stored(tx, "expires < ?", tx.now_us - _KEEP_EXPIRED_US):
        if old.id not in used:  # it still says how its members are retired and let back in
            tx.trust_file.execute("DELETE FROM invitations WHERE id = ?", (old.id,))
    terms = request.role, json.dumps(namespaces), expires_us, request.uses
    _save(
        tx,
        _Stored(
            made.invitation_id,
            made.secret,
            *terms,
            cancelled=0,
            ephemeral_s=request.ephemeral_s,
            reads=json.dumps(request.reads) if request.reads else None,
        ),
    )
    return api.Invited(made.to_token(), from_us(expires_us), to_text(made.invitation_id))


def _describe(trust: Trust, row: _Stored) -> api.OpenInvitation:
    holders = [s for s in trust.members.keys.values() if s.grants[0].body.invitation == row.id]
    joined = tuple(trust.members.labels[holder.key] for holder in holders)
    terms = row.role, tuple(json.loads(row.namespaces)), from_us(row.expires_us)
    used = len(holders)
    if row.uses > 1:  # a name that joins again after it was retired costs nothing
        retired = {s.name for s in holders if _is_retired(trust, s.key)}
        rest = [s.name for s in holders if not _is_retired(trust, s.key)]
        used = len(rest) + len(retired.difference(rest))
    uses_left = 0 if row.cancelled else max(0, row.uses - used)
    return api.OpenInvitation(
        to_text(row.id), *terms, uses_left, joined, row.ephemeral_s, row.scope or ("*",)
    )


def _is_retired(trust: Trust, first_key: bytes) -> bool:
    return trust.members.keys[trust.members.line(first_key)[-1]].is_retired


def _invitation_of(trust: Trust, standing: Standing) -> bytes | None:
    return trust.members.keys[standing.first_key].grants[0].body.invitation


def leases(tx: Transaction) -> dict[bytes, float]:
    """By first key, how long each ephemeral member that this admin let in may be away."""
    lengths = {row.id: row.ephemeral_s for row in _stored(tx, "ephemeral NOT NULL")}
    found = ((s, lengths.get(_invitation_of(tx.trust, s) or b"")) for s in tx.trust.members.active)
    return {standing.first_key: length_s for standing, length_s in found if length_s}


def may_return(tx: Transaction, standing: Standing) -> bool | None:
    """Whether a retired key is still to be believed. None where another admin invited it."""
    if not (rows := _stored(tx, "id = ?", _invitation_of(tx.trust, standing))):
        return None
    retired_us = [
        time_of(c.revocation.origin) for c in standing.covers if c.revocation.body.retired
    ]
    since_us = min(retired_us, default=0)
    # Cancelling ends those that were retired by then. The others are members like any other.
    is_ended = since_us < rows[0].cancelled or _lost_its_name(tx.trust, standing)
    return not is_ended and tx.now_us - since_us < _RETURN_WITHIN_US


def _lost_its_name(trust: Trust, standing: Standing) -> bool:
    """Revoking a name also ends those who held it before, and were only retired."""
    members = trust.members
    joined = members.keys[standing.first_key].grants[0].op_id
    later = (
        s for s in members.keys.values() if s.key == s.first_key and s.grants[0].op_id > joined
    )
    return any(s.name == standing.name and not _is_valid(trust, s.key) for s in later)


def _is_valid(trust: Trust, first_key: bytes) -> bool:
    line = trust.members.line(first_key)
    return _is_retired(trust, first_key) or any(map(trust.members.is_active, line))


async def list_open(node: Node, _: Empty) -> Page[api.OpenInvitation]:
    return whole(await node.store.write(_open))


def _open(tx: Transaction) -> list[api.OpenInvitation]:
    found = (_describe(tx.trust, row) for row in _stored(tx, "expires > ?", tx.now_us))
    return [invitation for invitation in found if invitation.uses_left]


def expire_all(tx: Transaction) -> None:
    tx.trust_file.execute("UPDATE invitations SET expires = min(expires, ?)", (tx.now_us,))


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
    tx.trust_file.execute(
        "UPDATE invitations SET cancelled = ? WHERE id = ?", (tx.now_us, found[0].id)
    )
    return _describe(tx.trust, found[0]._replace(cancelled=tx.now_us))


class _NameInUseError(Exception):
    """The newcomer may take that member's place, if it turns out to be gone."""


async def answer_join(node: Node, frame: Frame) -> None:
    try:
        welcome = await answer(node, frame)
    except ReplicaError as error:
        log.warning("could not answer a join request: %s", error)
        return
    if welcome and node.replication.link:
        node.replication.link.publish(frame.sender, welcome)


async def answer(node: Node, frame: Frame) -> bytes | None:
    try:
        return await node.store.write(_welcome, node.signer, frame, None)
    except _NameInUseError:
        if (pulled := await waiting.pull_from_others(node)).shortfalls:
            return None  # the newcomer asks again
        return await node.store.write(_welcome, node.signer, frame, pulled.missed)


def _welcome(
    tx: Transaction, signer: Signer, frame: Frame, absent: list[str] | None
) -> bytes | None:
    """The frame that answers a join request, or None if it is not for this replica to answer."""
    if not (rows := _stored(tx, "id = ?", join.invitation_id(frame))):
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
    row: _Stored,
    applicant: join.Applicant,
    absent: list[str] | None,
) -> None:
    members = tx.trust.members
    if applicant.key in members.keys:  # a repeated request, which costs no second use
        if not members.is_active(applicant.key):
            raise refused("this key was revoked")
        return
    if not signer.is_admin(tx.trust):
        raise refused("the replica that made the invitation is no longer an admin")
    invitation, name = _describe(tx.trust, row), check_name(applicant.name)
    earlier = [s for s in members.keys.values() if s.name == name and s.key == s.first_key]
    earlier = [s for s in earlier if applicant.again and _may_replace(tx, row, s)]
    is_free = row.uses > 1 and any(s.grants[0].body.invitation == row.id for s in earlier)
    for is_so, state in (
        (tx.now_us >= row.expires_us, "has expired"),
        (row.cancelled, "was cancelled, or made before a restore"),
        (not (invitation.uses_left or is_free), "is used up"),
    ):
        if is_so:
            raise refused(f"the invitation {state}; ask for a new one")
    for holder in earlier:
        if not _is_retired(tx.trust, holder.key):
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


def _may_replace(tx: Transaction, row: _Stored, holder: Standing) -> bool:
    """Only among the members of one invitation, or among ephemeral ones. Never an admin's host."""
    trust, theirs = tx.trust, holder.grants[0].body.invitation
    is_kin = theirs == row.id or bool(
        row.ephemeral_s and _stored(tx, "id = ? AND ephemeral", theirs)
    )
    is_valid = _is_valid(trust, holder.key) and not _lost_its_name(trust, holder)
    return is_kin and is_valid and all(admin.name != holder.name for admin in trust.admins.active)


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
