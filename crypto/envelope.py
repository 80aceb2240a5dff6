"""The signed envelope of an op, and the checks that need nothing but the op itself."""

import enum
from collections.abc import Sequence
from hashlib import sha256

import msgpack
import msgspec

from crypto.ids import ID_BYTES
from crypto.keys import KEY_BYTES, SIGNATURE_BYTES, Domain, SecretKey, verify

FORMAT = 1
MAX_CONTENT_BYTES = 256 * 1024
_HEADER_FIELDS = 5
_SHORT_BYTES = 512
_USUAL = msgspec.msgpack.Decoder(tuple[int, bytes, int, str, str | None, msgspec.Raw])


class Reason(enum.StrEnum):
    """Why an op is in quarantine."""

    MALFORMED = "malformed"
    OP_ID_COLLISION = "op_id_collision"
    BAD_SIGNATURE = "bad_signature"
    UNKNOWN_KEY = "unknown_key"
    NOT_PERMITTED = "not_permitted"
    REVOKED_KEY = "revoked_key"
    UNSUPPORTED = "unsupported"
    FUTURE_TIMESTAMP = "future_timestamp"


class Op(msgspec.Struct, frozen=True, gc=False):
    """An op as it is stored and relayed. Nothing about it is known to be true yet."""

    op_id: bytes
    signature: bytes
    content: bytes


class Header(msgspec.Struct, frozen=True, gc=False):
    """The five fields that every format starts with, and where the body follows."""

    format: int
    author: bytes
    time_us: int
    kind: str
    namespace: str | None
    body_offset: int


class Signed(msgspec.Struct, frozen=True, gc=False):
    """An op whose id and signature are known to be right."""

    op: Op
    header: Header

    @property
    def body(self) -> bytes:
        return self.op.content[self.header.body_offset :]


class Draft(msgspec.Struct, frozen=True, gc=False):
    """An op that lacks only its signature."""

    op_id: bytes
    content: bytes
    header: Header


class Forged(msgspec.Struct, frozen=True, gc=False):
    """An op that can never be admitted."""

    op: Op
    header: Header | None
    reason: Reason
    wrong_id: bool = False


class OpTooLargeError(ValueError):
    def __init__(self, size: int) -> None:
        super().__init__(
            f"the op would be {size:,} bytes, and the limit is {MAX_CONTENT_BYTES // 1024} KiB"
        )


def op_id_of(time_us: int, content: bytes) -> bytes:
    return time_us.to_bytes(8) + sha256(content).digest()[:24]


def time_of(op_id: bytes) -> int:
    return int.from_bytes(op_id[:8])


def sign(
    key: SecretKey, cluster: bytes, time_us: int, kind: str, namespace: str | None, body: object
) -> Signed:
    return sign_all(key, cluster, [draft(key.public, time_us, kind, namespace, body)])[0]


def sign_all(key: SecretKey, cluster: bytes, drafts: Sequence[Draft]) -> list[Signed]:
    signatures = key.sign_all(Domain.OP, cluster, [d.op_id for d in drafts])
    pairs = zip(drafts, signatures, strict=True)
    return [Signed(Op(d.op_id, signature, d.content), d.header) for d, signature in pairs]


def draft(author: bytes, time_us: int, kind: str, namespace: str | None, body: object) -> Draft:
    """`body` is a struct or a mapping."""
    packed_body = msgspec.msgpack.encode(body)
    # Packing nil in the body's place gives the array's head, one byte too long.
    head = msgspec.msgpack.encode([FORMAT, author, time_us, kind, namespace, None])[:-1]
    content = head + packed_body
    if len(content) > MAX_CONTENT_BYTES:
        raise OpTooLargeError(len(content))
    header = Header(FORMAT, author, time_us, kind, namespace, len(head))
    return Draft(op_id_of(time_us, content), content, header)


def read_header(content: bytes) -> Header | None:
    """The header, or None if the content has none. The body is not looked at."""
    if not 0 < len(content) <= MAX_CONTENT_BYTES:
        return None
    if len(content) <= _SHORT_BYTES:  # several times quicker, though it has to skip the body
        try:
            version, author, time_us, kind, namespace, body = _USUAL.decode(content)
            if len(author) == KEY_BYTES and 0 <= time_us < 1 << 63:
                return Header(version, author, time_us, kind, namespace, len(content) - len(body))
        except (ValueError, RecursionError):
            pass
    return _read_any_header(content)


def _read_any_header(content: bytes) -> Header | None:
    reader = msgpack.Unpacker(max_buffer_size=len(content))
    reader.feed(content)
    try:
        if reader.read_array_header() < _HEADER_FIELDS:
            return None
        version, author, time_us = reader.unpack(), reader.unpack(), reader.unpack()
        kind, namespace = reader.unpack(), reader.unpack()
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    if (
        type(version) is int
        and type(author) is bytes
        and len(author) == KEY_BYTES
        and type(time_us) is int
        and 0 <= time_us < 1 << 63
        and type(kind) is str
        and (namespace is None or type(namespace) is str)
    ):
        return Header(version, author, time_us, kind, namespace, reader.tell())
    return None


def from_parts(signature: bytes, content: bytes) -> Op:
    """Rebuild an op that travelled without its id, which follows from the content."""
    header = read_header(content)
    return Op(op_id_of(header.time_us if header else 0, content), signature, content)


def inspect(op: Op) -> Header | Forged:
    """Every check of an op alone except the signature, which callers may run elsewhere."""
    header = read_header(op.content)
    if header is None or len(op.op_id) != ID_BYTES or len(op.signature) != SIGNATURE_BYTES:
        return Forged(op, header, Reason.MALFORMED)
    if op.op_id != op_id_of(header.time_us, op.content):
        return Forged(op, header, Reason.BAD_SIGNATURE, wrong_id=True)
    return header


def conclude(op: Op, header: Header, signature_verifies: bool) -> Signed | Forged:
    return Signed(op, header) if signature_verifies else Forged(op, header, Reason.BAD_SIGNATURE)


def check(op: Op, cluster: bytes) -> Signed | Forged:
    header = inspect(op)
    if isinstance(header, Forged):
        return header
    return conclude(op, header, verify(header.author, op.signature, Domain.OP, cluster, op.op_id))
