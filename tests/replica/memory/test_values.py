"""Equality, refs and the built-in normalizers. Stored refs depend on every row here."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replica.memory.contracts import apply
from replica.memory.normalizers import BUILT_IN
from replica.memory.values import canonical, ref_digest


def test_a_ref_is_the_one_that_the_papers_implementation_gives():
    digest = ref_digest("project", "deadline", "date", "2026-03-25").hex()
    assert digest == "1efc4aea657d33b59cebc0f364cf3be1baf582cac61432af5e9f6ceb093ab332"


def test_the_canonical_form_sorts_keys_composes_text_and_drops_a_whole_floats_point():
    value = {"b": [1.0, 0.1, -0.0, 1e-7, True, None], "a": "e\u0301\n"}
    assert canonical(value) == '{"a":"\u00e9\\n","b":[1,0.1,0,1e-07,true,null]}'
    assert len({canonical(value) for value in (True, 1, "1")}) == 3


@pytest.mark.parametrize(
    ("name", "value", "normal"),
    [
        ("text", "  Stra\u00dfe \t\uff21 ", "strasse a"),
        ("text", "Cafe\u0301", "caf\u00e9"),
        ("date", "25 March 2026", "2026-03-25"),
        ("date", "Wed, Mar 25th, 2026", "2026-03-25"),
        ("date", "25.03.2026", "2026-03-25"),
        ("date", "3/25/2026", "2026-03-25"),
        ("date", "2026年3月25日", "2026-03-25"),
        ("datetime", "2026-03-01T17:00-08:00", "2026-03-02T01:00:00Z"),
        ("datetime", "March 2, 2026 at 12:30 am UTC", "2026-03-02T00:30:00Z"),
        ("number", "1,234.50", 1234.5),
        ("number", "1 234,5", 1234.5),
        ("number", "1e3", 1000),
        ("set", ["b", "a", "b"], ["a", "b"]),
    ],
)
def test_a_normalizer_reads_the_usual_spellings(name, value, normal):
    assert apply(BUILT_IN[name], value) == (normal, None)


@pytest.mark.parametrize(
    ("name", "value", "why"),
    [
        ("date", "03/04/2026", "ambiguous"),
        ("date", "2026-02-30", "range"),
        ("date", "next week", "not a date"),
        ("datetime", "2026-03-02T01:00", "no time zone"),
        ("number", "1,234", "ambiguous"),
        ("number", "0.10000000000000000001", "more digits"),
        ("number", True, "not a number"),
        ("text", 5, "not text"),
        ("set", "a, b", "not a list"),
    ],
)
def test_a_value_that_cannot_be_read_stays_as_it_is(name, value, why):
    result, complaint = apply(BUILT_IN[name], value)
    assert result == value
    assert why in complaint


@pytest.mark.parametrize("name", BUILT_IN)
@given(st.text() | st.text("0123456789-.,/:TZe ") | st.lists(st.integers(0, 3) | st.text("ab")))
def test_every_normalizer_is_idempotent(name, value):
    once = apply(BUILT_IN[name], value)[0]
    assert canonical(apply(BUILT_IN[name], once)[0]) == canonical(once)
