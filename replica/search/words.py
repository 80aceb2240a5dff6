"""Turns claims into the text that FTS5 indexes, and any text into a valid FTS5 query."""

import re
import unicodedata
from collections.abc import Iterator

from replica.limits import MAX_SEARCH_TERMS
from replica.memory.unicode import frozen
from replica.memory.values import Json

# Accents of Latin, Greek and Cyrillic, and the vowel points of Hebrew and Arabic.
_MARKS = re.compile("[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u064b-\u065f]")
# Letters whose accent Unicode does not decompose.
_STROKES = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "æ": "ae", "œ": "oe"}
    | {"\N{LATIN SMALL LETTER DOTLESS I}": "i"}
)
# Scripts written without spaces, or with particles attached: each character is a token.
_UNSPACED = "\u0e00-\u0eff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U0003134f"
_UNSPACED_CHAR = re.compile(f"[{_UNSPACED}]")
_TERM = re.compile(f'([{_UNSPACED}]+)|[^\\s"\x00-\x1f\ud800-\udfff{_UNSPACED}]+')


def _fold(text: str) -> str:
    return text if text.isascii() else frozen(_without_accents, text)


def _without_accents(text: str) -> str:
    bare = _MARKS.sub("", unicodedata.normalize("NFKD", text).casefold()).translate(_STROKES)
    return unicodedata.normalize("NFC", bare)


def _words(value: Json) -> Iterator[str]:
    if isinstance(value, dict):
        yield from value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from _words(item)
    elif value is not None:
        yield str(value)


def document(subject: str, predicate: str, value: Json) -> str:
    """Removing a row needs the very text that was indexed: a change here needs a rebuild."""
    text = f"{subject} {predicate} {value if isinstance(value, str) else ' '.join(_words(value))}"
    text = text.replace("\0", " ")
    return text if text.isascii() else _UNSPACED_CHAR.sub(r" \g<0> ", _fold(text))


def query(text: str) -> str:
    """Any of the words, each quoted, so that nothing in `text` is query syntax."""
    terms: dict[str, None] = {}
    for match in _TERM.finditer(_fold(text)):
        if run := match[1]:
            pairs = [run[at : at + 2] for at in range(len(run) - 1)] or [run]
            terms.update(dict.fromkeys(" ".join(pair) for pair in pairs))
        else:
            terms[match[0]] = None
    return " OR ".join(f'"{term}"' for term in list(terms)[:MAX_SEARCH_TERMS]) or '""'
