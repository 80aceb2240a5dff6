"""Turns text into terms: stems of words, the parts and the whole of identifiers, and characters.

A term holds no ASCII space or quote. A change here needs a new `VERSION`, which rebuilds the index.
"""

import re
import threading
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

import Stemmer

from replica.limits import MAX_QUERY_TERMS

VERSION = f"3 {Stemmer.version()} {unicodedata.unidata_version}"

_MAX_TERM_CHARS = 128
# Accents of Latin, Greek and Cyrillic, and the vowel points of Hebrew and Arabic.
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u0640\u064b-\u065f]")
# In Cyrillic, the short i is a letter of its own, and many endings have it.
_SHORT_I = re.compile("[\u0418\u0438]\u0306")
# Letters whose accent Unicode does not decompose.
_STROKES = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "æ": "ae", "œ": "oe"}
    | {"\N{LATIN SMALL LETTER DOTLESS I}": "i"}
)
# Scripts written without spaces, or with particles attached.
UNSPACED = (
    "[\u0e00-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U0003134f]"
)
_UNSPACED = re.compile(UNSPACED)
_JOINED = re.compile(r"(?:[a-z]+[_-])+(?:[a-z]+|[0-9]+)")
_WORD_BREAK = re.compile(r"[_.:/-]+|(?<=[a-z])(?=[A-Z])")
_VERSION = re.compile(r"(?<![0-9])[0-9]+(?:\.[0-9]+)+")
_POSSESSIVE = re.compile(r"(?<=\w)'[sS]\b")
_APOSTROPHE = re.compile(r"(?<=\w)'(?=(?i:t|m|d|re|ve|ll)\b)")

# These match a text's shape, in which each character stands for its class. See `_Shapes`.
_PIECE = re.compile(r"(?P<unspaced>c[cm]*)|[Aa0][Aa0m]*(?:-+[Aa0][Aa0m]*)*(?:\+{1,2}(?![Aa0+]))?|s")
_PART = re.compile(r"0+|A+(?=Aaa)|A+[am]*|a[am]*")
_SEGMENT = re.compile(r"[Aa0][Aa0m]*")
_HASH = re.compile(r"0[Aa]{1,6}0")
_Span = tuple[int, int]

_STOP_WORDS = """
a about am an and any are as at be been being but by can could did didnt do does doesnt doing dont
for from had has have having he her hers him his how i if im in into is isnt it its ive me might my
of on or our ours shall she should so some such than that the their theirs them then there these
they this those to us was wasnt we were what when where which while who whom whose why will with
would you your yours
"""
STOP_WORDS = frozenset(_STOP_WORDS.split())
"""English words that say nothing of a topic."""


class _Shapes(dict[int, str]):
    """Upper case, other letters, digits, marks, unspaced scripts, symbols, joiners and suffixes."""

    def __missing__(self, code: int) -> str:
        kind = unicodedata.category(character := chr(code))
        if kind[0] == "L":
            shape = "c" if _UNSPACED.match(character) else "A" if kind == "Lu" else "a"
        else:
            shape = "s" if kind == "So" else {"N": "0", "M": "m"}.get(kind[0], " ")
        return self.setdefault(code, shape)


_SHAPES = _Shapes({ord(c): "-" for c in "_-./:@"} | {ord(c): "+" for c in "+#"})
_INVISIBLE = str.maketrans("\u2019\u2010", "'-", "\u00ad\u200c\u200d\u2060\ufe0e\ufe0f")


_LANGUAGES = {
    "CYRILLIC": "russian",
    "GREEK": "greek",
    "ARABIC": "arabic",
    "ARMENIAN": "armenian",
    "DEVANAGARI": "hindi",
    "TAMIL": "tamil",
}
"""By script. A word alone does not tell which language in Latin letters it is of."""


class _Local(threading.local):
    def __init__(self) -> None:
        names = "english", *_LANGUAGES.values()
        self.stemmers = {name: Stemmer.Stemmer(name, 0) for name in names}


_local = _Local()


