"""The fuzzers' targets on seeded mutations of their samples."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzzing.targets import TARGETS

edits = st.lists(
    st.tuples(st.integers(0, 400), st.integers(0, 3), st.binary(max_size=3)), max_size=3
)


@pytest.mark.parametrize("name", TARGETS)
@settings(max_examples=400)
@given(st.integers(0, 99), edits)
def test_a_parser_accepts_or_refuses_and_never_raises_anything_else(name, pick, changes):
    target, samples = TARGETS[name]
    data = samples[pick % len(samples)]
    for at, removed, inserted in changes:
        at %= len(data)
        data = data[:at] + inserted + data[at + removed :]
    assert target(data) is None
