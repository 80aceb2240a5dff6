"""Puts ops that count into the op-set, and takes them out. The second stage of admission."""

import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from crypto.envelope import FORMAT, Op, Reason, Signed, check, read_header
from crypto.ids import to_text
from crypto.nesting import check_nesting
from crypto.statements import STATEMENT_KINDS, TRUST_KINDS, Statement, read_statement
from crypto.trust import Trust
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory.contracts import Contract, Registry
from replica.store import quarantine
from replica.store.bodies import Body, Entry, read_body
from replica.store.database import scalar, select_in
from replica.store.index import Index
from replica.store.quarantine import Suspect
from replica.store.rows import Rows, to_entry

CHUNK = 2000


@dataclass(frozen=True)
class Control:
    """What the control ops of the op-set say. Replaced whole, so a rollback can put it back."""

    statements: dict[bytes, Statement]
    contracts: dict[bytes, Contract]
    trust: Trust
    registry: Registry


@dataclass
class Changes:
    """What one transaction did. Each id maps to whether the op is in the op-set now."""

    ops: dict[bytes, bool] = field(default_factory=dict)
    trust_ops: dict[bytes, bool] = field(default_factory=dict)
    local: list[Op] = field(default_factory=list)
    purged: bool = False


class Stored(NamedTuple):
    seq: int
    signed: Signed
    held: bool
    received_us: int


def is_trust_op(signed: Signed) -> bool:
    return signed.header.namespace is None and signed.header.kind in TRUST_KINDS


def read_control(signed: Signed) -> Statement | Contract | Reason:
    if signed.header.format != FORMAT:
        return Reason.UNSUPPORTED
    if signed.header.kind in STATEMENT_KINDS:
        return read_statement(signed) or Reason.MALFORMED
    if signed.header.kind != "ContractSet":
        return Reason.UNSUPPORTED
    try:
        return msgspec.msgpack.decode(check_nesting(signed.body), type=Contract)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return Reason.MALFORMED


def scan(db: sqlite3.Connection, condition: str, *parameters: object) -> Iterator[list[Stored]]:
    """The ops that meet a condition, in chunks. The table may be changed between chunks."""
    after = 0
    while rows := db.execute(
        f"{_SELECT_STORED} WHERE {condition} AND seq > ? ORDER BY seq LIMIT {CHUNK}",
        (*parameters, after),
    ).fetchall():
        after = rows[-1][0]
        yield _stored(rows)


def by_id(db: sqlite3.Connection, ids: Sequence[bytes]) -> list[Stored]:
    return _stored(select_in(db, f"{_SELECT_STORED} WHERE id IN (?)", ids))


_SELECT_STORED = "SELECT seq, id, signature, content, held, received FROM ops"


def _stored(rows: Sequence[tuple[int, bytes, bytes, bytes, int, int]]) -> list[Stored]:
    # An op without a header was damaged on disk. `verify` reports and repairs those.
    return [
        Stored(seq, Signed(Op(op_id, signature, content), header), bool(held), received)
        for seq, op_id, signature, content, held, received in rows
        if (header := read_header(content))
    ]


