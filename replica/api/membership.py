"""Requests about who takes part and which ops count, and their answers."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from replica import limits
from replica.api.fields import Request, Time, Timeout
from replica.api.plans import Plan
from replica.api.reads import PageQuery
from replica.memory.values import Json, key_part

Ids = Annotated[tuple[str, ...], Meta(max_length=limits.MAX_BATCH_WRITES)]


class Member(Struct, frozen=True):
    """A member or an admin. `id` is its first key, and `key` its newest."""

    name: str
    id: str
    key: str
    role: Literal["admin", "writer", "reader"]
    namespaces: tuple[str, ...]
    status: Literal["active", "rotating", "revoked"]
    key_since: datetime
    key_age_s: float
    retired: bool = False
    """Revoked only for having been away, so that it may return."""
    reads: tuple[str, ...] = ("*",)
    ephemeral: bool = False


class InviteRequest(Request):
    """With `ephemeral_s`, a member that joins by it is retired once it has been away that long.

    With `reads`, it holds only those namespaces. `force` allows that beside older members.
    `broker` says which of the brokers in use it names.
    """

    role: Literal["writer", "reader"] = "writer"
    namespaces: tuple[str, ...] = ()
    expires_s: Annotated[float, Meta(gt=0, le=1e9)] = 3600.0
    uses: Annotated[int, Meta(ge=1, le=10_000)] = 1
    ephemeral_s: Annotated[float, Meta(ge=1, le=1e9)] | None = None
    reads: tuple[str, ...] = ()
    force: bool = False
    broker: str | None = None

    def __post_init__(self) -> None:
        self.namespaces = tuple(key_part(pattern, "namespaces") for pattern in self.namespaces)
        if self.role == "reader" and self.namespaces:
            raise ValueError(
                "`namespaces` limits what a writer may write; `reads` limits what anyone reads"
            )
        self.reads = tuple(sorted({key_part(pattern, "reads") for pattern in self.reads}))
        if "*" in self.reads:
            self.reads = ()
        both = (*self.reads, *(self.namespaces or self.reads))
        if sum(len(p.encode()) + 3 for p in both) > limits.MAX_PATTERNS_BYTES:
            raise ValueError(f"the patterns may take {limits.MAX_PATTERNS_BYTES} bytes in all")


class Invited(Struct, frozen=True):
    token: str
    expires: datetime
    id: str = ""


class OpenInvitation(Struct, frozen=True):
    """`joined` names the members that have used it. Its secret is never shown again.

    `readmits` names those that it can let in again, even once it is used up or has expired.
    """

    id: str
    role: Literal["writer", "reader"]
    namespaces: tuple[str, ...]
    expires: datetime
    uses_left: int
    joined: tuple[str, ...]
    ephemeral_s: float | None = None
    reads: tuple[str, ...] = ("*",)
    readmits: tuple[str, ...] = ()


class CancelRequest(Request):
    """`id` is a prefix of an invitation's id."""

    id: Annotated[str, Meta(min_length=1)]


class RevokeRequest(Request):
    """`name` is a member's name, or a prefix of one of its keys."""

    name: str
    since: Time | None = None
    dry_run: bool = False
    plan: Plan | None = None


class AdminRevokeRequest(Request):
    """`undo` names kinds of op that are dropped from `since` on, like grants, instead of kept."""

    name: str
    since: Time | None = None
    undo: tuple[Literal["revocations", "purges", "contracts"], ...] = ()
    plan: Plan | None = None

    def __post_init__(self) -> None:
        if self.undo and self.since is None:
            raise ValueError("`undo` needs `since`")


class OpSummary(Struct, frozen=True):
    """An op's content, decoded for a person. In quarantine, none of it is to be believed.

    `summary` says what an admin's or root's op does.
    """

    op_id: str
    kind: str | None = None
    namespace: str | None = None
    time: datetime | None = None
    body: Json = None
    summary: str | None = None


class Draft(Struct, frozen=True):
    """A revocation that is yet to be signed. `ids` are packed op ids to keep."""

    key: bytes
    ids: bytes
    spare: bytes | None = None
    lists: tuple[bytes, ...] = ()
    replaces: tuple[bytes, ...] = ()
    release: bool = False
    reviewed: bool = False
    retired: bool = False


class Revocation(Struct, frozen=True):
    """`examples` are the first dropped ops. `drafts` await the root key's signature.

    `purged` are the ids or refs of claims that it retracted since then, and that a purge has taken.
    `merged` are copies, which stay, of dropped claims that it made in a branch.
    """

    name: str
    keys: tuple[str, ...]
    kept: int
    dropped: int
    examples: tuple[OpSummary, ...]
    revoked: bool = False
    warnings: tuple[str, ...] = ()
    drafts: tuple[Draft, ...] = ()
    rank: Literal["member", "admin"] = "member"
    purged: tuple[str, ...] = ()
    plan: str | None = None
    merged: tuple[str, ...] = ()


class RecoverRequest(Request):
    """`keep` are ids of the admin's acts since then that were the owner's. Once root has signed
    the drafts, `finish` revokes the host's member key, and takes back what the thief released."""

    name: str
    since: Time
    keep: Ids = ()
    finish: bool = False
    plan: Plan | None = None

    def __post_init__(self) -> None:
        if self.finish and self.plan:
            raise ValueError("`plan` goes with the request for the drafts, and not with `finish`")


