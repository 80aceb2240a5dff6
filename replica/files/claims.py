"""Reads a file of claims: JSON, JSON Lines, a table, or another memory system's export."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import msgspec

from replica.api import fields
from replica.api.writes import AddLinkRequest, ClaimRequest
from replica.errors import ReplicaError
from replica.files import fences, foreign, workbooks
from replica.files.cells import FIELDS, Cells, DateOrder, field_name
from replica.files.columns import ADVICE, Columns, not_known
from replica.files.json_rows import is_json, json_rows
from replica.files.table_rows import table_rows
from replica.files.text import Warn, as_text, open_bytes
from replica.memory import links
from replica.memory.values import Json


def read_claims(
    path: Path,
    namespace: str | None = None,
    *,
    encoding: str | None = None,
    date_order: DateOrder | None = None,
    warn: Warn = lambda _: None,
    columns: Columns | None = None,
    sheet: str | None = None,
) -> Iterator[tuple[str, ClaimRequest]]:
    """Each claim with its place, such as `line 3`. `namespace` is for rows that name none."""
    cells, columns = Cells(date_order, warn), columns or Columns()
    with open_bytes(path) as raw, ExitStack() as stack:
        records: Iterable[tuple[str, Json]]
        is_workbook = raw.read(4) in workbooks.MARKS
        raw.seek(0)
        if is_workbook:
            records, columns = workbooks.workbook_rows(raw, sheet, columns, warn), Columns()
        elif sheet is not None:
            raise ValueError("it is no workbook, so --sheet does not apply")
        else:
            file = stack.enter_context(as_text(raw, encoding, warn))
            if not is_json(file) and fences.is_fenced(file, columns):
                file = stack.enter_context(fences.inside_fences(file, warn))
            if is_json(file):
                records = ((f"line {line}", record) for line, record in json_rows(file, warn))
            else:
                records, columns = table_rows(file, columns, warn), Columns()
        unused = {heading for heading, name in columns.given.items() if name}
        for place, record in records:
            if unused and isinstance(record, dict):
                unused.difference_update(map(field_name, record))
            try:
                claims = _claims(record, namespace, cells, columns)
            except (ValueError, ReplicaError) as error:
                advice = f"; {ADVICE}" if "unknown field `" in str(error) else ""
                raise ValueError(f"{place}: {error}{advice}") from None
            for claim in claims:
                yield place, claim
        for heading in sorted(unused):
            warn(f"no record has `{heading}`, which --column names")


def _link(record: dict[str, Json]) -> ClaimRequest:
    if record["namespace"] is None:
        raise ValueError("missing field `namespace`; add it, or pass --namespace")
    request = fields.check(record, AddLinkRequest)
    claim = request.as_claim(request.a, request.b or "")
    links.read("", claim.predicate, claim.value)  # in a file, two values are named by their refs
    return claim


def _claims(
    record: Json, namespace: str | None, cells: Cells, columns: Columns
) -> list[ClaimRequest]:
    if isinstance(record, dict) and (
        columns.given or ("subject" in record and "value" not in record)
    ):
        record = columns.rename(record)
    try:
        return [msgspec.convert(record, ClaimRequest)]  # most need no tidying, which is slow
    except msgspec.ValidationError:
        if not isinstance(record, dict):
            raise ValueError("a claim must be a JSON object") from None
    if "kind" in record and "a" in record and "subject" not in record:
        return [_link({"namespace": namespace, "reason": "imported", **record})]
    if (rows := foreign.translate(record, cells.warn)) is not None:
        namespace = namespace or foreign.DEFAULT_NAMESPACE
    claims = []
    for row in map(cells.tidy, [record] if rows is None else rows):
        if len(unknown := [name for name in row if name not in (*FIELDS, "type")]) > 1:
            raise ValueError(not_known("field", unknown))
        if row.setdefault("namespace", namespace) is None:
            raise ValueError("missing field `namespace`; add it, or pass --namespace")
        claims.append(fields.check(row, ClaimRequest))
    return claims
