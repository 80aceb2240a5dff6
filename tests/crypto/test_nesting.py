import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crypto.nesting import MAX_BODY_DEPTH, check_nesting

# These bytes also open containers, so the text defeats the quick count.
NOISE = "\u0090" * 100


def depth_of(value):
    if isinstance(value, dict):
        value = list(value.values())
    return 1 + max(map(depth_of, value), default=0) if isinstance(value, list) else 0


@given(
    st.recursive(
        st.sampled_from([None, 144, 1.5, NOISE, b"\x91" * 70, list(range(20))]),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
        max_leaves=8,
    ),
    st.integers(MAX_BODY_DEPTH - 5, MAX_BODY_DEPTH + 1),
)
def test_a_body_passes_exactly_when_it_is_shallow_enough(value, wrappers):
    for number in range(wrappers):
        value = [value, 1] if number % 2 else {"a": value}
    packed = msgpack.packb(value)
    if depth_of(value) <= MAX_BODY_DEPTH:
        assert check_nesting(packed) is packed
    else:
        with pytest.raises(ValueError, match="nested more than 64"):
            check_nesting(packed)


@pytest.mark.parametrize("head", [b"\x92", b"\xdd\xff\xff\xff\xff", b"\x92\xda\xff\xff"])
def test_a_body_that_ends_early_is_refused(head):
    with pytest.raises(ValueError, match=r"whole|exceeds"):
        check_nesting(head + msgpack.packb(NOISE))
