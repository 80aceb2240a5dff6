"""Imports claims: all of them are checked before the first is written."""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import IO

import msgspec

from replica.api import endpoints
from replica.api.writes import ClaimRequest, Imported, ImportRequest
from replica.client.blocking import Client
from replica.client.methods import Call
from replica.client.wire import HttpRequest
from replica.errors import ReplicaError
from replica.limits import MAX_OP_BYTES, MAX_REQUEST_BYTES

_BATCH_CLAIMS = 5000
_BATCH_BYTES = 2 * 1024 * 1024
_SURELY_FITS_BYTES = MAX_OP_BYTES // 4  # as MessagePack, JSON can grow over twofold
_MAX_WARNINGS = 10
_POSITION = re.compile(r"`claims\[(\d+)\]`: ")

Placed = tuple[str, ClaimRequest]
"""A claim, and where its file has it."""


def import_claims(
    client: Client,
    claims: Iterable[Placed],
    progress: Callable[[int, int | None], None] = lambda done, total: None,
) -> Imported:
    """Checked batches wait in a temporary file, so a source of any size is read once."""
    with tempfile.TemporaryFile() as spool:
        total = 0
        for batch in _batches(claims):
            _check(client, batch, spool)
            total += len(batch)
            progress(total, None)
        spool.seek(0)
        added, duplicates, warnings = 0, 0, list[str]()
        for line in spool:
            request = HttpRequest("POST", endpoints.IMPORT.path, line, {})
            try:
                result = msgspec.json.decode(client._fetch(request), type=Imported)
            except ReplicaError as error:
                raise ReplicaError(
                    error.code,
                    f"{error}. {added:,} claims were added first; import it again for the rest",
                ) from None
            added, duplicates = added + result.added, duplicates + result.duplicates
            warnings = [*warnings, *result.warnings][:_MAX_WARNINGS]
            progress(added + duplicates, total)
    return Imported(added, duplicates, 0, tuple(warnings))


def _batches(claims: Iterable[Placed]) -> Iterator[list[tuple[str, ClaimRequest, bytes]]]:
    batch: list[tuple[str, ClaimRequest, bytes]] = []
    size = 0
    for place, claim in claims:
        encoded = msgspec.json.encode(claim)
        if len(encoded) > MAX_REQUEST_BYTES // 2:
            raise ReplicaError(
                "too_large", f"{place}: an op may be {MAX_OP_BYTES >> 10} KiB at most"
            )
        batch.append((place, claim, encoded))
        size += len(encoded)
        if len(batch) == _BATCH_CLAIMS or size > _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _check(client: Client, batch: list[tuple[str, ClaimRequest, bytes]], spool: IO[bytes]) -> None:
    """Have the daemon try the few claims that it could refuse: rights, evidence, clock or size."""
    now, namespaces = datetime.now(UTC), set[str]()
    doubtful = []
    for place, claim, encoded in batch:
        if (
            claim.namespace not in namespaces
            or claim.evidence_ids
            or (claim.timestamp and claim.timestamp > now)
            or len(encoded) > _SURELY_FITS_BYTES
        ):
            namespaces.add(claim.namespace)
            doubtful.append((place, claim))
    try:
        request = ImportRequest(tuple(claim for _, claim in doubtful), dry_run=True)
        client._send(Call(endpoints.IMPORT, request))
    except ReplicaError as error:
        if match := _POSITION.match(error.message):
            place = doubtful[int(match[1])][0]
            raise ReplicaError(error.code, f"{place}: {error.message[match.end() :]}") from None
        raise
    spool.write(b'{"claims":[' + b",".join(encoded for _, _, encoded in batch) + b"]}\n")
