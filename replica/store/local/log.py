"""The log of what was done on this host alone: tokens, invitations, pins, and notices to itself.

No op records those, so nothing would show that an old copy of the home had undone them. But the
database and the peers remember this log's latest mark, and a log that lacks it is such a copy.
"""

import sqlite3
from typing import Literal, NamedTuple

from replica.store.database import get_meta, scalar, set_meta
from replica.store.transaction import Transaction

Kind = Literal["began", "token", "invitation", "pin", "notice", "dismissal", "sharing"]


class Act(NamedTuple):
    mark: int
    """Its time in microseconds, or just after the one before."""
    kind: Kind
    subject: str
    summary: str
    detail: str


def record(
    tx: Transaction, kind: Kind, subject: str, summary: str, detail: str = "", *, after: int = 0
) -> None:
    tx.changes.mark = mark = max(tx.now_us, latest(tx.trust_file) + 1, after + 1)
    row = Act(mark, kind, subject, summary, detail)
    tx.trust_file.execute("INSERT INTO local_acts VALUES (?, ?, ?, ?, ?)", row)


def latest(db: sqlite3.Connection) -> int:
    return int(scalar(db, "SELECT max(mark) FROM local_acts") or 0)


def acts(db: sqlite3.Connection, *kinds: Kind) -> list[Act]:
    query = f"SELECT * FROM local_acts WHERE kind IN ({', '.join('?' * len(kinds))}) ORDER BY mark"
    return [Act(*row) for row in db.execute(query, kinds)]


def lacks(db: sqlite3.Connection, mark: int) -> bool:
    """One from before the log began, or from before a notice, tells nothing new."""
    known = "mark = ?1 OR (mark > ?1 AND kind IN ('began', 'notice'))"
    return not scalar(db, f"SELECT 1 FROM local_acts WHERE {known}", (mark,))


def _first(db: sqlite3.Connection) -> int | None:
    first: int | None = scalar(db, "SELECT min(mark) FROM local_acts")
    return first


def tell_database(tx: Transaction) -> None:
    marks = {"first_mark": _first(tx.trust_file), "last_mark": latest(tx.trust_file)}
    for name, mark in marks.items():
        if get_meta(tx.db, name) != mark:
            set_meta(tx.db, name, mark)


def is_older_than_database(tx: Transaction) -> bool:
    """A database from another home says nothing of this log."""
    is_ours = get_meta(tx.db, "first_mark") == (_first(tx.trust_file) or -1)
    return is_ours and lacks(tx.trust_file, get_meta(tx.db, "last_mark"))


def database_knows_of_acts(tx: Transaction) -> bool:
    return bool(get_meta(tx.db, "first_mark") != get_meta(tx.db, "last_mark"))
