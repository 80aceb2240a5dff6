"""The built-in normalizers.

Refs are hashes of their results, so each one's behaviour is frozen under its name: better
behaviour needs a new name. For the same reason they parse with their own patterns, not with
library functions that accept more in each Python version.

Each raises ValueError for a value that it can't read, or could read in two ways.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

from replica.memory.unicode import frozen
from replica.memory.values import Json, canonical

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTH_NUMBERS = {
    **{name: number for number, name in enumerate(_MONTHS, 1)},
    **{name[:3]: number for number, name in enumerate(_MONTHS, 1)},
    "sept": 9,
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_MONTH = r"(?P<month>[a-z]{3,9})\.?"
_YEAR = r"(?P<year>\d{4})"
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        _YEAR + r"(?P<by>[-/.])(?P<month>\d{1,2})(?P=by)(?P<day>\d{1,2})",
        _YEAR + r"(?P<month>\d\d)(?P<day>\d\d)",
        _YEAR + r"年(?P<month>\d{1,2})月(?P<day>\d{1,2})日",
        _WEEKDAY + _DAY + "(?: of |[ -])" + _MONTH + ",?[ -]" + _YEAR,
        _WEEKDAY + _MONTH + " " + _DAY + ",? " + _YEAR,
    )
]
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})", re.ASCII)
_DATETIME = re.compile(
    r"(?P<date>.+?)(?:t|,? | at )(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)? ?(?P<half>[ap]m)? ?"
    r"(?P<zone>z|utc|gmt|(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d)(?::?(?P<minutes>[0-5]\d))?)?",
    re.ASCII,
)
_NUMBERS = [
    (re.compile(r"[+-]?" + pattern, re.ASCII), grouping, point)
    for pattern, grouping, point in (
        (r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?", "", "."),
        (r"[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?", ",", "."),
        (r"[1-9]\d{0,2}(?:[ _']\d{3})+(?:\.\d+)?", " _'", "."),
        (r"\d+,\d+", "", ","),
        (r"[1-9]\d{0,2}(?:[ .]\d{3})+,\d+", " .", ","),
        (r"[1-9]\d{0,2}(?:\.\d{3}){2,}", ".", ","),
    )
]
_MAX_SPELLING_CHARS = 128


def text(value: Json) -> str:
    """Ignores letter case, spacing and Unicode's compatibility forms. Accents still count."""
    if not isinstance(value, str):
        raise ValueError("it is not text")
    return " ".join(frozen(_fold, value).split())


def _fold(folded: str) -> str:
    for _ in range(2):  # folding case can yield compatibility forms, and the reverse
        folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", folded).casefold())
    return folded


def _spelling(value: Json, what: str) -> str:
    if not isinstance(value, str) or len(value) > _MAX_SPELLING_CHARS:
        raise ValueError(f"it is not a {what}")
    return text(value)


def read_date(value: Json, *, day_first: bool | None = None) -> date:
    """`day_first` settles dates such as 03/04/2026."""
    spelled = _spelling(value, "date")
    if match := _YEAR_LAST.fullmatch(spelled):
        first, second = int(match[1]), int(match[3])
        if day_first is None:
            if first != second and max(first, second) <= 12:
                raise ValueError("it is ambiguous: the day or the month could come first")
            day_first = first > 12
        day, month = (first, second) if day_first else (second, first)
        return date(int(match[4]), month, day)
    for pattern in _DATES:
        if match := pattern.fullmatch(spelled):
            name = match["month"]
            if name.isdigit() or name in _MONTH_NUMBERS:
                month = int(name) if name.isdigit() else _MONTH_NUMBERS[name]
                return date(int(match["year"]), month, int(match["day"]))
    raise ValueError("it is not a date in a known form, such as 2026-03-25")


def read_datetime(value: Json, *, day_first: bool | None = None) -> datetime:
    """The result is naive if the text names no zone."""
    match = _DATETIME.fullmatch(_spelling(value, "date and time"))
    if match is None:
        raise ValueError("it is not a date and time in a known form, such as 2026-03-25T09:00Z")
    day, hour = read_date(match["date"], day_first=day_first), int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError("its hour does not fit a 12-hour clock")
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    offset = timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    zone = timezone(-offset if match["sign"] == "-" else offset) if match["zone"] else None
    minute, second = int(match["minute"]), int(match["second"] or 0)
    microsecond = int((match["fraction"] or "")[:6].ljust(6, "0"))
    return datetime(day.year, day.month, day.day, hour, minute, second, microsecond, zone)


def _date(value: Json) -> str:
    return read_date(value).isoformat()


def _datetime(value: Json) -> str:
    moment = read_datetime(value)
    if moment.tzinfo is None:
        raise ValueError("it is ambiguous: it names no time zone")
    try:
        return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")
    except OverflowError:
        raise ValueError("it is outside the years 1 to 9999") from None


def number(value: Json) -> int | float:
    """Reads `1,234.5`, `1 234,5` and `1e3`. A lone dot is a decimal point."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    spelled = _spelling(value, "number").replace("\N{MINUS SIGN}", "-")
    readings = {
        Decimal(spelled.translate(dict.fromkeys(map(ord, grouping))).replace(point, "."))
        for pattern, grouping, point in _NUMBERS
        if pattern.fullmatch(spelled)
    }
    if not readings:
        raise ValueError("it is not a number")
    if len(readings) > 1:
        raise ValueError("it is ambiguous: the comma could mark decimals or thousands")
    exact = readings.pop()
    if exact == exact.to_integral_value() and -(2**63) <= exact < 2**64:
        return int(exact)
    if Decimal(repr(float(exact))) != exact:  # rounding would hide a disagreement
        raise ValueError("it has more digits than a 64-bit number holds")
    return float(exact)


def _set(value: Json) -> list[Json]:
    if not isinstance(value, list | tuple):
        raise ValueError("it is not a list")
    members = {canonical(item): item for item in value}
    return [members[spelling] for spelling in sorted(members)]


BUILT_IN: Mapping[str, Callable[[Json], Json]] = {
    "text": text,
    "date": _date,
    "datetime": _datetime,
    "number": number,
    "set": _set,
}