class OpSet:
    def __init__(self, db: sqlite3.Connection, cluster: bytes) -> None:
        self.db = db
        self.control = Control({}, {}, Trust(cluster), Registry())
        self.changes = Changes()
        self.now_us = 0

    @property
    def rows(self) -> Rows:
        return Rows(self.db, self.control.registry)

    def index(self, *, announce: bool = True) -> Index:
        return Index(self.rows, self.now_us, announce=announce)

    def load_control(self) -> list[bytes]:
        """Read the stored control ops, trusting none whose signature fails. Returns trust ids."""
        self.control = replace(self.control, statements={}, contracts={})
        trust_ids = []
        query = "SELECT id, signature, content FROM ops WHERE control ORDER BY seq"
        for op_id, signature, content in self.db.execute(query):
            signed = check(Op(op_id, signature, content), self.control.trust.cluster)
            if isinstance(signed, Signed):
                self._learn(signed)
                trust_ids += [op_id] * is_trust_op(signed)
        return trust_ids

    def _learn(self, signed: Signed) -> Reason | None:
        said = read_control(signed)
        if isinstance(said, Reason):
            return said
        if isinstance(said, Contract):
            self.control.contracts[signed.op.op_id] = said
        else:
            self.control.statements[signed.op.op_id] = said
        return None

    def _unshare_control(self) -> None:
        control = self.control
        self.control = replace(
            control, statements={**control.statements}, contracts={**control.contracts}
        )

    def _second_stage(self, signed: Signed) -> Body | Reason | None:
        """A data op's body, why an op is held, or None for a control op that took effect."""
        if signed.header.namespace is None:
            return self._learn(signed)
        body = read_body(signed.header, signed.op.content)
        if not isinstance(body, Reason) and signed.header.time_us > self.now_us + MAX_CLOCK_LEAD_US:
            return Reason.FUTURE_TIMESTAMP
        return body

    def insert(self, ops: Sequence[tuple[Signed, int]], source: str) -> tuple[int, list[Suspect]]:
        """Add ops with the times they were received. Returns how many were new, and those held."""
        fresh = {signed.op.op_id: (signed, received) for signed, received in ops}
        for (op_id,) in select_in(self.db, "SELECT id FROM ops WHERE id IN (?)", list(fresh)):
            fresh.pop(op_id, None)
        if not fresh:
            return 0, []
        if any(signed.header.namespace is None for signed, _ in fresh.values()):
            self._unshare_control()
        authors: dict[bytes, int] = {}
        seq = scalar(self.db, "SELECT max(seq) FROM ops") or 0
        rows, entries, held = [], [], []
        for op_id, (signed, received) in fresh.items():
            seq += 1
            op, header, outcome = signed.op, signed.header, self._second_stage(signed)
            if isinstance(outcome, Reason):
                held.append(Suspect(op, header, outcome, received))
            elif outcome is not None and header.namespace is not None:
                entries.append(Entry(seq, op_id, header.time_us, header.namespace, outcome))
            author = authors.get(header.author) or self._author_id(header.author, authors)
            flags = int(header.namespace is None), int(isinstance(outcome, Reason))
            rows.append((seq, op_id, author, *flags, received, op.signature, op.content))
            self._note(signed, present=True)
        self.db.executemany("INSERT INTO ops VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        quarantine.put(self.db, held, "held", source, self.now_us)
        self.index().add(entries)
        return len(fresh), held

    def _author_id(self, key: bytes, known: dict[bytes, int]) -> int:
        found = scalar(self.db, "SELECT id FROM authors WHERE key = ?", (key,))
        if found is None:
            row = key, self.control.trust.label(key) or to_text(key)
            found = self.db.execute("INSERT INTO authors VALUES (NULL, ?, ?)", row).lastrowid
        known[key] = found
        return known[key]

    def _note(self, signed: Signed, *, present: bool) -> None:
        self.changes.ops[signed.op.op_id] = present
        if is_trust_op(signed):
            self.changes.trust_ops[signed.op.op_id] = present

    def remove(self, ops: Sequence[Stored], *, purged: bool = False) -> None:
        if any(stored.signed.header.namespace is None for stored in ops):
            self._unshare_control()
        self.index().remove(_entries([stored for stored in ops if not stored.held]), purged=purged)
        quarantine.unhold(self.db, (stored.signed.op.op_id for stored in ops if stored.held))
        self.db.executemany("DELETE FROM ops WHERE seq = ?", ((stored.seq,) for stored in ops))
        for stored in ops:
            self.control.statements.pop(stored.signed.op.op_id, None)
            self.control.contracts.pop(stored.signed.op.op_id, None)
            self._note(stored.signed, present=False)

    def recheck(self, ops: Sequence[Stored]) -> None:
        """Run the second stage again, because the clock moved or this is another version."""
        outcomes = [(stored, self._second_stage(stored.signed)) for stored in ops]
        freed = [s for s, outcome in outcomes if s.held and not isinstance(outcome, Reason)]
        caught = [(s, why) for s, why in outcomes if not s.held and isinstance(why, Reason)]
        flipped = freed + [stored for stored, _ in caught]
        self.db.executemany(
            "UPDATE ops SET held = NOT held WHERE seq = ?", ((stored.seq,) for stored in flipped)
        )
        suspects = [Suspect(s.signed.op, s.signed.header, why, s.received_us) for s, why in caught]
        quarantine.put(self.db, suspects, "held", "op-set", self.now_us)
        quarantine.unhold(self.db, (stored.signed.op.op_id for stored in freed))
        self.index().remove(_entries([stored for stored, _ in caught]))
        self.index().add(_entries(freed))

    def clear_indexes(self) -> None:
        for table in ("keys", "claims", "claim_handles", "mentions", "decisions"):
            self.db.execute(f"DELETE FROM {table}")
        self.db.execute("INSERT INTO search (search) VALUES ('delete-all')")
        self.db.execute("UPDATE events SET key = NULL")

    def fill_indexes(self) -> None:
        for chunk in scan(self.db, "NOT held AND NOT control"):
            self.index(announce=False).add(_entries(chunk))


def _entries(ops: Sequence[Stored]) -> list[Entry]:
    data = (stored for stored in ops if stored.signed.header.namespace is not None)
    return [to_entry(s.seq, s.signed.op.op_id, s.signed.op.content) for s in data]
