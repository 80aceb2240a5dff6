"""Loads the records that bear on one key, or one claim, for memory's pure functions."""

import sqlite3
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

from crypto.envelope import Reason, read_header
from crypto.ids import ID_CHARS, from_text, prefix_range, to_text
from replica.errors import ReplicaError, invalid
from replica.memory.contracts import Registry
from replica.memory.materialize import MemoryState, materialize
from replica.memory.records import Claim, Evidence, Key, Record, Retraction
from replica.store.bodies import Entry, read_body, to_record
from replica.store.database import scalar, select_in
from replica.times import to_us

R = TypeVar("R", bound=Record)

RETRACTED, ACTIVE, ACTIVE_IN_INTERVAL = 0, 1, 2

SELECT_RECORDS = (
    "SELECT ops.seq, ops.id, ops.content, (SELECT label FROM authors WHERE id = ops.author) FROM "
)
Row = tuple[int, bytes, bytes, str]


def handle(id_or_ref: bytes) -> int:
    return int.from_bytes(id_or_ref[:8], signed=True)


def to_entry(seq: int, op_id: bytes, content: bytes) -> Entry:
    header = read_header(content)
    body = read_body(header, content) if header else Reason.MALFORMED
    if header is None or header.namespace is None or isinstance(body, Reason):
        raise ReplicaError(
            "damaged", f"the stored op {to_text(op_id)} is damaged; run `replica verify --repair`"
        )
    return Entry(seq, op_id, header.time_us, header.namespace, body)


def id_range(text: str, field: str) -> tuple[bytes, bytes]:
    try:
        return prefix_range(text.strip().lower())
    except ValueError as error:
        raise invalid(f"`{field}` is not an id: {error}") from None


@dataclass(frozen=True)
class Rows:
    db: sqlite3.Connection
    registry: Registry

    def records(self, rows: Iterable[Row], kind: type[R]) -> dict[int, R]:
        """The records of that kind among rows of `SELECT_RECORDS`, by seq."""
        found = ((row[0], to_record(to_entry(*row[:3]), row[3], self.registry)) for row in rows)
        return {seq: record for seq, record in found if isinstance(record, kind)}

    def by_seq(self, seqs: Iterable[int], kind: type[R]) -> dict[int, R]:
        return self.records(select_in(self.db, SELECT_RECORDS + "ops WHERE seq IN (?)", seqs), kind)

    def by_id(self, ids: Iterable[bytes], kind: type[R]) -> list[R]:
        query = SELECT_RECORDS + "ops WHERE id IN (?) AND NOT held AND NOT control"
        return list(self.records(select_in(self.db, query, ids), kind).values())

    def key_id(self, key: Key) -> int | None:
        query = "SELECT id FROM keys WHERE namespace = ? AND subject = ? AND predicate = ?"
        found: int | None = scalar(self.db, query, (key.namespace, key.subject, key.predicate))
        return found

    def claims(self, key_id: int | None, *, retracted_too: bool = False) -> list[Claim]:
        query = SELECT_RECORDS + "claims JOIN ops USING (seq) WHERE key = ? AND state >= ?"
        rows = self.db.execute(query, (key_id, RETRACTED if retracted_too else ACTIVE))
        return list(self.records(rows, Claim).values())

    def retractions(self, claims: Iterable[Claim]) -> dict[int, Retraction]:
        """At least those that name one of the claims, as their target or its replacement."""
        names: set[int] = set()
        for claim in claims:
            refs = self.registry[claim.key.predicate].refs(claim.key, claim.value)
            names.update(map(handle, (from_text(claim.claim_id), *refs.values())))
        seqs = select_in(self.db, "SELECT seq FROM mentions WHERE handle IN (?)", names)
        return self.by_seq({seq for (seq,) in seqs}, Retraction)

    def evidence(self, claims: Iterable[Claim]) -> list[Evidence]:
        return self.by_id({from_text(i) for claim in claims for i in claim.evidence_ids}, Evidence)

    def around(self, claims: Sequence[Claim]) -> list[Record]:
        return [*claims, *self.retractions(claims).values(), *self.evidence(claims)]

    def state(
        self, key_id: int | None, valid_at: datetime, as_of: datetime | None = None
    ) -> MemoryState:
        claims = self.claims(key_id, retracted_too=as_of is not None)
        if as_of is None:
            # A lone active claim has no rival to be ranked against.
            records = self.around(claims) if len(claims) > 1 else [*claims]
        else:
            # Ids start with the op's time, and their text sorts as their bytes do.
            end = to_text(max(0, to_us(as_of) + 1).to_bytes(8) + bytes(24))
            records = [record for record in self.around(claims) if id_of(record) < end]
        return materialize(records, self.registry, valid_at)

    def find(self, text: str, field: str, kind: type[R]) -> R | None:
        """The record that an id or a unique prefix names. None is for a whole id not seen here."""
        query = SELECT_RECORDS + "ops WHERE id BETWEEN ? AND ? AND NOT held AND NOT control"
        rows = self.db.execute(query + " LIMIT 1000", id_range(text, field)).fetchall()
        found = list(self.records(rows, kind).values())
        what = kind.__name__.lower()
        if len(found) > 1 or len(rows) == 1000:
            raise invalid(f"`{field}`: more than one id starts with {text}; give more of it")
        if not found and rows:
            raise invalid(f"`{field}`: {text} is the id of another kind of op than {what}")
        if not found and len(text.strip()) < ID_CHARS:
            raise ReplicaError("not_found", f"`{field}`: no {what} here has an id starting {text}")
        return found[0] if found else None

    def find_id(self, text: str, field: str, kind: type[R]) -> bytes:
        record = self.find(text, field, kind)
        return from_text(id_of(record)) if record else id_range(text, field)[0]


def id_of(record: Record) -> str:
    if isinstance(record, Claim):
        return record.claim_id
    if isinstance(record, Retraction):
        return record.op_id
    return record.evidence_id if isinstance(record, Evidence) else record.decision_id
