"""An admin's invitations, and what each still allows."""

import json
from collections.abc import Callable, Collection
from typing import Literal, NamedTuple

from crypto.envelope import time_of
from crypto.ids import split_ids, to_text
from crypto.invitation import Invitation
from crypto.patterns import includes
from crypto.statements import Scope
from crypto.trust import Standing, Trust
from replica.api import membership as api
from replica.api.fields import Empty
from replica.api.paging import whole
from replica.api.reads import Page
from replica.errors import ReplicaError, invalid
from replica.node.last_heard import LastHeard
from replica.node.node import Node
from replica.store.database import get_meta
from replica.store.local import log as local_log
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import from_us, to_us
from sync.messages import Feature

_KEEP_EXPIRED_US = 30 * 86400 * 1_000_000
"""An expired invitation is kept this long, so that a late newcomer can be told why not."""
_RETURN_WITHIN_US = 30 * 86400 * 1_000_000


class Entrance(NamedTuple):
    """What a newcomer is told of the broker."""

    url: str
    password: str | None = None


async def invite(
    node: Node,
    heard: LastHeard,
    entrance: Callable[[str | None], Entrance],
    project: str | None,
    request: api.InviteRequest,
) -> api.Invited:
    """A team's members may write only to its project."""
    found = entrance(request.broker)
    if project and request.role == "writer" and not (request.namespaces or request.reads):
        request.namespaces = (project,)
    if request.reads and not includes(request.reads, request.namespaces):
        raise invalid("`namespaces` must be within `reads`: a member can write only what it holds")
    if request.reads and not node.trust.scopes - {None}:
        node.signer.admin_key(node.trust)
        why = "that would never get a scoped member's writes"
        await heard.require(Feature.SCOPES, why, force=request.force)
    return await node.store.write(_invite, node.signer, request, found, project)


class Stored(NamedTuple):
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
    spared: bytes | None = None
    """The first keys of its members that were in reach when it was cancelled."""

    @property
    def scope(self) -> Scope:
        return tuple(json.loads(self.reads)) if self.reads else None


def stored(tx: Transaction, condition: str = "1", *values: object) -> list[Stored]:
    query = f"SELECT * FROM invitations WHERE {condition} ORDER BY expires"
    return [Stored(*row) for row in tx.trust_file.execute(query, values)]


def _save(tx: Transaction, row: Stored) -> None:
    tx.trust_file.execute(
        "INSERT OR IGNORE INTO invitations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", row
    )


def move_out_of_database(tx: Transaction) -> None:
    """The first release kept invitations in the database. Those in a backup may have been used."""
    is_backup = get_meta(tx.db, "complete_since") is None
    for row in tx.db.execute("SELECT * FROM invitations").fetchall():
        _save(tx, Stored._make([*row, is_backup, None, None, None]))
    tx.db.execute("DELETE FROM invitations WHERE 1")


def _invite(
    tx: Transaction,
    signer: Signer,
    request: api.InviteRequest,
    entrance: Entrance,
    project: str | None,
) -> api.Invited:
    signer.admin_key(tx.trust)
    made = Invitation.generate(
        tx.trust.cluster, *entrance, root=tx.trust.roots.pin.key, project=project
    )
    expires_us = tx.now_us + int(request.expires_s * 1e6)
    namespaces = request.namespaces or (
        (request.reads or ("*",)) if request.role == "writer" else ()
    )
    used = {s.grants[0].body.invitation for s in tx.trust.members.keys.values()}
    for old in stored(tx, "expires < ?", tx.now_us - _KEEP_EXPIRED_US):
        if old.id not in used:  # it still says how its members are retired and let back in
            tx.trust_file.execute("DELETE FROM invitations WHERE id = ?", (old.id,))
    terms = request.role, json.dumps(namespaces), expires_us, request.uses
    _save(
        tx,
        Stored(
            made.invitation_id,
            made.secret,
            *terms,
            cancelled=0,
            ephemeral_s=request.ephemeral_s,
            reads=json.dumps(request.reads) if request.reads else None,
        ),
    )
    local_log.record(tx, "invitation", to_text(made.invitation_id), "made an invitation")
    return api.Invited(made.to_token(), from_us(expires_us), to_text(made.invitation_id))


def holders_of(trust: Trust, row: Stored) -> list[Standing]:
    """The first key of each member that joined by it."""
    return [s for s in trust.members.keys.values() if s.grants[0].body.invitation == row.id]


def describe(tx: Transaction, row: Stored) -> api.OpenInvitation:
    trust, holders = tx.trust, holders_of(tx.trust, row)
    joined = tuple(trust.members.labels[holder.key] for holder in holders)
    terms = row.role, tuple(json.loads(row.namespaces)), from_us(row.expires_us)
    used = len(holders)
    if row.uses > 1:  # a name that joins again after it was retired costs nothing
        retired = {s.name for s in holders if is_retired(trust, s.key)}
        rest = [s.name for s in holders if not is_retired(trust, s.key)]
        used = len(rest) + len(retired.difference(rest))
    uses_left = 0 if row.cancelled else max(0, row.uses - used)
    return api.OpenInvitation(
        to_text(row.id),
        *terms,
        uses_left,
        joined,
        row.ephemeral_s,
        row.scope or ("*",),
        _readmits(tx, row, holders),
    )


