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
_WITH_PASSWORD = "sfi2"
"""After the URL come a line feed and the broker's password."""
_CHECKSUM_BYTES = 4


class TokenError(ValueError):
    pass


@dataclass(frozen=True)
class Invitation:
    cluster: bytes
    secret: bytes = field(repr=False)
    broker_url: str
    broker_password: str | None = field(default=None, repr=False)

    @classmethod
    def generate(cls, cluster: bytes, broker_url: str, broker_password: str | None = None) -> Self:
        return cls(cluster, os.urandom(SECRET_BYTES), broker_url, broker_password)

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
        if self.broker_password:
            prefix, payload = _WITH_PASSWORD, payload + b"\n" + self.broker_password.encode()
        return prefix + to_text(payload + _checksum(payload))

    @classmethod
    def from_token(cls, token: str) -> Self:
        token = "".join(token.split())  # terminals and mail wrap long lines
        if not token.startswith((_PREFIX, _WITH_PASSWORD)):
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
        url, _, password = payload[url_at:].decode(errors="replace").partition("\n")
        return cls(payload[:KEY_BYTES], payload[KEY_BYTES:url_at], url, password or None)


def _checksum(payload: bytes) -> bytes:
    return blake2b(payload, digest_size=_CHECKSUM_BYTES).digest()
