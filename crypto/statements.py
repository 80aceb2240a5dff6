"""The bodies of the ops that decide which other ops count."""

from hashlib import sha256
from typing import Annotated, Literal, TypeVar

import msgspec

from crypto.envelope import FORMAT, Op, Signed
from crypto.ids import ID_BYTES, IdList, split_ids
from crypto.keys import Domain, verify
from crypto.nesting import check_nesting

Bytes32 = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Body = TypeVar("Body", bound=msgspec.Struct)
Role = Literal["admin", "writer", "reader"]
Scope = tuple[str, ...] | None
"""Patterns of the namespaces that a member may read. None for all of them."""

COMPACTION = "compaction"
"""The reason of a purge that erases nothing."""
MAX_URL_CHARS = 512
MAX_LIST_IDS = 8000
"""As many ids as fit in one op, with room for its other fields."""


class _FirstGranted(msgspec.Struct, frozen=True, omit_defaults=True):
    key: Bytes32
    name: str
    role: Role
    namespaces: tuple[str, ...] = ()
    succeeds: Bytes32 | None = None


class Granted(_FirstGranted, frozen=True):
    invitation: bytes | None = None
    """The id of the invitation that this used. Counting these can't be undone by a restore."""
    reads: Scope = None

    @property
    def kind(self) -> str:
        """A scope needs its own kind: the first release would ignore the field, and serve all."""
        return "Granted" if self.reads is None else "GrantedScoped"

    ephemeral: bool = False
    """The admin that let it in retires it when it is away, so no other admin waits for it."""


class _FirstRevoked(msgspec.Struct, frozen=True, omit_defaults=True):
    key: Bytes32
    keep: tuple[Bytes32, ...] = ()
    spare: Bytes32 | None = None
    replaces: tuple[Bytes32, ...] = ()


class Revoked(_FirstRevoked, frozen=True):
    release: bool = False
    """It only keeps more than the last of `replaces` does, and adds up with others that do."""
    reviewed: bool = False
    """The operator was shown each act of an admin that this undoes."""
    retired: bool = False
    """The member was only away. To the rules of trust that makes no difference, but the admin who
    invited it will let it back in, and release whatever it wrote."""


class _Ids(msgspec.Struct, frozen=True, omit_defaults=True):
    ids: bytes

    def __post_init__(self) -> None:
        if len(self.ids) % ID_BYTES:
            raise ValueError("`ids` is not a whole number of op ids")


class KeepList(_Ids, frozen=True):
    pass


class Purged(_Ids, frozen=True):
    reason: str = ""


class RotationOrdered(_Ids, frozen=True):
    """`ids` are member keys, each of which is to be replaced."""


class BrokerSet(msgspec.Struct, frozen=True, omit_defaults=True):
    """Adds or removes one of the cluster's brokers. The highest (version, op id) per URL holds."""

    url: Annotated[str, msgspec.Meta(max_length=MAX_URL_CHARS)]
    version: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    removed: bool = False
    login: Bytes32 | None = None
    """A salted digest. The name and the password themselves travel in direct frames."""


class Handover(msgspec.Struct, frozen=True, array_like=True):
    """A root's signature on its replacement, in a form small enough for a hello."""

    old: Bytes32
    new: Bytes32
    digest: Bytes32
    signature: bytes

    @property
    def message(self) -> bytes:
        return self.new + self.digest

    def is_signed(self, cluster: bytes) -> bool:
        return verify(self.old, self.signature, Domain.ROOT, cluster, self.message)


class RootReplaced(_Ids, frozen=True):
    """By a new root. `ids` are those ops of the roots before it that stay valid."""

    earlier: Annotated[tuple[Bytes32, ...], msgspec.Meta(min_length=1)]
    """Those roots, the oldest first."""
    endorsement: bytes = b""

    def handover(self, new: bytes) -> Handover:
        digest = sha256(sha256(b"".join(self.earlier)).digest() + self.ids).digest()
        return Handover(self.earlier[-1], new, digest, self.endorsement)


