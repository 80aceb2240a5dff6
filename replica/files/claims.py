"""Reads a file of claims."""

from collections.abc import Iterator
from pathlib import Path

from replica.api import fields
from replica.api.writes import ClaimRequest
from replica.errors import ReplicaError
from replica.files.text import bad_file


def read_claims(path: Path, namespace: str | None = None) -> Iterator[tuple[str, ClaimRequest]]:
    """Each claim with its place, such as `line 3`. `namespace` is for rows that name none."""
    try:
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                if line.strip():
                    yield f"line {number}", _claim(path, number, line, namespace)
    except OSError as error:
        raise bad_file(path, error.strerror or "it can't be read") from None


def _claim(path: Path, number: int, line: bytes, namespace: str | None) -> ClaimRequest:
    try:
        row = fields.decode(line, dict[str, object])
        return fields.check({"namespace": namespace, **row} if namespace else row, ClaimRequest)
    except ReplicaError as error:
        raise bad_file(path, f"line {number}: {error}") from None
