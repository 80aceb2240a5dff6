"""Idempotency: the answer to a write is stored with its ops, and given again for its key."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Self, TypeVar

import msgspec

from crypto.ids import split_ids
from replica.api.fields import Request
from replica.errors import ReplicaError, refused
from replica.limits import MAX_RECEIPT_BYTES
from replica.node.node import Node
from replica.node.when_to_retire_or_purge import EXPIRE_RECEIPTS
from replica.store import ops
from replica.store.database import sweep
from replica.store.transaction import Transaction
from replica.times import MIN_US

T = TypeVar("T")

_ALWAYS_KEPT_US = 10 * 60 * 1_000_000
_NEVER_KEPT_US = 24 * 3600 * 1_000_000
_ROW_OVERHEAD_BYTES = 128


@dataclass(frozen=True)
class Receipt:
    key: str
    request: bytes

    @classmethod
    def of(cls, key: str, request: Request) -> Self:
        return cls(key, sha256(msgspec.json.encode(request, order="sorted")).digest()[:16])

    def find(self, tx: Transaction, response: type[T]) -> tuple[T, list[bytes]] | None:
        """The answer that was given before, with the ids of its ops."""
        query = "SELECT request, op_ids, response FROM receipts WHERE key = ?"
        if not (found := tx.db.execute(query, (self.key,)).fetchone()):
            return None
        if not found[0]:
            raise refused(
                "a write with this Idempotency-Key was stored, and some of it has since been "
                "erased or revoked, so it is not stored again"
            )
        if found[0] != self.request:
            raise ReplicaError(
                "idempotency_mismatch", "this Idempotency-Key was used for a different request"
            )
        return msgspec.json.decode(found[2], type=response), split_ids(found[1])

    def keep(self, tx: Transaction, response: object, op_ids: list[bytes]) -> None:
        packed, encoded = b"".join(op_ids), msgspec.json.encode(response)
        size = len(packed) + len(encoded) + _ROW_OVERHEAD_BYTES
        # Two requests with one key in one group break the key's uniqueness here. The store then
        # runs them in turn, and the second finds the first one's receipt.
        tx.db.execute(
            "INSERT INTO receipts VALUES "
            "(coalesce((SELECT max(upto) FROM receipts), 0) + ?, ?, ?, ?, ?, ?)",
            (size, self.key, tx.now_us, self.request, packed, encoded),
        )


def forget_purged(db: sqlite3.Connection) -> Iterator[None]:
    """An answer holds refs, each of which can confirm a guess at an erased value.

    The key stays, or a repeat of the request would store that value again.
    """
    blank = "UPDATE receipts SET request = x'', op_ids = x'', response = x'' WHERE upto = ?"
    query = "SELECT upto, op_ids FROM receipts WHERE upto BETWEEN ? AND ?"
    for bounds in sweep(db, "receipts", "upto"):
        found = {upto: split_ids(packed) for upto, packed in db.execute(query, bounds)}
        present = ops.present(db, (op_id for ids in found.values() for op_id in ids))
        db.executemany(blank, ((upto,) for upto, ids in found.items() if not present >= {*ids}))
        yield


async def expire(node: Node) -> None:
    await node.store.write(_expire, not EXPIRE_RECEIPTS.objection(node.peers()))


def _expire(tx: Transaction, by_age: bool) -> None:
    tx.db.execute(
        "DELETE FROM receipts WHERE at < ? OR "
        "(at < ? AND upto < (SELECT max(upto) FROM receipts) - ?)",
        (
            tx.now_us - _NEVER_KEPT_US if by_age else MIN_US,
            tx.now_us - _ALWAYS_KEPT_US,
            MAX_RECEIPT_BYTES,
        ),
    )
