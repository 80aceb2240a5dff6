"""Ed25519 keys. Every signature is made under a domain tag, so none can stand in for another."""

import enum
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from nacl import bindings
from nacl.exceptions import BadSignatureError

KEY_BYTES = 32
SIGNATURE_BYTES = 64
_WORTH_A_THREAD = 256


class Domain(bytes, enum.Enum):
    OP = b"statefuse/op/1\0"
    HELLO = b"statefuse/hello/1\0"
    JOIN = b"statefuse/join/1\0"
    ROTATE = b"statefuse/rotate/1\0"
    ROOT = b"statefuse/root/1\0"
    BROKER = b"statefuse/broker/1\0"


class SecretKey:
    """A signing key. Its `repr` shows nothing secret."""

    __slots__ = ("_expanded", "public", "seed")

    def __init__(self, seed: bytes) -> None:
        self.seed = seed
        self.public, self._expanded = bindings.crypto_sign_seed_keypair(seed)

    @classmethod
    def generate(cls) -> Self:
        return cls(os.urandom(KEY_BYTES))

    def sign(self, domain: Domain, cluster: bytes, message: bytes) -> bytes:
        return bindings.crypto_sign(domain + cluster + message, self._expanded)[:SIGNATURE_BYTES]

    def sign_all(self, domain: Domain, cluster: bytes, messages: Sequence[bytes]) -> list[bytes]:
        """libsodium lets go of the GIL, so a second thread takes half of a long list."""

        def sign_each(some: Sequence[bytes]) -> list[bytes]:
            return [self.sign(domain, cluster, message) for message in some]

        if (half := len(messages) // 2) < _WORTH_A_THREAD:
            return sign_each(messages)
        with ThreadPoolExecutor(1) as helper:
            second = helper.submit(sign_each, messages[half:])
            return sign_each(messages[:half]) + second.result()


def verify(public: bytes, signature: bytes, domain: Domain, cluster: bytes, message: bytes) -> bool:
    if len(public) != KEY_BYTES or len(signature) != SIGNATURE_BYTES:
        return False
    try:
        bindings.crypto_sign_open(signature + domain + cluster + message, public)
    except BadSignatureError:
        return False
    return True
