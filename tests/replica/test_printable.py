"""Text that a model would read and a person would not see."""

import json
import sys
import unicodedata

import pytest

from replica.printable import printable, revealed
from tests.support.texts import HIDDEN, WHOLE, is_shown
from tests.support.tools import KEY, run


@pytest.mark.parametrize("text", HIDDEN)
def test_what_draws_nothing_is_escaped(text):
    assert printable(text).isascii()
    assert json.loads(revealed(json.dumps(text, ensure_ascii=False).encode())) == printable(text)


@pytest.mark.parametrize("text", WHOLE)
def test_emoji_and_scripts_that_need_joiners_stay_whole(text):
    assert printable(text) == text


def test_every_format_character_that_has_no_glyph_is_escaped():
    drawn = ("ARABIC", "SYRIAC ABBREVIATION", "KAITHI NUMBER", "EGYPTIAN")
    for char in map(chr, range(sys.maxunicode)):
        if unicodedata.category(char) == "Cf" and not unicodedata.name(char).startswith(drawn):
            assert printable(f"a{char}b").isascii(), unicodedata.name(char)


@pytest.mark.parametrize("carrier", ["\U0001f600", "\U0001f3f4", "\u0645", "\u845b"])
def test_no_message_hides_behind_a_character_that_may_be_shaped(carrier):
    for run_of in ("\ufe0f\ufe0e" * 4, "\u200c\u200d" * 4, "\U000e0101" * 8, HIDDEN[0][1:-1]):
        assert sum(not c.isascii() for c in printable(carrier + run_of)) <= 2


def test_commands_and_the_brief_show_it(lab, daemon):
    daemon.claim(*KEY, " ".join([*HIDDEN, *WHOLE]))
    for command in (("get", *KEY), ("history", *KEY), ("view",), ("search", KEY[1])):
        shown = run(*command, home=lab.home("alpha").path).stdout
        assert not {*shown} & {"\u200b", "\u202e", "\U000e0069"}, command
    assert is_shown(run("get", *KEY, home=lab.home("alpha").path).stdout)
    assert "\\udb40\\udc69" in daemon.brief().text
