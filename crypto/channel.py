"""Frame encryption: libsodium's key exchange and XChaCha20-Poly1305 with random nonces."""

import os
from collections.abc import Iterator
from itertools import count

from nacl import bindings
from nacl.exceptions import CryptoError

SECRET_BYTES = 32
_NONCE_BYTES = bindings.crypto_aead_xchacha20poly1305_ietf_NPUBBYTES
_TAG_BYTES = bindings.crypto_aead_xchacha20poly1305_ietf_ABYTES
_COUNTER_BYTES = 8
_WINDOW = 4096


def encrypt(secret: bytes, context: bytes, plain: bytes) -> bytes:
    """`context` is authenticated but not sent."""
    nonce = os.urandom(_NONCE_BYTES)
    box = bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(plain, context, nonce, secret)
    return nonce + box


def decrypt(secret: bytes, context: bytes, sealed: bytes) -> bytes | None:
    if len(sealed) < _NONCE_BYTES + _TAG_BYTES:
        return None
    nonce, box = sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:]
    try:
        return bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(box, context, nonce, secret)
    except CryptoError:
        return None


class Sealer:
    """The sending end of a one-way channel. It numbers messages so that replays can be told."""

    def __init__(self, secret: bytes, numbers: Iterator[int]) -> None:
        self.secret = secret
        self._numbers = numbers

    @classmethod
    def generate(cls) -> "Sealer":
        return cls(os.urandom(SECRET_BYTES), count(1))

    def seal(self, context: bytes, plain: bytes) -> bytes:
        return encrypt(self.secret, context, next(self._numbers).to_bytes(_COUNTER_BYTES) + plain)


class Opener:
    """The receiving end. It opens each message once, in any order within a window."""

    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self._highest = 0
        self._seen = 1  # bit n is set once message `_highest - n` has been opened

    def open(self, context: bytes, sealed: bytes) -> bytes | None:
        plain = decrypt(self.secret, context, sealed)
        if plain is None:
            return None
        age = self._highest - int.from_bytes(plain[:_COUNTER_BYTES])
        if age < 0:
            self._seen = (self._seen << min(-age, _WINDOW) | 1) % (1 << _WINDOW)
            self._highest -= age
        elif age >= _WINDOW or self._seen >> age & 1:
            return None
        else:
            self._seen |= 1 << age
        return plain[_COUNTER_BYTES:]


class Exchange:
    """One run's X25519 key. It is never stored, so a stolen key file opens no recording."""

    def __init__(self) -> None:
        self.public, self._secret = bindings.crypto_kx_seed_keypair(os.urandom(SECRET_BYTES))
        # Shared by all channels, so one that is forgotten and made again never reuses a number.
        self._numbers = count(1)

    def channel(self, theirs: bytes) -> tuple[Sealer, Opener] | None:
        """A key for each direction, or None if `theirs` is not a usable public key."""
        derive = (
            bindings.crypto_kx_client_session_keys
            if self.public < theirs
            else bindings.crypto_kx_server_session_keys
        )
        try:
            receiving, sending = derive(self.public, self._secret, theirs)
        except CryptoError:
            return None
        return Sealer(sending, self._numbers), Opener(receiving)
