"""Makes stored text safe to show: it can't move a cursor, forge a line or reverse one."""

import re
from collections.abc import Sequence

_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Escapes are JSON's, so that JSON stays valid, and means the same, when passed through."""
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def name_some(names: Sequence[str], most: int = 10) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
