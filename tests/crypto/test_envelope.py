import random

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from crypto import envelope, ids
from crypto.envelope import Forged, OpTooLargeError, Reason, Signed, check, sign
from crypto.keys import Domain, SecretKey, verify

KEY = SecretKey(bytes(range(32)))
CLUSTER = bytes(32)
OP = sign(KEY, CLUSTER, 7, "ClaimAdded", "ns", {"value": 1}).op


def test_a_signed_op_checks_out_and_reads_as_plain_msgpack():
    assert isinstance(check(OP, CLUSTER), Signed)
    assert msgpack.unpackb(OP.content) == [1, KEY.public, 7, "ClaimAdded", "ns", {"value": 1}]
    assert envelope.from_parts(OP.signature, OP.content) == OP


@pytest.mark.parametrize("field", ["op_id", "signature", "content"])
def test_changing_any_byte_makes_a_forgery(field):
    whole = getattr(OP, field)
    for at in range(len(whole)):
        changed = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        assert isinstance(check(replace(OP, **{field: changed}), CLUSTER), Forged)


def test_an_op_of_another_cluster_has_a_bad_signature():
    assert check(OP, b"\1" * 32).reason is Reason.BAD_SIGNATURE


def test_a_signature_does_not_carry_over_to_another_domain():
    assert not verify(KEY.public, OP.signature, Domain.HELLO, CLUSTER, OP.op_id)


@pytest.mark.parametrize(
    "header",
    [
        [1, KEY.public, 7, "Kind"],
        [True, KEY.public, 7, "Kind", None],
        [1, b"short", 7, "Kind", None],
        [1, KEY.public, -1, "Kind", None],
        [1, KEY.public, 2**63, "Kind", None],
        [1, KEY.public, 7, b"Kind", None],
        [1, KEY.public, 7, "Kind", 5],
        {"format": 1},
    ],
)
def test_a_bad_header_is_malformed(header):
    op = envelope.from_parts(OP.signature, msgpack.packb(header))
    assert check(op, CLUSTER).reason is Reason.MALFORMED


def test_an_oversized_op_is_refused_with_the_limit():
    with pytest.raises(OpTooLargeError, match="256 KiB"):
        sign(KEY, CLUSTER, 7, "ClaimAdded", "ns", {"value": "x" * 2**18})


@given(st.lists(st.binary(min_size=32, max_size=32), min_size=1))
def test_ids_as_text_round_trip_and_keep_their_order(raw):
    assert [ids.from_text(text) for text in sorted(map(ids.to_text, raw))] == sorted(raw)


@given(st.binary(min_size=32, max_size=32), st.integers(1, 52))
def test_a_prefix_range_holds_its_id(raw, length):
    low, high = ids.prefix_range(prefix := ids.to_text(raw)[:length])
    assert low <= raw <= high
    assert ids.to_text(low)[:length] == ids.to_text(high)[:length] == prefix


def test_the_quick_reader_of_headers_agrees_with_the_general_one():
    rng, key = random.Random(0), SecretKey.generate()
    content = envelope.sign(key, key.public, 1 << 50, "Kind", "ns", {"a": [1, "b"]}).op.content
    for _ in range(5000):
        changed = bytearray(content)
        at = rng.randrange(len(changed))
        changed[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
        assert envelope.read_header(bytes(changed)) == envelope._read_any_header(bytes(changed))
