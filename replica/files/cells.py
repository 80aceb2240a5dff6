"""Reads a claim's fields as people spell them. The value itself is never reinterpreted."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time
from typing import Literal

import msgspec

from replica.api.writes import ClaimRequest
from replica.files.text import Warn
from replica.memory import contexts, normalizers
from replica.memory.values import Json
from replica.times import from_us

FIELDS = tuple(name for name in ClaimRequest.__struct_fields__ if name not in ("marks", "branch"))
DateOrder = Literal["dmy", "mdy"]

_ID_LISTS = ("evidence_ids", "derived_from")
_EPOCH = re.compile(r"(\d{9,10})(?:[.,](\d{1,6}))?|(\d{12,13})", re.ASCII)
_COMPACT = re.compile(r"20\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-3])([0-5]\d)?", re.ASCII)
_DOTTED = re.compile(r"\d{1,2}\.\d{1,2}\.\d{4}", re.ASCII)
_DECIMAL = re.compile(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*(%?)", re.ASCII)


def field_name(heading: str) -> str:
    return "_".join(heading.lstrip("\ufeff").casefold().replace("-", " ").split())


@dataclass(frozen=True)
class Cells:
    date_order: DateOrder | None
    warn: Warn

    def tidy(self, row: dict[str, Json]) -> dict[str, Json]:
        """Raises ValueError, naming the field."""
        named = {field_name(name): cell for name, cell in row.items()}
        if len(named) < len(row):
            raise ValueError("a field is given twice, in different spellings")
        fields = {}
        for name, cell in named.items():
            if name == "value" or cell not in (None, "") or name not in FIELDS:
                try:
                    fields[name] = self._read(name, cell)
                except ValueError as error:
                    raise ValueError(f"`{name}` is {str(cell)[:64]!r}: {error}") from None
        return fields

    def _read(self, name: str, cell: Json) -> Json:
        if name in ("timestamp", "valid_from", "valid_until"):
            return self._time(str(cell).strip())
        if not isinstance(cell, str):
            return cell
        if name == "confidence":
            return _fraction(cell.strip())
        if name == "provenance" or (
            name in (*_ID_LISTS, "sources", "context") and cell.startswith(("[", "{"))
        ):
            return msgspec.json.decode(cell)
        if name == "context":
            pairs = (
                re.sub(r"\s*=\s*", "=", pair.strip(), count=1) for pair in re.split("[,;\n]", cell)
            )
            return contexts.from_pairs(filter(None, pairs))
        if name == "sources":  # a path may hold a space, and a URL a comma
            return [source.strip() for source in re.split(r"[;\n]|,\s", cell) if source.strip()]
        return re.findall(r"[^\s,;]+", cell) if name in _ID_LISTS else cell

    def _time(self, text: str) -> datetime:
        if _COMPACT.fullmatch(text):
            raise ValueError("it could be a date or Unix time; write it as 2026-03-01T12:00")
        if match := _EPOCH.fullmatch(text):
            seconds, fraction, milliseconds = match.groups("")
            return from_us(
                int(seconds + fraction.ljust(6, "0") if seconds else milliseconds + "000")
            )
        day_first = None if self.date_order is None else self.date_order == "dmy"
        if day_first is None and _DOTTED.match(text):  # no country writes month.day.year
            day_first = True
        try:
            if ":" in text:
                moment = normalizers.read_datetime(text, day_first=day_first)
            else:
                moment = datetime.combine(normalizers.read_date(text, day_first=day_first), time())
        except ValueError as error:
            advice = "; pass --date-order dmy or mdy" if "ambiguous" in str(error) else ""
            raise ValueError(f"{error}{advice}") from None
        if moment.tzinfo is None:
            self.warn("times that name no zone were read as UTC")
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _fraction(text: str) -> float:
    match = _DECIMAL.fullmatch(text)
    if match is None:
        raise ValueError("it is not a number from 0 to 1, or a percentage")
    exponent = int((match[2] or "e0")[1:])
    if match[3]:  # a percentage
        exponent -= 2
    return float(f"{match[1].replace(',', '.')}e{exponent}")
