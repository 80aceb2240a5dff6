"""Times are UTC datetimes in the API, and microseconds since 1970 in ops and storage."""

import re
import time
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
MIN_US = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
MAX_US = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND

_UNIT_SECONDS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1}
_DURATION_PART = re.compile(r"(\d{1,9}(?:\.\d+)?)\s*([wdhms])\s*")


def wall_clock_us() -> int:
    return time.time_ns() // 1000


def to_us(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def from_us(microseconds: int) -> datetime:
    """Clamped to the years 1 to 9999, since a peer can put any number in an op."""
    return _EPOCH + timedelta(microseconds=max(MIN_US, min(MAX_US, microseconds)))


def to_rfc_3339(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def parse_duration(text: str) -> float:
    """Seconds in a duration such as `90s`, `1h30m` or `30d`."""
    spelled = text.strip().lower()
    if spelled == "0":
        return 0.0
    if not spelled or _DURATION_PART.sub("", spelled):
        raise ValueError(f"{text!r} is not a duration; write one like 90s, 15m, 12h or 30d")
    return sum(float(n) * _UNIT_SECONDS[unit] for n, unit in _DURATION_PART.findall(spelled))


def describe_duration(seconds: float) -> str:
    """A rough length of time, for people."""
    for unit in "dhm":
        if abs(seconds) >= 2 * _UNIT_SECONDS[unit]:
            return f"{abs(seconds) / _UNIT_SECONDS[unit]:,.0f}{unit}"
    return f"{abs(seconds):.0f}s"
