"""What replicas say to each other. docs/wire-format.md is the specification.

Messages are MessagePack arrays that start with a tag. Fields may be appended in later versions,
since extra ones are ignored.
"""

import enum
from hashlib import blake2b, sha256
from typing import Annotated

import msgspec
from msgspec import Meta

from crypto.envelope import MAX_CONTENT_BYTES
from crypto.ids import ID_BYTES
from crypto.keys import SIGNATURE_BYTES
from crypto.statements import MAX_URL_CHARS, Bytes32, Handover
from sync import limits

FINGERPRINT_BYTES = 8
NONCE_BYTES = 8
MAX_OP_BYTES = SIGNATURE_BYTES + MAX_CONTENT_BYTES
UNKNOWN = bytes(32)
"""In place of the digest of a share that has not been worked out, or not been told."""

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Nonce = Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
Salt = Annotated[bytes, Meta(min_length=16, max_length=16)]
Prefix = Annotated[str, Meta(pattern=r"\A[0-9a-f]{0,64}\Z")]
Budget = Annotated[int, Meta(ge=1024, le=limits.MAX_FRAME_BYTES)]
Cursor = Annotated[bytes, Meta(max_length=ID_BYTES)]
WireOp = Annotated[bytes, Meta(min_length=SIGNATURE_BYTES)]
"""The signature, then the content. The id follows from the content."""


class Lane(enum.IntEnum):
    TRUST = 0
    OPS = 1
    EXCLUDED = 2
    """Ops that a revocation keeps out of the op-set. Admins pull them, so as to release them."""


class Feature(enum.IntFlag):
    """What a host can do that the first release could not."""

    RELEASES_ADD_UP = 1
    SCOPES = 2
    NEW_ROOTS = 4
    ORDERED_ROTATION = 8
    ASIDES = 16
    REVIEW = 32
    BRANCHES = 64
    BROKERS = 128


def fingerprint(salt: bytes, digest: bytes) -> bytes:
    """A short stand-in for a digest or an id. The salt is fresh, so no one can aim at a clash."""
    return blake2b(digest, key=salt, digest_size=FINGERPRINT_BYTES).digest()


class _Record(msgspec.Struct, frozen=True, array_like=True):
    pass


class State(_Record, frozen=True):
    roots: tuple[Bytes32, Bytes32]
    """The digests of the first two lanes. Where a scope applies, the second is of the share."""
    ops: Count
    clock_us: Count
    admin: bool
    """Whether the sender can sign grants. A hint for whom to ask, never an authority."""
    complete: bool
    """Whether its database is a cluster's first, or has caught up since it was made or restored."""
    features: Count = 0
    excluded: Bytes32 | None = None
    """The digest of that lane, unless it is empty."""
    pin: Bytes32 | None = None
    """The root that it pins, unless that is the first."""

    def root(self, lane: Lane) -> bytes | None:
        return self.excluded if lane is Lane.EXCLUDED else self.roots[lane]


class Hello(_Record, frozen=True):
    key: Bytes32
    exchange_key: Bytes32
    chain: tuple[WireOp, WireOp]
    connection: Count
    leaving: bool
    number: Count
    state: State
    nonce: Nonce
    echoes: Annotated[bytes, Meta(max_length=NONCE_BYTES * limits.MAX_PEERS)]
    """The latest nonce heard from each peer: the answer to their standing challenges."""
    handovers: Annotated[tuple[Handover, ...], Meta(max_length=limits.MAX_HANDOVERS)] = ()
    """For a peer that has been away since before the root that `chain` starts from."""
    brokers: Annotated[bytes, Meta(max_length=FINGERPRINT_BYTES)] = b""
    """A digest of what the sender would answer to `AskBrokers`. Empty if that is nothing."""

    @property
    def order(self) -> tuple[int, bool, int]:
        return self.connection, self.leaving, self.number


class Aside(_Record, frozen=True):
    """What one member tells another beside a ping or a pong, and so in private."""

    mark: Count
    """The latest entry of its log of local acts."""
    your_mark: Count
    """The latest that it has been told of the receiver's."""
    erased: Bytes32 | None
    """A digest of the erasures that it knows, if no file of its home keeps a trace of them."""
    is_stuck: bool
    """Whether finishing those takes an operator."""


class Ping(_Record, frozen=True, tag=1):
    nonce: Nonce
    state: State
    push_key: Bytes32 | None
    probe: Annotated[tuple[Bytes32, ...], Meta(max_length=limits.MAX_PROBE_IDS)] = ()
    aside: Aside | None = None


