"""Invitation tokens, and the keys that are derived from their secret."""

import os
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Self

from crypto.channel import SECRET_BYTES
from crypto.ids import from_text, to_text
from crypto.keys import KEY_BYTES

INVITATION_ID_BYTES = 16
_PREFIX = "sfi1"
_WITH_MORE = "sfi2"
"""After the URL come the broker's password and the pinned root, each after a line feed."""
_OF_A_PROJECT = "sfi3"
"""The project comes before the root. An older version, which would bring all, can't read it."""
_CHECKSUM_BYTES = 4


class TokenError(ValueError):
    pass


@dataclass(frozen=True)
class Invitation:
    cluster: bytes
    secret: bytes = field(repr=False)
    broker_url: str
    broker_password: str | None = field(default=None, repr=False)
    root: bytes | None = None
    """The pinned root, unless that is the first."""
    project: str | None = None
    """The one namespace that the cluster is for, if it is a team's."""

    @classmethod
    def generate(
        cls,
        cluster: bytes,
        broker_url: str,
        broker_password: str | None = None,
        *,
        root: bytes | None = None,
        project: str | None = None,
    ) -> Self:
        root = None if root == cluster else root
        return cls(cluster, os.urandom(SECRET_BYTES), broker_url, broker_password, root, project)

    @property
    def invitation_id(self) -> bytes:
        """Names the invitation on the wire without giving the secret away."""
        return blake2b(key=self.secret, person=b"sf-invite-id").digest()[:INVITATION_ID_BYTES]

    @property
    def key(self) -> bytes:
        """Encrypts the join request and its answer."""
        return blake2b(key=self.secret, person=b"sf-invite-key").digest()[:SECRET_BYTES]

    def to_token(self) -> str:
        prefix, payload = _PREFIX, self.cluster + self.secret + self.broker_url.encode()
        password, root = (self.broker_password or "").encode(), self.root or b""
        if self.project:
            prefix, payload = (
                _OF_A_PROJECT,
                b"\n".join((payload, password, self.project.encode(), root)),
            )
        elif password or root:
            prefix, payload = _WITH_MORE, b"\n".join((payload, password, root))
        return prefix + to_text(payload + _checksum(payload))

    @classmethod
    def from_token(cls, token: str) -> Self:
        token = "".join(token.split())  # terminals and mail wrap long lines
        if not token.startswith((_PREFIX, _WITH_MORE, _OF_A_PROJECT)):
            raise TokenError("the token is not an invitation: those start with `sfi`")
        damaged = TokenError("the token is damaged or cut short; copy all of it again")
        try:
            raw = from_text(token[len(_PREFIX) :])
        except ValueError:
            raise damaged from None
        payload, checksum = raw[:-_CHECKSUM_BYTES], raw[-_CHECKSUM_BYTES:]
        url_at = KEY_BYTES + SECRET_BYTES
        if len(payload) < url_at or checksum != _checksum(payload):
            raise damaged
        url, password, root = (*payload[url_at:].split(b"\n", 2), b"", b"")[:3]
        project = None
        if token.startswith(_OF_A_PROJECT):
            name, _, root = root.partition(b"\n")
            project = name.decode(errors="replace")
        if len(root) not in (0, KEY_BYTES):
            raise damaged
        broker = url.decode(errors="replace"), password.decode(errors="replace") or None
        return cls(payload[:KEY_BYTES], payload[KEY_BYTES:url_at], *broker, root or None, project)


def _checksum(payload: bytes) -> bytes:
    return blake2b(payload, digest_size=_CHECKSUM_BYTES).digest()
