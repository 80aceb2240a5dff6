"""Frames: the bytes of one MQTT message. A clear header, then a signed or encrypted body."""

import enum
import zlib
from hashlib import sha256
from typing import NamedTuple

import msgspec

from crypto.envelope import Op, from_parts
from crypto.keys import SIGNATURE_BYTES
from sync.limits import MAX_FRAME_BYTES
from sync.messages import Hello, Message

VERSION = 1
RUN_BYTES = 12
UNSCOPED = bytes(RUN_BYTES)
"""An address that every unscoped run listens to, so that the others are spared its pushes."""
_MAGIC = b"SFR"
_HEADER_BYTES = len(_MAGIC) + 2 + RUN_BYTES
_COMPRESS_FROM_BYTES = 512

_MESSAGE: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)
_HELLO = msgspec.msgpack.Decoder(Hello)


class Kind(enum.IntEnum):
    HELLO = 1
    DIRECT = 2
    PUSH = 3
    JOIN = 4
    WELCOME = 5


class Fault(enum.StrEnum):
    """Why a frame was dropped."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    NEWER_VERSION = "newer_version"
    UNAUTHENTICATED = "unauthenticated"
    UNREADABLE = "unreadable"
    STALE = "stale"
    OVER_LIMIT = "over_limit"


class BadFrameError(Exception):
    """The remote end is at fault. The frame is counted and dropped."""

    def __init__(self, fault: Fault) -> None:
        super().__init__(fault)
        self.fault = fault


class Frame(NamedTuple):
    kind: Kind
    sender: bytes
    body: bytes


def run_id(key: bytes, exchange_key: bytes) -> bytes:
    """A run's id binds both its keys, so no member can speak under another's id."""
    return sha256(key + exchange_key).digest()[:RUN_BYTES]


def header(kind: Kind, sender: bytes) -> bytes:
    return _MAGIC + bytes((VERSION, kind)) + sender


def parse(raw: bytes) -> Frame:
    if len(raw) > MAX_FRAME_BYTES:
        raise BadFrameError(Fault.OVERSIZED)
    if len(raw) < _HEADER_BYTES or not raw.startswith(_MAGIC):
        raise BadFrameError(Fault.MALFORMED)
    version, kind = raw[3:5]
    if version > VERSION:
        raise BadFrameError(Fault.NEWER_VERSION)
    if version < VERSION or not min(Kind) <= kind <= max(Kind):
        raise BadFrameError(Fault.MALFORMED)
    return Frame(Kind(kind), raw[5:_HEADER_BYTES], raw[_HEADER_BYTES:])


def pack(message: Message) -> bytes:
    plain = msgspec.msgpack.encode(message)
    if len(plain) >= _COMPRESS_FROM_BYTES and len(small := zlib.compress(plain, 1)) < len(plain):
        return b"\1" + small
    return b"\0" + plain


def unpack(packed: bytes) -> Message:
    try:
        plain = packed[1:]
        if packed.startswith(b"\1"):
            inflater = zlib.decompressobj()
            plain = inflater.decompress(plain, MAX_FRAME_BYTES)
            if not inflater.eof:
                raise BadFrameError(Fault.OVERSIZED)
        return _MESSAGE.decode(plain)
    except (zlib.error, ValueError, RecursionError):
        raise BadFrameError(Fault.MALFORMED) from None


def unpack_hello(packed: bytes) -> Hello:
    try:
        return _HELLO.decode(packed)
    except (ValueError, RecursionError):
        raise BadFrameError(Fault.MALFORMED) from None


def op_to_wire(op: Op) -> bytes:
    return op.signature + op.content


def op_from_wire(wire: bytes) -> Op:
    return from_parts(wire[:SIGNATURE_BYTES], wire[SIGNATURE_BYTES:])
