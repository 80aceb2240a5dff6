"""A local cache of what a model chose, so that a view replays. It is no part of memory."""

import sqlite3
from collections.abc import Iterable

from replica.limits import MAX_MODEL_ANSWERS


def find(db: sqlite3.Connection, model: str, conflict_ids: Iterable[str]) -> dict[str, str | None]:
    query = "SELECT conflict_id, claim_id FROM model_answers WHERE model = ? AND conflict_id = ?"
    return dict(row for i in conflict_ids for row in db.execute(query, (model, i)))


def keep(db: sqlite3.Connection, model: str, conflict_id: str, claim_id: str | None) -> str | None:
    """Returns the answer that stands. Of two concurrent ones, that is the first."""
    insert = "INSERT OR IGNORE INTO model_answers VALUES (NULL, ?, ?, ?)"
    db.execute(insert, (model, conflict_id, claim_id))
    trim = "DELETE FROM model_answers WHERE n <= (SELECT max(n) FROM model_answers) - ?"
    db.execute(trim, (MAX_MODEL_ANSWERS,))
    return find(db, model, [conflict_id])[conflict_id]
