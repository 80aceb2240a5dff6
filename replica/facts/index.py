"""The key index, as the store and retention see it."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256

import msgspec

from replica.facts import events
from replica.facts.across import citations
from replica.facts.branches import layer
from replica.facts.indexing import Update
from replica.facts.rows import ACTIVE, FEW_CLAIMS, JOIN_OPS, handle, spelling
from replica.memory.contracts import LINK_PREFIX, Rule
from replica.memory.links import KINDS
from replica.store import ops
from replica.store.bodies import ASKS_FOR_ERASURE, ClaimAdded, Entry, EvidenceAdded, to_entry
from replica.store.database import chunks, get_meta, scalar, select_in, set_meta, sweep
from replica.store.transaction import Transaction

log = logging.getLogger(__name__)

LISTINGS = {
    "claim index": "SELECT op.id, namespace, subject, predicate, state, value FROM claims "
    f"LEFT {JOIN_OPS} LEFT JOIN keys ON keys.id = key ORDER BY 1",
    "key index": "SELECT namespace, subject, predicate, live, disputed, review_at, spelling "
    "FROM keys WHERE live OR disputed ORDER BY 1, 2, 3",
    "index of the past": "SELECT namespace, subject, predicate, time, op.id, retracted_at, "
    f"valid_until FROM past LEFT {JOIN_OPS} LEFT JOIN keys ON keys.id = key ORDER BY 5, 1, 2, 3",
    "retraction index": f"SELECT handle, id FROM mentions LEFT {JOIN_OPS} ORDER BY 1, 2",
    "link index": "SELECT claim_id, namespace, kind, a, b, active, "
    "namespace IN (SELECT namespace FROM respelled) FROM links ORDER BY 1",
    "dispute index": "SELECT namespace, a, b, link FROM disputes ORDER BY 1, 2, 3",
    "index of stale conclusions": "SELECT op.id FROM conclusions JOIN claims USING (seq) "
    f"{JOIN_OPS} WHERE stale AND state >= {ACTIVE} ORDER BY 1",
    "citation index": f"SELECT id, namespace, path FROM citations LEFT {JOIN_OPS} ORDER BY 1",
    "branch index": "SELECT id, namespace, branch, branch IN (SELECT name FROM branches) "
    f"FROM branch_ops LEFT {JOIN_OPS} ORDER BY 1",
    "decision index": "SELECT id, namespace, scope, conflict_id FROM decisions "
    f"LEFT {JOIN_OPS} ORDER BY 1",
}
"""Each is equal in any two databases that admitted the same ops."""
_ACROSS = (
    "links",
    "respelled",
    "disputes",
    "conclusions",
    "depends",
    "citations",
    "branch_ops",
    "branches",
)
HANDLES = f"SELECT handle, id FROM claim_handles {JOIN_OPS} ORDER BY 1, 2"
"""One may list more than another: a stale handle finds nothing, and is harmless."""


class KeyIndex:
    def add(self, tx: Transaction, entries: Sequence[Entry], *, announce: bool) -> None:
        Update(tx, announce=announce).add([entry for entry in entries if not entry.branch])
        layer.add(tx.db, [entry for entry in entries if entry.branch], announce=announce)

    def remove(self, tx: Transaction, entries: Sequence[Entry], *, purged: bool) -> None:
        Update(tx).remove([entry for entry in entries if not entry.branch], purged=purged)
        layer.remove(tx.db, [entry for entry in entries if entry.branch])

    def clear(self, tx: Transaction) -> None:
        for table in ("keys", "claims", "claim_handles", "past", "mentions", "decisions", *_ACROSS):
            tx.db.execute(f"DELETE FROM {table}")
        tx.db.execute("UPDATE events SET key = NULL")

    def open(self, tx: Transaction) -> None:
        if get_meta(tx.db, "reindex_due"):
            tx.db.create_function("spelling", 3, spelling)
            tx.db.execute("UPDATE keys SET spelling = spelling(namespace, subject, predicate)")
        if get_meta(tx.db, "past_due"):
            Update(tx).fill_past()
            set_meta(tx.db, "past_due", 0)
        if get_meta(tx.db, "reindex_due"):
            _index_newer_claims_again(tx)
            set_meta(tx.db, "reindex_due", 0)
        if get_meta(tx.db, "links_due"):
            keys = "SELECT id FROM keys WHERE predicate IN (?)"
            unlinked = f"key IN ({keys}) AND seq NOT IN (SELECT seq FROM links)"
            _index_again(tx, select_in(tx.db, f"SELECT seq FROM claims WHERE {unlinked}", KINDS))
            _index_requests_for_erasure(tx)
            _index_evidence(tx)
            set_meta(tx.db, "links_due", 0)

    def apply_purges(self, tx: Transaction, ids: Iterable[bytes]) -> None:
        Update(tx).note_purges(ids)

    def apply_contracts(self, tx: Transaction) -> None:
        """Index again each predicate whose rule differs from the one it was indexed under."""
        registry = tx.control.registry
        now = {predicate: _fingerprint(rule) for predicate, rule in registry.rules.items()}
        was = msgspec.json.decode(get_meta(tx.db, "rules") or "{}", type=dict[str, str])
        if now != was:
            for predicate in sorted(now.keys() | was.keys()):
                if now.get(predicate) != was.get(predicate):
                    Update(tx).refresh(predicate)
            set_meta(tx.db, "rules", msgspec.json.encode(now))
        Update(tx).regroup()
        for predicate, rule in registry.rules.items():
            if rule.problem:
                log.warning("keys of %r are left unresolved: %s", predicate, rule.problem)

    def apply_clock(self, tx: Transaction, *, went_back: bool) -> None:
        Update(tx).review(went_back=went_back)

    def due_us(self, tx: Transaction) -> int | None:
        due: int | None = scalar(tx.db, "SELECT min(review_at) FROM keys WHERE review_at NOT NULL")
        return due


def _index_newer_claims_again(tx: Transaction) -> None:
    """An older version indexed links, contexts and conclusions as plain claims."""
    marks = [b"context", b"derived_from", LINK_PREFIX.encode()]
    may_be_newer = " OR ".join(["instr(content, ?)"] * len(marks))
    query = f"SELECT seq FROM claims {JOIN_OPS} WHERE {may_be_newer}"
    _index_again(tx, tx.db.execute(query, marks).fetchall())


def _index_again(tx: Transaction, seqs: Sequence[tuple[int]]) -> None:
    query = f"SELECT seq, id, content FROM claims {JOIN_OPS} WHERE seq IN (?) ORDER BY seq"
    for some in chunks((seq for (seq,) in seqs), FEW_CLAIMS):
        entries = [to_entry(*row) for row in select_in(tx.db, query, some)]
        newer = [
            entry
            for entry in entries
            if isinstance(body := entry.body, ClaimAdded)
            and (body.context or body.derived_from or body.predicate in KINDS)
        ]
        Update(tx, announce=False).remove(newer, purged=False)
        Update(tx, announce=False).add(newer)


def _fingerprint(rule: Rule) -> str:
    contract = rule.contract
    in_use = [contract.multi, contract.normalize, contract.equal, sorted(rule.ref_normalizers)]
    return sha256(msgspec.json.encode([in_use, rule.problem])).hexdigest()[:16]


def forget_purged(db: sqlite3.Connection, watched: events.Patterns) -> Iterator[None]:
    """Each step needs a transaction of its own."""
    for table, column, used in (
        ("claim_handles", "handle", "seq = claim_handles.seq"),
        ("keys", "id", "key = keys.id"),
    ):
        unused = f"NOT EXISTS (SELECT 1 FROM claims WHERE {used})"
        for bounds in sweep(db, table, column):
            db.execute(f"DELETE FROM {table} WHERE {column} BETWEEN ? AND ? AND {unused}", bounds)
            yield
    yield from events.forget_purged(db, watched)


def _index_requests_for_erasure(tx: Transaction) -> None:
    """An older version took them for plain retractions."""
    query = f"SELECT DISTINCT seq, id, content FROM mentions {JOIN_OPS} WHERE instr(content, ?)"
    for row in tx.db.execute(query, (b"\xa5erase\xc3",)).fetchall():
        if getattr(to_entry(*row).body, "erase", False):
            named = handle(ASKS_FOR_ERASURE), row[0]
            tx.db.execute("INSERT OR IGNORE INTO mentions VALUES (?, ?)", named)


def _index_evidence(tx: Transaction) -> None:
    query = f"SELECT seq, id, content FROM {ops.VIEW} WHERE shown AND instr(content, ?)"
    for row in tx.db.execute(query, (b"EvidenceAdded",)):
        if isinstance(body := (entry := to_entry(*row)).body, EvidenceAdded):
            citations.add(tx.db, entry, body)
