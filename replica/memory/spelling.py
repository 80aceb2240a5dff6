"""When two names differ only in case, spacing or punctuation. It is the same on every replica."""

import re
import unicodedata

from replica.memory.unicode import frozen, is_newer

_GAP = " "
_NUMBER_GAP = re.compile(r" (?<=[0-9] ) *(?=[0-9])")
_LOOSE_SHARP = re.compile(r"(?<![a-z])#")


class _Gaps(dict[int, str]):
    def __missing__(self, code: int) -> str:
        kind = unicodedata.category(character := chr(code))
        is_gap = (kind[0] in "PZ" or kind in ("Cc", "Cf")) and not is_newer(character)
        return self.setdefault(code, _GAP if is_gap and character != "#" else character)


_GAPS = _Gaps()
_ASCII = bytes(range(128)).decode().lower().translate(_GAPS).encode().ljust(256)


def _caseless(text: str) -> str:
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def fold(name: str) -> str:
    """`API server` and `apiServer` fold alike. `1.2` and `12` don't, nor `C`, `C#` and `C++`.

    Databases store hashes of the result, so a change here needs a migration.
    """
    if name.isascii():
        text = name.encode().translate(_ASCII).decode()
    else:
        text = frozen(_caseless, name).translate(_GAPS)
    if "#" in text:
        text = _LOOSE_SHARP.sub(_GAP, text)
    return _NUMBER_GAP.sub(".", text).replace(_GAP, "") or name
