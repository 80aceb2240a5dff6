"""How deep an op's body may nest.

A decoder's own limit is the interpreter's stack, which differs between Python versions and between
callers. Replicas must agree on whether a body is valid, so the format has a limit far below that.
"""

import msgpack

MAX_BODY_DEPTH = 64

_MAPS = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
_ARRAYS = frozenset([*range(0x90, 0xA0), 0xDC, 0xDD])
_OTHER_BYTES = bytes(sorted(set(range(256)) - _MAPS - _ARRAYS))


def check_nesting(body: bytes) -> bytes:
    """Returns the body. Raises ValueError if its MessagePack nests too deep, in any field."""
    if len(body.translate(None, _OTHER_BYTES)) <= MAX_BODY_DEPTH:
        return body  # too few of its bytes could open a container
    reader = msgpack.Unpacker(max_buffer_size=len(body))
    reader.feed(body)
    items_left = [1]
    try:
        while items_left:
            if not items_left[-1]:
                items_left.pop()
                continue
            items_left[-1] -= 1
            if (first := body[reader.tell()]) in _MAPS:
                items_left.append(2 * reader.read_map_header())
            elif first in _ARRAYS:
                items_left.append(reader.read_array_header())
            else:
                reader.skip()
            if len(items_left) > MAX_BODY_DEPTH + 1:
                raise ValueError(f"the body is nested more than {MAX_BODY_DEPTH} deep")
    except (IndexError, msgpack.UnpackException):
        raise ValueError("the body is not whole MessagePack") from None
    return body
