"""Makes stored text safe to show: it can't move a cursor, forge a line, reverse one, or hide.

A model reads what a person can't see, so every character that draws nothing is escaped. Only those
stay that shape the one before them: in emoji, and in scripts that need joiners or variants.
"""

import re
from collections.abc import Sequence
from functools import cache

# Characters stand for themselves, and not as escapes, so that the dashboard can use the pattern.
_DRAWS_NOTHING = (
    "[\xad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e"
    "\u2060-\u206f\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufffb\U0001bca0-\U0001bca3"
    "\U0001d173-\U0001d17a\U000e0000-\U000e0fff]"
)
_EMOJI = (
    "\xa9\xae\u203c\u2049\u2122\u2139\u2190-\u2bff\u3030\u303d\u3297\u3299\U0001f000-\U0001faff"
)
_JOINING = (
    "\u0600-\u061b\u061d-\u109f\u1780-\u17b3\u17b6-\u17ff\u1820-\u18af\ua8e0-\ua8ff\ufb50-\ufdff"
)
_HAN = "\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
_FLAGS = "|".join(
    "".join(chr(0xE0000 + ord(letter)) for letter in f"{land}\x7f")
    for land in ("gbeng", "gbsct", "gbwls")
)
_SHAPES = (
    f"(?<=[{_EMOJI}])[\ufe0e\ufe0f]",
    "(?<=[0-9#*])\ufe0f(?=\u20e3)",
    f"(?:(?<=[{_EMOJI}])|(?<=[{_EMOJI}]\ufe0f))\u200d(?=[{_EMOJI}])",
    f"(?<=\U0001f3f4)(?:{_FLAGS})",
    f"(?<=[{_JOINING}])[\u200c\u200d]",
    "(?<= )\u200d(?=[\u0600-\u06ff])",
    "(?<=[0-9A-Za-z])\u200c(?=[\u0620-\u06ff])",  # a Persian ending on a Latin word
    "(?<=[\u1820-\u18af])[\u180b-\u180f]",
    f"(?<=[{_HAN}])[\ufe00-\ufe02\U000e0100-\U000e011f]",
)
INVISIBLE = f"({'|'.join(_SHAPES)})|{_DRAWS_NOTHING}"
"""A match of its first group is to stay."""
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


@cache
def _invisible() -> re.Pattern[str]:
    return re.compile(INVISIBLE)


def _escaped(match: re.Match[str]) -> str:
    units = match[0].encode("utf-16-be", "surrogatepass").hex()
    return "".join(f"\\u{units[at : at + 4]}" for at in range(0, len(units), 4))


def visible(text: str) -> str:
    if text.isascii():
        return text
    return _invisible().sub(lambda match: match[1] or _escaped(match), text)


def printable(text: str) -> str:
    """Escapes are JSON's, so that JSON stays valid, and means the same, when passed through."""
    return _CONTROL.sub(_escaped, visible(text))


def revealed(encoded: bytes) -> bytes:
    """JSON in which such characters stay escaped even once a host has decoded it for its model."""
    if encoded.isascii():
        return encoded
    text = encoded.decode()
    return _invisible().sub(lambda m: m[1] or _escaped(m).replace("\\", "\\\\"), text).encode()


def name_some(names: Sequence[str], most: int = 10) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