def _stems(found: list[str]) -> list[str]:
    stems: list[str] = _local.stemmers["english"].stemWords(found)
    if all(map(str.isascii, found)):
        return stems
    for at, word in enumerate(found):
        if language := _LANGUAGES.get(unicodedata.name(word[0], "").partition(" ")[0]):
            stems[at] = _local.stemmers[language].stemWord(word) or word
    return stems


def _bare(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text)
        text = _SHORT_I.sub(lambda letter: unicodedata.normalize("NFC", letter[0]), text)
        text = unicodedata.normalize("NFC", _ACCENTS.sub("", text).translate(_INVISIBLE))
    return _APOSTROPHE.sub("", _POSSESSIVE.sub("", text)) if "'" in text else text


def _lower(word: str) -> str:
    return word.lower() if word.isascii() else word.casefold().translate(_STROKES)


def _split(chunk: str, *, asking: bool) -> Iterator[str]:
    """The words of text that has no spaces, in their own letter case."""
    text = _bare(chunk)
    shape = text.translate(_SHAPES)
    for piece in _PIECE.finditer(shape):
        start, end = piece.span()
        if piece["unspaced"]:
            if not asking or end - start == 1:
                yield from text[start:end]
            yield from (text[at : at + 2] for at in range(start, end - 1))
        elif piece[0] == "s":
            yield text[start]
        else:
            segments = [found.span() for found in _SEGMENT.finditer(shape, start, end)]
            parts = [part for segment in segments for part in _parts(shape, *segment)]
            spelled = (text[low:high] for low, high in parts + segments)
            versions = _VERSION.findall(text, start, end) if len(segments) > 1 else []
            versions += [number for version in versions for number in version.split(".")]
            yield from dict.fromkeys([*spelled, *versions, _whole(text, shape, segments, end)])


def _parts(shape: str, start: int, end: int) -> list[_Span]:
    """The words in `camelCase` or `port8080`. A hash has none, and one character is none."""
    if _HASH.search(shape, start, end):
        return []
    return [part.span() for part in _PART.finditer(shape, start, end) if len(part[0]) > 1]


def _whole(text: str, shape: str, segments: list[_Span], end: int) -> str:
    """An identifier without its joiners. Between digits one stays, since 3.14 is not 314."""
    spelled, after = list[str](), 0
    for low, high in segments:
        is_between_digits = after and shape[after - 1] == shape[low] == "0"
        spelled += "." if is_between_digits else "", text[low:high]
        after = high
    return "".join(spelled) + text[after:end]


@lru_cache(maxsize=4096)
def _words_of(chunk: str) -> tuple[str, ...]:
    return tuple(_lower(word)[:_MAX_TERM_CHARS] for word in _split(chunk, asking=False))


def terms(text: str) -> list[str]:
    found: list[str] = []
    for chunk in text.split():
        if len(chunk) > _MAX_TERM_CHARS:
            found += _words_of.__wrapped__(chunk)
        elif chunk.isascii() and chunk.isalpha() and (chunk.islower() or chunk.istitle()):
            found.append(chunk.lower())
        elif _JOINED.fullmatch(chunk):  # the commonest names, without the cost of `_split`
            found += (segments := chunk.replace("_", "-").split("-"))
            found.append("".join(segments))
        else:
            found += _words_of(chunk)
    return _stems(found)


def distinct(text: str) -> str:
    return " ".join(dict.fromkeys(terms(text)))


def topic(text: str) -> list[str]:
    """The terms that say what a text is about. `IT` and `US` are no stop words."""
    said = [word for chunk in text.split() for word in _split(chunk, asking=True)]
    shouts = text.isupper()
    telling = [
        word
        for word in said
        if word.lower() not in STOP_WORDS or (len(word) > 1 and word.isupper() and not shouts)
    ]
    stems = _stems([_lower(word)[:_MAX_TERM_CHARS] for word in telling or said])
    return list(dict.fromkeys(stems))[:MAX_QUERY_TERMS]


def spaced(name: str) -> str:
    """`birthCity` and `birth_city` as `birth city`."""
    return _WORD_BREAK.sub(" ", name).lower()
