"""The two frames with which a newcomer joins. Both are encrypted under the invitation's key.

The request proves that the newcomer holds the secret, by decrypting, and its own key, by a
signature over cluster, key and name. The secret itself never travels.
"""

from dataclasses import dataclass
from typing import Annotated

import msgspec

from crypto.channel import decrypt, encrypt
from crypto.invitation import INVITATION_ID_BYTES, Invitation
from crypto.keys import Domain, SecretKey, verify
from crypto.statements import Bytes32
from sync import frames
from sync.frames import Frame, Kind
from sync.messages import WireOp


class _Request(msgspec.Struct, frozen=True, array_like=True):
    key: Bytes32
    name: str
    signature: bytes
    again: bool = False
    """Whether to take the place of a member of that name that is gone."""


class Welcome(msgspec.Struct, frozen=True, array_like=True):
    """The grants that let the newcomer in, or why it got none."""

    grants: tuple[WireOp, ...] = ()
    refusal: Annotated[str, msgspec.Meta(max_length=512)] = ""


@dataclass(frozen=True)
class Applicant:
    key: bytes
    name: str
    again: bool


def request_frame(
    invitation: Invitation, run: bytes, key: SecretKey, name: str, *, again: bool = False
) -> bytes:
    signature = key.sign(Domain.JOIN, invitation.cluster, key.public + name.encode())
    return _seal(invitation, Kind.JOIN, run, _Request(key.public, name, signature, again))


def welcome_frame(invitation: Invitation, run: bytes, welcome: Welcome) -> bytes:
    """`run` is the newcomer's id, which ties the answer to its request."""
    return _seal(invitation, Kind.WELCOME, run, welcome)


def invitation_id(frame: Frame) -> bytes:
    return frame.body[:INVITATION_ID_BYTES]


def read_request(invitation: Invitation, frame: Frame) -> Applicant | None:
    try:
        request = msgspec.msgpack.decode(_open(invitation, frame), type=_Request)
    except (ValueError, RecursionError):
        return None
    claimed = request.key + request.name.encode()
    if verify(request.key, request.signature, Domain.JOIN, invitation.cluster, claimed):
        return Applicant(request.key, request.name, request.again)
    return None


def read_welcome(invitation: Invitation, run: bytes, frame: Frame) -> Welcome | None:
    if frame.kind is not Kind.WELCOME or frame.sender != run:
        return None
    try:
        return msgspec.msgpack.decode(_open(invitation, frame), type=Welcome)
    except (ValueError, RecursionError):
        return None


def _seal(invitation: Invitation, kind: Kind, run: bytes, body: msgspec.Struct) -> bytes:
    header = frames.header(kind, run)
    sealed = encrypt(invitation.key, invitation.cluster + header, msgspec.msgpack.encode(body))
    return header + invitation.invitation_id + sealed


def _open(invitation: Invitation, frame: Frame) -> bytes:
    context = invitation.cluster + frames.header(frame.kind, frame.sender)
    plain = decrypt(invitation.key, context, frame.body[INVITATION_ID_BYTES:])
    if plain is None:
        raise ValueError("it was not made with this invitation")
    return plain
