"""Text means the same on every Python, whichever Unicode version that has."""

import sys
import unicodedata

import pytest

from replica.memory import normalizers
from replica.memory.unicode import frozen, is_newer, nfc

MARK_OF_15 = "\U0001e08f"
MODIFIER_OF_15 = "\U0001e030"


@pytest.mark.skipif(unicodedata.unidata_version != "14.0.0", reason="needs Python 3.11's tables")
def test_the_table_is_that_of_unicode_14():
    for character in map(chr, range(sys.maxunicode + 1)):
        assert is_newer.__wrapped__(character) == (unicodedata.category(character) == "Cn")


def test_only_the_text_around_newer_characters_is_converted():
    marked = frozen(lambda run: f"<{run}>", f"é{MARK_OF_15}{MODIFIER_OF_15}a")
    assert marked == f"<é>{MARK_OF_15}{MODIFIER_OF_15}<a>"


def test_newer_characters_are_neither_reordered_nor_folded():
    assert nfc(f"e\u0301{MARK_OF_15}\u0323") == f"é{MARK_OF_15}\u0323"
    assert normalizers.text(f" É{MODIFIER_OF_15} ") == f"é{MODIFIER_OF_15}"
