"""The months and years that a query names."""

import re
from collections.abc import Callable

from replica.times import from_us

_MONTHS = "january february march april may june july august september october november december"
_NUMBERS = {name: number for number, name in enumerate(_MONTHS.split(), 1)}
_NAMED = re.compile(
    rf"\b({'|'.join(_NUMBERS)})\b(?:\W+\d\d?[a-z]*)?(?:\W+(\d{{4}})\b)?", re.I | re.A
)
_ISO = re.compile(r"\b(\d{4})-(\d\d)\b", re.A)
_BEFORE_A_MONTH = re.compile(r"(?:\b(?:in|of|on|during|last|since|early|late)|\d[a-z]*)\W+$", re.I)


def named_in(query: str) -> Callable[[int], bool] | None:
    """A test of whether a time is in one of the months, or None if there are none."""
    months = {(int(year), int(month)) for year, month in _ISO.findall(query)}
    for found in _NAMED.finditer(query):
        name, before = found[1].lower(), query[max(0, found.start() - 12) : found.start()]
        is_a_verb = name in ("may", "march") and found[0] == found[1]
        if not is_a_verb or _BEFORE_A_MONTH.search(before):
            months.add((int(found[2] or 0), _NUMBERS[name]))

    def is_within(time_us: int) -> bool:
        moment = from_us(time_us)
        return not months.isdisjoint({(moment.year, moment.month), (0, moment.month)})

    return is_within if months else None
