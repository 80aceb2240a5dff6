"""Ranks the active claims that hold a word of the query."""

from collections.abc import Sequence
from datetime import datetime
from itertools import islice
from typing import Any

from replica.api.paging import from_cursor, take_page
from replica.api.reads import Hit, Page, SearchQuery
from replica.facts.rows import ACTIVE, ACTIVE_IN_INTERVAL, CLAIMS_VIEW, Rows
from replica.memory.records import Claim, is_valid_at
from replica.search import words
from replica.store import ops
from replica.store.database import scalar, where
from replica.store.transaction import Snapshot


def search(snapshot: Snapshot, query: SearchQuery) -> Page[Hit]:
    rows, now = Rows(snapshot), snapshot.now
    condition, values = where(namespace=query.namespace)
    matches = (
        f"FROM search CROSS JOIN {CLAIMS_VIEW} ON seq = search.rowid "
        f"WHERE search MATCH ? AND {condition}"
    )
    values = [words.query(query.q), *values]
    timed = rows.db.execute(f"SELECT seq {matches} AND state = {ACTIVE_IN_INTERVAL}", values)
    timed_claims = rows.by_seq([seq for (seq,) in timed], Claim)
    lapsed = {seq for seq, claim in timed_claims.items() if not is_valid_at(claim, now)}
    total = scalar(rows.db, f"SELECT count(*) {matches} AND state >= {ACTIVE}", values)
    start = from_cursor(query.cursor, 0)
    ranked = rows.db.execute(
        f"SELECT seq, key, disputed, -bm25(search) AS score {matches} "
        f"ORDER BY score DESC, (SELECT id FROM {ops.VIEW} WHERE op.seq = claim.seq) DESC LIMIT ?",
        (*values, start + query.limit + 1 + len(lapsed)),
    )
    current = islice((row for row in ranked if row[0] not in lapsed), start, None)
    hits = ((position, _hit(rows, row, now)) for position, row in enumerate(current, start + 1))
    page, cursor = take_page(hits, query.limit)
    return Page(page, total - len(lapsed), cursor)


def _hit(rows: Rows, row: Sequence[Any], now: datetime) -> Hit:
    seq, key_id, disputed, score = row
    conflict = next(iter(rows.state(key_id, now).conflicts), None) if disputed else None
    return Hit(rows.by_seq([seq], Claim)[seq], score, conflict is not None, conflict)