def _readmits(tx: Transaction, row: Stored, holders: list[Standing]) -> tuple[str, ...]:
    """By its token, as a pod that lost its volume; or by the key that they were retired with."""
    trust, members = tx.trust, tx.trust.members
    names = set[str]()
    if row.uses > 1 and tx.now_us < row.expires_us and not row.cancelled:
        names = {s.name for s in holders} - {s.name for s in holders if not is_valid(trust, s.key)}
    last_keys = (members.keys[members.line(holder.key)[-1]] for holder in holders)
    return tuple(sorted(names | {s.name for s in last_keys if s.is_retired and may_return(tx, s)}))


def is_retired(trust: Trust, first_key: bytes) -> bool:
    return trust.members.keys[trust.members.line(first_key)[-1]].is_retired


def _invitation_of(trust: Trust, standing: Standing) -> bytes | None:
    return trust.members.keys[standing.first_key].grants[0].body.invitation


def leases(tx: Transaction) -> dict[bytes, float]:
    """By first key, how long each ephemeral member that this admin let in may be away."""
    lengths = {row.id: row.ephemeral_s for row in stored(tx, "ephemeral NOT NULL")}
    found = ((s, lengths.get(_invitation_of(tx.trust, s) or b"")) for s in tx.trust.members.active)
    return {standing.first_key: length_s for standing, length_s in found if length_s}


def may_return(tx: Transaction, standing: Standing) -> bool | None:
    """Whether a retired key is still to be believed. None where another admin invited it."""
    if not (rows := stored(tx, "id = ?", _invitation_of(tx.trust, standing))):
        return None
    retired_us = [
        time_of(c.revocation.origin) for c in standing.covers if c.revocation.body.retired
    ]
    since_us = min(retired_us, default=0)
    # Cancelling ends those that were away by then. The others are members like any other.
    spared = rows[0].spared
    was_away = (
        since_us < rows[0].cancelled
        if spared is None
        else standing.first_key not in split_ids(spared)
    )
    is_ended = was_away or lost_its_name(tx.trust, standing)
    return not is_ended and tx.now_us - since_us < _RETURN_WITHIN_US


def lost_its_name(trust: Trust, standing: Standing) -> bool:
    """Revoking a name also ends those who held it before, and were only retired."""
    members = trust.members
    joined = members.keys[standing.first_key].grants[0].op_id
    later = (
        s for s in members.keys.values() if s.key == s.first_key and s.grants[0].op_id > joined
    )
    return any(s.name == standing.name and not is_valid(trust, s.key) for s in later)


def is_valid(trust: Trust, first_key: bytes) -> bool:
    line = trust.members.line(first_key)
    return is_retired(trust, first_key) or any(map(trust.members.is_active, line))


async def list_open(node: Node, _: Empty) -> Page[api.OpenInvitation]:
    return whole(await node.store.write(_open))


def _open(tx: Transaction) -> list[api.OpenInvitation]:
    found = ((row, describe(tx, row)) for row in stored(tx))
    return [i for row, i in found if i.readmits or (i.uses_left and row.expires_us > tx.now_us)]


def any_unused(tx: Transaction) -> bool:
    return any(one.uses_left and to_us(one.expires) > tx.now_us for one in _open(tx))


def still_admitting(tx: Transaction, holder: Standing) -> list[str]:
    """For the preview of its revocation: whoever has its home may have its invitation too."""
    if (invitation := holder.grants[0].body.invitation) is None:
        return []
    cancel = f"`replica invite cancel {to_text(invitation)}`"
    if stored(tx, "id = ?", invitation):
        found = next((i for i in _open(tx) if i.id == to_text(invitation)), None)
        is_open = found and (found.uses_left or {*found.readmits} - {holder.name})
        warning = f"its invitation keeps its name out, but can still admit others; see {cancel}"
        return [warning] if is_open else []
    others = (s for s in tx.trust.members.keys.values() if s.first_key != holder.key)
    if holder.grants[0].body.ephemeral or any(
        s.grants[0].body.invitation == invitation for s in others
    ):
        return [f"its invitation may still admit others; see {cancel} on the admin that made it"]
    return []


def expire_all(tx: Transaction) -> None:
    tx.trust_file.execute("UPDATE invitations SET expires = min(expires, ?)", (tx.now_us,))


def find(tx: Transaction, prefix: str) -> Stored:
    found = [row for row in stored(tx) if to_text(row.id).startswith(prefix)]
    if not (found and prefix):
        # The text is not repeated: it may be a token, pasted by mistake.
        raise ReplicaError(
            "not_found",
            "no invitation here has that id; see `replica invite list` on the admin that made it",
        )
    if len(found) > 1:
        raise invalid(f"more than one invitation has an id starting {prefix}; give more of it")
    return found[0]


def cancel(tx: Transaction, prefix: str, in_reach: Collection[bytes | None]) -> Stored:
    row, members = find(tx, prefix), tx.trust.members
    active = {standing.first_key for standing in members.active}
    spared = [s.key for s in holders_of(tx.trust, row) if s.key in in_reach and s.key in active]
    row = row._replace(cancelled=tx.now_us, spared=b"".join(spared))
    update = "UPDATE invitations SET cancelled = ?, spared = ? WHERE id = ?"
    tx.trust_file.execute(update, (row.cancelled, row.spared, row.id))
    local_log.record(tx, "invitation", to_text(row.id), "cancelled an invitation")
    return row
