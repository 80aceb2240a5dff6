"""Which heading of a file stands for which field of a claim."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from replica.files.cells import FIELDS, field_name
from replica.memory.values import Json

REQUIRED = ("subject", "predicate", "value")
ADVICE = "name a field's column with --column FIELD=HEADER, or leave one out with --ignore HEADER"
_MAX_NAMED = 50


def not_known(kind: str, names: Sequence[str]) -> str:
    listed = ", ".join(f"`{name[:64]}`" for name in names[:_MAX_NAMED])
    if len(names) > _MAX_NAMED:
        listed += f" and {len(names) - _MAX_NAMED:,} more"
    return f"unknown {kind if len(names) == 1 else kind + 's'} {listed}; {ADVICE}"


@dataclass(frozen=True)
class Columns:
    given: Mapping[str, str | None] = field(default_factory=dict)
    """The field for each heading, or None for one to ignore."""

    @classmethod
    def of(cls, fields: Mapping[str, str], ignored: Iterable[str]) -> Self:
        """Raises ValueError."""
        given: dict[str, str | None] = dict.fromkeys(map(field_name, ignored))
        for name, heading in fields.items():
            if field_name(name) not in FIELDS:
                raise ValueError(f"there is no field `{name}`; there are {', '.join(FIELDS)}")
            if field_name(heading) in given:
                raise ValueError(f"the header `{heading}` is named twice")
            given[field_name(heading)] = field_name(name)
        return cls(given)

    def fields(self, headings: Sequence[str]) -> list[str | None]:
        found = [self.given.get(name, name) for name in map(field_name, headings)]
        if "value" not in found:  # as triples are usually headed
            return ["value" if name == "object" else name for name in found]
        return found

    def rename(self, record: dict[str, Json]) -> dict[str, Json]:
        """A name that stands for no other is kept as it is spelled."""
        renamed = {}
        for (old, cell), new in zip(record.items(), self.fields([*record]), strict=True):
            if (name := old if new == field_name(old) else new) in renamed:
                raise ValueError(f"`{name}` is given twice; {ADVICE}")
            if name is not None:
                renamed[name] = cell
        return renamed