class Succession(msgspec.Struct, frozen=True):
    op: Op
    author: bytes
    body: RootReplaced

    @property
    def op_id(self) -> bytes:
        return self.op.op_id


class Order(msgspec.Struct, frozen=True):
    op_id: bytes
    author: bytes
    keys: frozenset[bytes]


class BrokerOrder(msgspec.Struct, frozen=True):
    op_id: bytes
    author: bytes
    body: BrokerSet


class Grant(msgspec.Struct, frozen=True):
    op: Op
    author: bytes
    time_us: int
    body: Granted

    @property
    def op_id(self) -> bytes:
        return self.op.op_id


class Revocation(msgspec.Struct, frozen=True):
    op_id: bytes
    author: bytes
    body: Revoked

    @property
    def origin(self) -> bytes:
        """The revocation that it stems from, if it is a release, or else its own id."""
        return self.body.replaces[-1] if self.body.replaces else self.op_id


class Listing(msgspec.Struct, frozen=True):
    """A `KeepList` or a `Purged`."""

    op_id: bytes
    author: bytes
    purges: bool
    ids: IdList
    erases: bool = False
    """A purge that is no compaction."""


Statement = Grant | Revocation | Listing | Succession | Order | BrokerOrder

TRUST_KINDS = frozenset({"Granted", "GrantedScoped", "KeepList", "Revoked", "RootReplaced"})
"""Kinds that any peer with a grant chain may fetch, revoked or not."""

STATEMENT_KINDS = TRUST_KINDS | {"Purged", "RotationOrdered", "BrokerSet"}


def _decode(body: bytes, kind: type[Body], first: type[msgspec.Struct]) -> Body:
    """The first release ignores later fields, so a bad one must not void the op here either."""
    try:
        return msgspec.msgpack.decode(body, type=kind)
    except ValueError:
        return kind(**msgspec.structs.asdict(msgspec.msgpack.decode(body, type=first)))


def read_statement(signed: Signed) -> Statement | None:
    """What an op says about trust, or None if nothing that this version can read."""
    op, header = signed.op, signed.header
    if header.format != FORMAT or header.namespace is not None:
        return None
    try:
        body = check_nesting(signed.body)
        match header.kind:
            case "Granted":
                granted = msgspec.structs.replace(_decode(body, Granted, _FirstGranted), reads=None)
                return Grant(op, header.author, header.time_us, granted)
            case "GrantedScoped":
                granted = msgspec.msgpack.decode(body, type=Granted)
                if granted.reads and granted.role != "admin":
                    return Grant(op, header.author, header.time_us, granted)
            case "RootReplaced":
                replaced = msgspec.msgpack.decode(body, type=RootReplaced)
                if header.author not in replaced.earlier:
                    return Succession(op, header.author, replaced)
            case "RotationOrdered":
                keys = split_ids(msgspec.msgpack.decode(body, type=RotationOrdered).ids)
                return Order(op.op_id, header.author, frozenset(keys))
            case "BrokerSet":
                setting = msgspec.msgpack.decode(body, type=BrokerSet)
                return BrokerOrder(op.op_id, header.author, setting)
            case "Revoked":
                revoked = _decode(body, Revoked, _FirstRevoked)
                return Revocation(op.op_id, header.author, revoked)
            case "KeepList" | "Purged":
                ids = IdList(split_ids(msgspec.msgpack.decode(body, type=_Ids).ids))
                if header.kind == "KeepList":
                    return Listing(op.op_id, header.author, False, ids)
                erases = _decode(body, Purged, _Ids).reason != COMPACTION
                return Listing(op.op_id, header.author, True, ids, erases)
    except (ValueError, RecursionError):
        # Admission lists the op as malformed. It stays in the op-set, without effect.
        return None
    return None
