"""Moves ops that ceased to count into quarantine, in steps, so that other writes go on.

The latest arrivals go first, so what a key has left is what this replica held of it at some time.
The table `evicting` has each unfinished key's place, and so a crash loses nothing.
"""

import logging
import sqlite3

from crypto.ids import to_text
from replica.store import ops, opset, quarantine
from replica.store.database import scalar
from replica.store.transaction import Transaction

log = logging.getLogger(__name__)

STEP_OPS = 200
"""How many ops one transaction judges again."""


def begin(tx: Transaction, key: bytes) -> None:
    """The key's standing changed. One that is under way starts over."""
    tx.db.execute(
        "INSERT INTO evicting VALUES (?, ?, 0) "
        "ON CONFLICT (key) DO UPDATE SET below = excluded.below",
        (key, ops.newest(tx.db) + 1),
    )


def is_under_way(db: sqlite3.Connection) -> bool:
    return scalar(db, "SELECT 1 FROM evicting") is not None


def step(tx: Transaction) -> None:
    """Use what is left of this transaction's share."""
    while (share := STEP_OPS - tx.judged_again) > 0 and (key := _next_key(tx.db)):
        tx.judged_again += _advance(tx, key, share)


def finish(tx: Transaction) -> None:
    while key := _next_key(tx.db):
        _advance(tx, key, ops.CHUNK)


def evict_at_once(tx: Transaction, key: bytes) -> None:
    """For an admin's key, whose ops decide which others count."""
    begin(tx, key)
    while _advance(tx, key, ops.CHUNK):
        pass


def _next_key(db: sqlite3.Connection) -> bytes | None:
    key: bytes | None = scalar(db, "SELECT key FROM evicting ORDER BY below DESC LIMIT 1")
    return key


def _advance(tx: Transaction, key: bytes, most: int) -> int:
    """Returns how many ops it read. None are left once that is 0."""
    db, trust = tx.db, tx.trust
    query = "SELECT below, evicted FROM evicting WHERE key = ?"
    below, evicted = db.execute(query, (key,)).fetchone()
    seqs, found = ops.newest_by(db, key, below, most)
    verdicts = ((s, trust.judge(s.signed.op.op_id, s.signed.header)) for s in found)
    if leaving := [(stored, reason) for stored, reason in verdicts if reason]:
        opset.remove(tx, [stored for stored, _ in leaving])
        quarantine.put(tx, [s.suspect(reason) for s, reason in leaving], "evicted", "op-set")
    if seqs:
        update = "UPDATE evicting SET below = ?, evicted = ? WHERE key = ?"
        db.execute(update, (seqs[0], evicted + len(leaving), key))
        return len(seqs)
    db.execute("DELETE FROM evicting WHERE key = ?", (key,))
    if evicted:
        name, rank = trust.label(key) or "a host without a grant", trust.rank_of(key) or "its"
        log.warning(
            "%d ops by %s (%s key %.12s) no longer count", evicted, name, rank, to_text(key)
        )
    return 0
