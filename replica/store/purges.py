"""Applies a purge, and remembers whose ops it removed.

A later revocation must keep those ops too. A replica that still holds them may get the revocation
before the purge, and would otherwise throw out a retraction and show its claim again.
"""

import sqlite3
import struct
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from replica.store import ops, opset, quarantine
from replica.store.bodies import ClaimRetracted, read_body
from replica.store.database import get_meta, scalar, select_in, set_meta
from replica.store.transaction import Snapshot, Transaction

_ENTRY = struct.Struct("<Hqh")
"""An op's position in the purge's sorted ids, when it came, and its target's position or -1."""
_UNKNOWN = b""
"""Stands as the author of the ops that were not here."""


def apply(tx: Transaction, purge: bytes, ids: list[bytes]) -> None:
    places = {op_id: place for place, op_id in enumerate(ids)}
    entries, unseen = defaultdict[bytes, list[bytes]](list), dict(places)
    for chunk in ops.scan_ids(tx.db, ids):
        data = [stored for stored in chunk if stored.signed.header.namespace is not None]
        for stored in data:
            op, header = stored.signed.op, stored.signed.header
            body = read_body(header, op.content) if header.kind == "ClaimRetracted" else None
            target = body.target_claim_id if isinstance(body, ClaimRetracted) else None
            entry = unseen.pop(op.op_id, 0), stored.received_us, places.get(target or b"", -1)
            entries[header.author].append(_ENTRY.pack(*entry))
        opset.remove(tx, data, purged=True)
    entries[_UNKNOWN] = [_ENTRY.pack(place, 0, -1) for place in unseen.values()]
    rows = [(author, purge, b"".join(packed)) for author, packed in entries.items()]
    tx.db.executemany("INSERT OR IGNORE INTO purged VALUES (?, ?, ?)", rows)
    quarantine.delete_purged(tx, ids)
    # What was deleted from quarantine earlier may be among these, and may linger in free pages.
    if len(unseen) < len(places) or get_meta(tx.db, "unscrubbed"):
        set_meta(tx.db, "scrub_due", 1)
        tx.changes.purged = True


def by_author(snapshot: Snapshot, key: bytes) -> Iterator[tuple[bytes, int]]:
    """The id of each op, and when it came."""
    query = "SELECT purge, entries FROM purged WHERE author = ?"
    for purge, entries in snapshot.db.execute(query, (key,)):
        if ids := snapshot.trust.purges.get(purge):
            for place, received_us, _ in _ENTRY.iter_unpack(entries):
                yield ids[place], received_us


def taking_from(snapshot: Snapshot, keys: Sequence[bytes]) -> set[bytes]:
    """The purges that took an op of one of these keys."""
    query = "SELECT purge FROM purged WHERE author IN (?)"
    return {purge for (purge,) in select_in(snapshot.db, query, keys)}


def by_unknown_authors(snapshot: Snapshot, purge: bytes) -> list[bytes]:
    """The ids that were not here. For a purge from before an upgrade, that may be any of them."""
    ids = snapshot.trust.purges[purge]
    query = "SELECT entries FROM purged WHERE author = ? AND purge = ?"
    if (entries := scalar(snapshot.db, query, (_UNKNOWN, purge))) is None:
        return list(ids)
    return [ids[place] for place, _, _ in _ENTRY.iter_unpack(entries)]


def retractions(snapshot: Snapshot, purge: bytes) -> Iterator[tuple[bytes, int, bytes]]:
    """Those that went with their claims: the author, when each came, and the claim."""
    ids = snapshot.trust.purges[purge]
    query = "SELECT author, entries FROM purged WHERE purge = ?"
    for author, entries in snapshot.db.execute(query, (purge,)):
        found = _ENTRY.iter_unpack(entries)
        yield from ((author, at, ids[target]) for _, at, target in found if target >= 0)


def are_scrubbed_from(path: Path, purges: Collection[bytes]) -> bool:
    """Whether a database that was closed for good had finished them. It is left as it is."""
    if Path(f"{path}-wal").exists():
        return False
    try:
        uri = f"{path.absolute().as_uri()}?immutable=1"
        with closing(sqlite3.connect(f"{uri}&mode=ro", uri=True)) as db:
            return ops.present(db, purges) == {*purges} and not get_meta(db, "scrub_due")
    except sqlite3.Error:
        return False
