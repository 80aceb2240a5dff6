import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replica.files import markdown

RULES = """---
description: How we test
globs: *.rs,*.toml
---
# Shop
## Tests

Run them
with:

```sh
# not a heading
make test @nobody
```

**Never:**
- mock the ledger
  - not even in CI
- skip, as @docs/skips.md says.

| Suite | Takes |
|---|---|
| unit | 2 s |

1. Tag
2. Push

## Empty
[ref]: https://host.invalid
"""


def test_each_note_can_be_read_alone_and_cites_its_lines():
    found, under = markdown.read(RULES), "For *.rs,*.toml > Shop > Tests: "
    assert [(n.text.removeprefix(under), n.first, n.last) for n in found.notes] == [
        ("How we test", 1, 4),
        ("Run them with:\n```sh\n# not a heading\nmake test @nobody\n```", 8, 14),
        ("**Never:** mock the ledger", 17, 17),
        ("**Never:** mock the ledger - not even in CI", 18, 18),
        ("**Never:** skip, as @docs/skips.md says.", 19, 19),
        ("Suite: unit; Takes: 2 s", 23, 23),
        ("1. Tag", 25, 25),
        ("2. Push", 26, 26),
        ("For *.rs,*.toml > Shop > Empty", 28, 28),
        ("[ref]: https://host.invalid", 29, 29),
    ]
    assert found.imports == ["docs/skips.md"]


@pytest.mark.parametrize("paths", ['["a/**", "b"]', "\n  - a/**\n  - 'b'", "a/**, b"])
def test_a_rules_scope_is_read_in_any_form(paths):
    assert markdown.read(f"---\npaths: {paths}\n---\nx").notes[0].text == "For a/**, b: x"


PIECES = (
    "# W",
    "### W",
    "W",
    "W:",
    "- W",
    "- W:",
    "  - W",
    "-",
    "1. W",
    "> W",
    "",
    "",
    "```W",
    "```",
    "    W",
    "***",
    "===",
    "| W | W |",
    "|-|-|",
    "| W | | W |",
    "<!-- W -->",
    "[W]: W",
    "**W**",
)


@given(st.lists(st.sampled_from(PIECES), max_size=12))
def test_no_word_is_lost(pieces):
    numbers = iter(range(100, 999))
    text = re.sub("W", lambda _: f"w{next(numbers)}", "\n".join(pieces))
    kept = " ".join(note.text for note in markdown.read(text).notes)
    assert set(re.findall(r"w\d+", kept)) == set(re.findall(r"w\d+", text))


def test_spaces_that_an_editor_may_change_make_no_other_notes():
    assert markdown.read(RULES.replace(" ", "\xa0").replace("\n", " \n")) == markdown.read(RULES)