class Pong(_Record, frozen=True, tag=2):
    nonce: Nonce
    state: State
    push_key: Bytes32 | None
    holds: bool
    """Whether every probed op is committed here."""
    aside: Aside | None = None


class Ask(_Record, frozen=True, tag=3):
    request: Count
    lane: Lane
    salt: Salt
    prefixes: Annotated[tuple[Prefix, ...], Meta(max_length=limits.MAX_ASK_PREFIXES)]


class Part(_Record, frozen=True):
    suffix: Prefix
    size: Count
    fingerprint: bytes


Parts = Annotated[tuple[Part, ...], Meta(max_length=limits.DIGESTS_PER_PREFIX)]


class Digests(_Record, frozen=True, tag=4):
    request: Count
    root: Bytes32
    parts: tuple[Parts, ...]


class Range(_Record, frozen=True):
    prefix: Prefix
    after: Cursor
    have: Annotated[bytes, Meta(max_length=FINGERPRINT_BYTES * limits.MAX_HAVE_IDS)]


class Want(_Record, frozen=True, tag=5):
    request: Count
    lane: Lane
    salt: Salt
    budget: Budget
    ranges: Annotated[tuple[Range, ...], Meta(max_length=limits.MAX_WANT_RANGES)]


class Ops(_Record, frozen=True, tag=6):
    request: Count
    ops: tuple[WireOp, ...]
    large: tuple[Bytes32, ...]
    """Ops that don't fit the budget, to be fetched in pieces."""
    done: Count
    """How many ranges were answered whole."""
    after: Cursor
    """How far the answer got in the next one."""


class WantPiece(_Record, frozen=True, tag=7):
    request: Count
    lane: Lane
    budget: Budget
    op_id: Bytes32
    offset: Count


class Piece(_Record, frozen=True, tag=8):
    request: Count
    total: Annotated[int, Meta(ge=0, le=MAX_OP_BYTES)]
    data: bytes


class Refused(_Record, frozen=True, tag=9):
    request: Count


class Push(_Record, frozen=True, tag=10):
    ops: tuple[WireOp, ...]


class GrantSuccessor(_Record, frozen=True, tag=11):
    """Rotation, step one: sent under the old key, with the new key's signature over the old."""

    key: Bytes32
    proof: bytes


class RetirePredecessor(_Record, frozen=True, tag=12):
    """Rotation, step two: sent under the new key, with a digest of the old key's ops."""

    last_op: Cursor
    digest: Bytes32
    key: Bytes32 | None = None
    """An earlier key of the sender's. By default, the one just before."""


class RotationRefused(_Record, frozen=True, tag=13):
    reason: Annotated[str, Meta(max_length=512)]


class Offer(_Record, frozen=True):
    """The broker that a member shares."""

    member: Bytes32
    """Its first key."""
    address: Annotated[str, Meta(max_length=300)]
    password: Annotated[str, Meta(pattern=r"\A[ -~]{1,256}\Z")]


class Login(_Record, frozen=True):
    """For one of the cluster's brokers. Its op has the digest, so any member may pass this on."""

    url: Annotated[str, Meta(max_length=MAX_URL_CHARS)]
    username: Annotated[str, Meta(max_length=256)] | None
    password: Annotated[str, Meta(max_length=2048)] | None
    salt: Salt

    @property
    def digest(self) -> bytes:
        return sha256(msgspec.msgpack.encode(self)).digest()


class AskBrokers(_Record, frozen=True, tag=14):
    pass


class Brokers(_Record, frozen=True, tag=15):
    """The sender's own offer, those that it has from their owners, and the logins that it holds."""

    offers: Annotated[tuple[Offer, ...], Meta(max_length=limits.MAX_BROKERS + 1)]
    logins: Annotated[tuple[Login, ...], Meta(max_length=limits.MAX_BROKERS)]

    @property
    def digest(self) -> bytes:
        whole = sha256(msgspec.msgpack.encode(self)).digest()
        return whole[:FINGERPRINT_BYTES] if self.offers or self.logins else b""


class Leaving(_Record, frozen=True, tag=16):
    """To an admin that holds all of the sender's ops: revoke it, and keep those."""


Request = Ask | Want | WantPiece
Answer = Digests | Ops | Piece | Refused
Note = GrantSuccessor | RetirePredecessor | RotationRefused | AskBrokers | Brokers | Leaving
Message = Ping | Pong | Push | Request | Answer | Note
