"""Idempotency: the answer to a write is stored with its ops, and given again for its key."""

import sqlite3
from collections.abc import Callable
from hashlib import sha256
from typing import TypeVar

import msgspec

from crypto.ids import split_ids
from replica.api.fields import Request
from replica.errors import ReplicaError, refused
from replica.limits import MAX_RECEIPT_BYTES
from replica.store.database import select_in
from replica.store.ledger import Ledger
from replica.store.writes import Writer

T = TypeVar("T")

_ALWAYS_KEPT_US = 10 * 60 * 1_000_000
_NEVER_KEPT_US = 24 * 3600 * 1_000_000
_ROW_OVERHEAD_BYTES = 128


def once(
    ledger: Ledger,
    writer: Writer,
    key: str | None,
    request: Request,
    response: type[T],
    stage: Callable[[], Callable[[], T]],
) -> Callable[[], tuple[T, list[bytes]]]:
    """Stage a write unless its key is known. The answer comes with the ids of its ops."""
    if key is None:
        answer = stage()
        return lambda: (answer(), writer.op_ids)
    digest = sha256(msgspec.json.encode(request, order="sorted")).digest()[:16]
    query = "SELECT request, op_ids, response FROM receipts WHERE key = ?"
    if found := ledger.db.execute(query, (key,)).fetchone():
        if not found[0]:
            raise refused(
                "a write with this Idempotency-Key was stored, and some of it has since been "
                "erased or revoked, so it is not stored again"
            )
        if found[0] != digest:
            raise ReplicaError(
                "idempotency_mismatch", "this Idempotency-Key was used for a different request"
            )
        return lambda: (msgspec.json.decode(found[2], type=response), split_ids(found[1]))
    answer = stage()

    def record() -> tuple[T, list[bytes]]:
        result = answer()
        op_ids, encoded = b"".join(writer.op_ids), msgspec.json.encode(result)
        # Two requests with one key in one group break the key's uniqueness here. The store then
        # runs them one by one, and the second finds the first one's receipt.
        ledger.db.execute(
            "INSERT INTO receipts VALUES "
            "(coalesce((SELECT max(upto) FROM receipts), 0) + ?, ?, ?, ?, ?, ?)",
            (
                len(op_ids) + len(encoded) + _ROW_OVERHEAD_BYTES,
                key,
                ledger.now_us,
                digest,
                op_ids,
                encoded,
            ),
        )
        return result, writer.op_ids

    return record


def forget_purged(db: sqlite3.Connection) -> None:
    """An answer holds refs, each of which can confirm a guess at an erased value.

    The key stays, or a repeat of the request would store that value again.
    """
    blank = "UPDATE receipts SET request = x'', op_ids = x'', response = x'' WHERE upto = ?"
    for upto, packed in db.execute("SELECT upto, op_ids FROM receipts").fetchall():
        ids = set(split_ids(packed))
        if len(set(select_in(db, "SELECT id FROM ops WHERE id IN (?)", ids))) < len(ids):
            db.execute(blank, (upto,))


def expire(db: sqlite3.Connection, now_us: int) -> None:
    db.execute(
        "DELETE FROM receipts WHERE at < ? OR "
        "(at < ? AND upto < (SELECT max(upto) FROM receipts) - ?)",
        (now_us - _NEVER_KEPT_US, now_us - _ALWAYS_KEPT_US, MAX_RECEIPT_BYTES),
    )
