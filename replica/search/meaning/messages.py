"""What the daemon and the model's process say to each other: MessagePack, after a 4-byte length."""

import msgspec


class Progress(msgspec.Struct, tag=True):
    text: str


class Ready(msgspec.Struct, tag=True):
    fingerprint: str
    """Vectors can be compared only if they were made under the same one."""
    unrelated: float
    """The cosine that this model gives to texts that have nothing in common."""


class Failed(msgspec.Struct, tag=True):
    reason: str


class Vector(msgspec.Struct, tag=True):
    """The answer to a text, as signed bytes. Only its direction matters."""

    values: bytes


Answer = Progress | Ready | Failed | Vector


def frame(message: Answer | str) -> bytes:
    packed = msgspec.msgpack.encode(message)
    return len(packed).to_bytes(4) + packed
