"""The bodies of the ops that decide which other ops count."""

from typing import Annotated, Literal

import msgspec

from crypto.envelope import FORMAT, Op, Signed
from crypto.ids import ID_BYTES, IdList, split_ids
from crypto.nesting import check_nesting

Bytes32 = Annotated[bytes, msgspec.Meta(min_length=32, max_length=32)]
Role = Literal["admin", "writer", "reader"]

MAX_LIST_IDS = 8000
"""As many ids as fit in one op, with room for its other fields."""


class Granted(msgspec.Struct, frozen=True, omit_defaults=True):
    key: Bytes32
    name: str
    role: Role
    namespaces: tuple[str, ...] = ()
    succeeds: Bytes32 | None = None


class Revoked(msgspec.Struct, frozen=True, omit_defaults=True):
    key: Bytes32
    keep: tuple[Bytes32, ...] = ()
    spare: Bytes32 | None = None
    replaces: tuple[Bytes32, ...] = ()


class _Ids(msgspec.Struct, frozen=True, omit_defaults=True):
    ids: bytes

    def __post_init__(self) -> None:
        if len(self.ids) % ID_BYTES:
            raise ValueError("`ids` is not a whole number of op ids")


class KeepList(_Ids, frozen=True):
    pass


class Purged(_Ids, frozen=True):
    reason: str = ""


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


class Listing(msgspec.Struct, frozen=True):
    """A `KeepList` or a `Purged`."""

    op_id: bytes
    author: bytes
    purges: bool
    ids: IdList


Statement = Grant | Revocation | Listing

TRUST_KINDS = frozenset({"Granted", "KeepList", "Revoked"})
"""Kinds that any peer with a grant chain may fetch, revoked or not."""

STATEMENT_KINDS = TRUST_KINDS | {"Purged"}


def read_statement(signed: Signed) -> Statement | None:
    """What an op says about trust, or None if nothing that this version can read."""
    op, header = signed.op, signed.header
    if header.format != FORMAT or header.namespace is not None:
        return None
    try:
        body = check_nesting(signed.body)
        match header.kind:
            case "Granted":
                granted = msgspec.msgpack.decode(body, type=Granted)
                return Grant(op, header.author, header.time_us, granted)
            case "Revoked":
                revoked = msgspec.msgpack.decode(body, type=Revoked)
                return Revocation(op.op_id, header.author, revoked)
            case "KeepList" | "Purged":
                ids = IdList(split_ids(msgspec.msgpack.decode(body, type=_Ids).ids))
                return Listing(op.op_id, header.author, header.kind == "Purged", ids)
    except (ValueError, RecursionError):
        # Admission lists the op as malformed. It stays in the op-set, without effect.
        return None
    return None