class Recovery(Struct, frozen=True):
    """What the theft of an admin's home comes to. `undone` and `kept` are its acts since then."""

    name: str
    undone: tuple[OpSummary, ...]
    kept: tuple[OpSummary, ...]
    members: tuple[Revocation, ...]
    warnings: tuple[str, ...]
    drafts: tuple[Draft, ...] = ()
    done: bool = False
    plan: str | None = None


class RotateRequest(Request):
    """`alone` goes ahead without catching up: the operator knows that no peer holds more."""

    timeout: Timeout = 60.0
    alone: bool = False


class Rotated(Struct, frozen=True):
    old_key: str
    key: str
    warnings: tuple[str, ...] = ()


class AdminKeyRequest(Request):
    """With `create`, makes a key for the root to grant. It is used once that grant is here."""

    create: bool = False
    rotating: bool = False
    alone: bool = False


class AdminKey(Struct, frozen=True):
    """When `rotating`, `retire` revokes the key that `current` succeeds, if that is still due."""

    name: str
    current: bytes | None
    next: bytes | None
    retire: Draft | None


class QuarantineQuery(PageQuery):
    reason: str | None = None
    author: str | None = None


class QuarantineItemQuery(Request):
    """`id` is a prefix of the item's id or of its op's."""

    id: str


class QuarantineItem(Struct, frozen=True):
    """`author` is only claimed where the reason is a bad signature, a collision or malformed.

    `rank` says which of a host's keys that is.
    """

    id: str
    op_id: str
    reason: str
    author: str | None
    source: str
    first_seen: datetime
    count: int
    kind: str | None = None
    namespace: str | None = None
    rank: Literal["root", "admin", "member"] | None = None


class QuarantineDetail(QuarantineItem, frozen=True, kw_only=True):
    explanation: str
    content: OpSummary


class ReleaseRequest(Request):
    """Items by id, or all that one member or admin signed."""

    ids: Ids = ()
    author: str | None = None

    def __post_init__(self) -> None:
        if bool(self.ids) == (self.author is not None):
            raise ValueError("give either `ids` or `author`")


class Released(Struct, frozen=True):
    """`drafts` release `admin_ops`, once the root key has signed them."""

    released: int
    drafts: tuple[Draft, ...] = ()
    admin_ops: tuple[OpSummary, ...] = ()


class DropRequest(Request):
    """Items by id, or all of one author's that are outside the op-set. With neither, all that
    were never in it."""

    ids: Ids = ()
    author: str | None = None
    dry_run: bool = False
    plan: Plan | None = None

    def __post_init__(self) -> None:
        if self.ids and self.author is not None:
            raise ValueError("give `ids` or `author`, not both")


class Dropped(Struct, frozen=True):
    """`releasable` counts those of a revoked key, which could otherwise have been released."""

    dropped: int
    releasable: int = 0
    plan: str | None = None


class AuditQuery(PageQuery):
    """`tokens` adds the kind `token`: those that were made and revoked on this host."""

    since: Time | None = None
    tokens: bool = False


AuditKind = Literal[
    "root", "rotation", "grant", "revocation", "release", "purge", "contract", "token"
]


class AuditEntry(Struct, frozen=True):
    """An act of root or an admin. `time` is its author's word, and `received` is this replica's.

    `subject` is the member, admin or predicate that it is about. It no longer `counts` if the
    revocation of its author undid it.
    """

    op_id: str
    kind: AuditKind
    subject: str | None
    summary: str
    by: str
    by_key: str
    time: datetime
    received: datetime
    counts: bool


class ReadmitRequest(Request):
    """`key` is the whole key that the locked-out host's own status shows."""

    key: str
    dry_run: bool = False
    plan: Plan | None = None


class Readmitted(Struct, frozen=True):
    """`keys` are granted anew, the oldest first."""

    name: str
    keys: tuple[str, ...]
    namespaces: tuple[str, ...]
    reads: tuple[str, ...]
    readmitted: bool
    plan: str | None = None


class RotateAllRequest(Request):
    """It waits up to `timeout` for the members in reach."""

    timeout: Timeout = 60.0


class RotationOrdered(Struct, frozen=True):
    """The `pending` rotate by themselves, as soon as they can."""

    rotated: tuple[str, ...]
    pending: tuple[str, ...]
    warnings: tuple[str, ...] = ()


class Root(Struct, frozen=True):
    """The pinned root, the ones that it replaced, and the root of each peer that pins another."""

    root: str
    cluster: str
    earlier: tuple[str, ...]
    peers: dict[str, str]


class ReplaceRootRequest(Request):
    """Root's acts from `since` on are undone, but for those in `keep`."""

    since: Time | None = None
    keep: Ids = ()
    force: bool = False
    plan: Plan | None = None


class PinRequest(Request):
    """`statement` is the new root's op, as its signature and content, if no peer has it yet."""

    root: str
    statement: bytes = b""
    dry_run: bool = False
    plan: Plan | None = None


class RootChange(Struct, frozen=True):
    """What stays valid under another root. `ids` are the packed ids of the earlier roots' ops."""

    root: str | None
    kept: tuple[OpSummary, ...]
    undone: tuple[OpSummary, ...]
    admins: tuple[str, ...]
    warnings: tuple[str, ...]
    earlier: tuple[str, ...] = ()
    ids: bytes = b""
    pinned: bool = False
    plan: str | None = None
