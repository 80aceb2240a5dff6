"""Reads a file of claims: JSON Lines, JSON, CSV or TSV, or another memory system's export."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import msgspec

from replica.api import fields
from replica.api.writes import AddLinkRequest, ClaimRequest
from replica.errors import ReplicaError
from replica.files import foreign
from replica.files.cells import Cells, DateOrder
from replica.files.json_rows import json_rows
from replica.files.table_rows import table_rows
from replica.files.text import Warn, open_text
from replica.memory import links
from replica.memory.values import Json


def read_claims(
    path: Path,
    namespace: str | None = None,
    *,
    encoding: str | None = None,
    date_order: DateOrder | None = None,
    warn: Warn = lambda _: None,
) -> Iterator[tuple[str, ClaimRequest]]:
    """Each claim with its place, such as `line 3`. `namespace` is for rows that name none."""
    cells = Cells(date_order, warn)
    with open_text(path, encoding, warn) as file:
        for line, record in _records(file):
            try:
                claims = _claims(record, namespace, cells)
            except (ValueError, ReplicaError) as error:
                raise ValueError(f"line {line}: {error}") from None
            for claim in claims:
                yield f"line {line}", claim


def _records(file: IO[str]) -> Iterator[tuple[int, Json]]:
    start = ""
    while len(start) < 2 and (piece := file.read(4096)):
        start += "".join(piece.split())
    file.seek(0)
    # A title such as `[Export]` is not an array.
    is_json = start[:1] in ("", "{") or start[:2] in ("[", "[{", "[]", "[[")
    return json_rows(file) if is_json else table_rows(file)


def _link(record: dict[str, Json]) -> ClaimRequest:
    if record["namespace"] is None:
        raise ValueError("missing field `namespace`; add it, or pass --namespace")
    request = fields.check(record, AddLinkRequest)
    claim = request.as_claim(request.a, request.b or "")
    links.read("", claim.predicate, claim.value)  # in a file, two values are named by their refs
    return claim


def _claims(record: Json, namespace: str | None, cells: Cells) -> list[ClaimRequest]:
    try:
        return [msgspec.convert(record, ClaimRequest)]  # most need no tidying, which is slow
    except msgspec.ValidationError:
        if not isinstance(record, dict):
            raise ValueError("a claim must be a JSON object") from None
    if "kind" in record and "a" in record and "subject" not in record:
        return [_link({"namespace": namespace, "reason": "imported", **record})]
    if (rows := foreign.translate(record)) is not None:
        namespace = namespace or foreign.DEFAULT_NAMESPACE
    claims = []
    for row in map(cells.tidy, [record] if rows is None else rows):
        if row.setdefault("namespace", namespace) is None:
            raise ValueError("missing field `namespace`; add it, or pass --namespace")
        claims.append(fields.check(row, ClaimRequest))
    return claims
