"""Loads the records that bear on one key, or one claim, for memory's pure functions."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import islice
from typing import TypeVar
from zlib import crc32

import msgspec
from msgspec import Struct

from crypto.envelope import read_header
from crypto.ids import ID_CHARS, from_text
from crypto.patterns import fits
from replica.errors import ReplicaError, invalid
from replica.memory.records import Claim, Evidence, Key, Record, Retraction, id_of
from replica.memory.unicode import fold
from replica.store import ops
from replica.store.bodies import Entry, to_entry, to_record
from replica.store.database import chunks, scalar, select_in
from replica.store.ops import id_range
from replica.store.transaction import Snapshot
from replica.times import MIN_US, to_us

R = TypeVar("R", bound=Struct)

EXPIRED, RETRACTED, ACTIVE, QUALIFIED = -1, 0, 1, 2
"""States of a claim. A live one is qualified if it has a validity interval or a context."""
LEADS, FOLLOWS = 1, 2
"""How a key is disputed: its conflict is listed under it, or under a spelling linked to it."""

FEW_CLAIMS = 32

ANY_KEY = "live IN (1, 0)"
"""Lets a query use the index that has live and dead keys apart."""
SELECT_RECORDS = "SELECT op.seq, op.id, content, author FROM"
JOIN_OPS = f"JOIN {ops.VIEW} USING (seq)"
Row = tuple[int, bytes, bytes, str]


def handle(id_or_ref: bytes) -> int:
    return int.from_bytes(id_or_ref[:8], signed=True)


def spelling(namespace: str, subject: str, predicate: str) -> int:
    """Near keys share it, and those of one subject share all but its last 16 bits."""
    about = crc32(f"{namespace}\0{fold(subject)}".encode(errors="replace")) - (1 << 31)
    return about << 16 | _predicate_hash(predicate)


@lru_cache(maxsize=1024)
def _predicate_hash(predicate: str) -> int:
    return crc32(fold(predicate).encode()) & 0xFFFF


class Rows:
    """It finds nothing of any branch, but for those that `shows` lets it find by id or seq."""

    def __init__(self, snapshot: Snapshot, shows: Callable[[str], bool] = lambda _: False) -> None:
        self.db, self.registry, self._shows = snapshot.db, snapshot.control.registry, shows

    @classmethod
    def of_every_branch(cls, snapshot: Snapshot) -> "Rows":
        return cls(snapshot, lambda _: True)

    # What a branch overrides

    def is_withdrawn(self, claim: Claim) -> bool:
        """By the branch that is being read."""
        return False

    def added(self, key: Key | None = None) -> list[Claim]:
        """The live claims of that branch itself."""
        return []

    def added_keys(self) -> Mapping[Key, int]:
        return {}

    # Records

    def records(self, rows: Iterable[Row], kind: type[R]) -> dict[int, R]:
        """The records of that kind among rows of `SELECT_RECORDS`, by seq."""
        entries = ((to_entry(*row[:3]), row[3]) for row in rows)
        found = (
            (entry.seq, to_record(entry, author, self.registry))
            for entry, author in entries
            if entry.branch is None or self._shows(entry.branch)
        )
        return {seq: record for seq, record in found if isinstance(record, kind)}

    def by_seq(self, seqs: Iterable[int], kind: type[R]) -> dict[int, R]:
        query = f"{SELECT_RECORDS} {ops.VIEW} WHERE seq IN (?)"
        return self.records(select_in(self.db, query, seqs), kind)

    def by_id(self, ids: Iterable[bytes], kind: type[R]) -> list[R]:
        query = f"{SELECT_RECORDS} {ops.VIEW} WHERE id IN (?) AND shown"
        return list(self.records(select_in(self.db, query, ids), kind).values())

    def key_id(self, key: Key) -> int | None:
        named = "namespace = ? AND subject = ? AND predicate = ?"
        query = f"SELECT id FROM keys WHERE {ANY_KEY} AND {named}"
        found: int | None = scalar(self.db, query, (key.namespace, key.subject, key.predicate))
        return found

    def keys_about(
        self, namespace: str, name: str, most: int, *, past: bool, but: Sequence[str] = ()
    ) -> list[Key]:
        """The keys of every subject that is spelled like a name. With `past`, dead ones too."""
        low, folded = spelling(namespace, name, "") & ~0xFFFF, fold(name)
        found = self.db.execute(
            "SELECT subject, predicate FROM keys INDEXED BY keys_by_spelling "
            "WHERE spelling BETWEEN ? AND ? AND namespace = ? AND live >= ?",
            (low, low | 0xFFFF, namespace, not past),
        )
        keys = (
            Key(namespace, *row) for row in found if row[0] not in but and fold(row[0]) == folded
        )
        return sorted(islice(keys, most))

    def keys_among(
        self, namespace: str, subjects: Sequence[str], predicates: Sequence[str]
    ) -> dict[Key, int]:
        """The ids of those of the keys that there are."""
        marks = (", ".join("?" * len(names)) for names in (subjects, predicates))
        named = "subject IN ({}) AND predicate IN ({})".format(*marks)
        query = (
            f"SELECT subject, predicate, id FROM keys WHERE {ANY_KEY} AND namespace = ? AND {named}"
        )
        found = self.db.execute(query, (namespace, *subjects, *predicates))
        return {Key(namespace, subject, predicate): key_id for subject, predicate, key_id in found}

    def keys_named(self, namespace: str, column: str, names: Collection[str]) -> dict[Key, int]:
        """`column` is `subject` or `predicate`."""
        named = f"{ANY_KEY} AND namespace = ? AND {column} IN (SELECT value FROM json_each(?))"
        query, given = (
            f"SELECT subject, predicate, id FROM keys WHERE {named}",
            msgspec.json.encode([*names]).decode(),
        )
        found = self.db.execute(query, (namespace, given)) if names else ()
        return {Key(namespace, subject, predicate): key_id for subject, predicate, key_id in found}

    def keys_like(self, key: Key, *, past: bool) -> dict[Key, int]:
        """At least the key itself and its near keys, as far as there are any."""
        found = self.db.execute(
            "SELECT subject, predicate, id FROM keys INDEXED BY keys_by_spelling "
            "WHERE spelling = ? AND namespace = ? AND live >= ?",
            (spelling(key.namespace, key.subject, key.predicate), key.namespace, not past),
        )
        return {Key(key.namespace, subject, predicate): n for subject, predicate, n in found}

    def has_namespace(self, namespace: str) -> bool:
        query = f"SELECT 1 FROM keys WHERE {ANY_KEY} AND namespace = ?"
        return bool(scalar(self.db, query, (namespace,)))

    def is_disputed(self, key: Key) -> bool:
        return bool(scalar(self.db, "SELECT disputed FROM keys WHERE id = ?", (self.key_id(key),)))

    def claims(self, key_id: int | None) -> list[Claim]:
        """Those that are neither retracted nor expired."""
        query = f"{SELECT_RECORDS} claims {JOIN_OPS} WHERE key = ? AND state >= {ACTIVE}"
        return list(self.records(self.db.execute(query, (key_id,)), Claim).values())

    def has_qualified_claims(self, key_id: int | None) -> bool:
        query = f"SELECT 1 FROM claims WHERE key = ? AND state = {QUALIFIED}"
        return bool(scalar(self.db, query, (key_id,)))

    def newest_of_each_value(self, key_id: int | None, most: int) -> list[Claim]:
        """Of a key's plain live claims, in id order."""
        query = (
            f"SELECT seq, max(op.id) FROM claims {JOIN_OPS} WHERE key = ? AND state = {ACTIVE} "
            "GROUP BY value ORDER BY 2 DESC LIMIT ?"
        )
        found = self.by_seq([row[0] for row in self.db.execute(query, (key_id, most))], Claim)
        return sorted(found.values(), key=id_of)

    def past_claims(
        self, key_id: int | None, valid_at: datetime | None, as_of: datetime | None
    ) -> list[Claim]:
        """The others that had not expired by `valid_at`, and had not been retracted by `as_of`."""
        until_us = to_us(valid_at) if valid_at else MIN_US
        unexpired = "seq = claim AND (valid_until IS NULL OR valid_until > ?)"
        if as_of is None:
            expired = f"SELECT seq FROM claims WHERE key = ? AND state = {EXPIRED}"
            found = self.db.execute(
                f"SELECT seq FROM past WHERE claim IN ({expired}) AND {unexpired}",
                (key_id, until_us),
            )
        else:
            then = "key = ?1 AND time <= ?2 AND (retracted_at IS NULL OR retracted_at > ?2)"
            found = self.db.execute(
                f"SELECT seq FROM past WHERE {then} AND {unexpired}",
                (key_id, to_us(as_of), until_us),
            )
        return list(self.by_seq([seq for (seq,) in found], Claim).values())

    def every_claim(self, key_id: int) -> Iterator[list[Claim]]:
        """A few at a time, since a long past of large values would not fit in memory."""
        seqs = self.db.execute("SELECT seq FROM claims WHERE key = ?", (key_id,)).fetchall()
        for some in chunks((seq for (seq,) in seqs), FEW_CLAIMS):
            yield list(self.by_seq(some, Claim).values())

    def claims_with(self, refs_or_evidence: Iterable[bytes]) -> list[Entry]:
        """At least the claims that have one of these refs, or cite one of these ids."""
        tables = f"claim_handles JOIN claims USING (seq) {JOIN_OPS}"
        query = f"SELECT seq, id, content FROM {tables} WHERE handle IN (?)"
        handles = sorted(set(map(handle, refs_or_evidence)))
        return [to_entry(*row) for row in select_in(self.db, query, handles)]

    def claims_of(self, refs: Iterable[bytes], *, past: bool) -> list[Claim]:
        """At least the live claims that have one of these refs. With `past`, the others too."""
        tables = f"claim_handles JOIN claims USING (seq) {JOIN_OPS}"
        least = EXPIRED if past else ACTIVE
        query = f"{SELECT_RECORDS} {tables} WHERE handle IN (?) AND state >= {least}"
        return list(self.records(select_in(self.db, query, set(map(handle, refs))), Claim).values())

    def holding(self, ref: bytes) -> list[bytes]:
        """The ids of the links and conclusions that hold a ref. It reads them all."""
        query = f"SELECT op.id FROM claims {JOIN_OPS} WHERE instr(content, ?) OR instr(content, ?)"
        return [op_id for (op_id,) in self.db.execute(query, (ref, ref.hex().encode()))]

    def derivations(self) -> dict[str, tuple[str, ...]]:
        """The inputs of each conclusion that is live, or under one that is."""
        seqs = self.db.execute("SELECT seq FROM conclusions").fetchall()
        found = (self.by_seq(some, Claim) for some in chunks((seq for (seq,) in seqs), FEW_CLAIMS))
        inputs = {}
        for claims in found:
            ids = {from_text(i) for claim in claims.values() for i in claim.derived_from}
            spaces = {below.claim_id: below.key.namespace for below in self.by_id(ids, Claim)}
            for claim in claims.values():  # one of another namespace is no input
                own = claim.key.namespace
                inputs[claim.claim_id] = tuple(
                    i for i in claim.derived_from if spaces.get(i, own) == own
                )
        return inputs

    def resting_on(self, ids: Iterable[bytes]) -> set[bytes]:
        """The live conclusions that name one of these claims, in its own namespace."""
        wanted = set(ids)
        tables = f"depends JOIN claims USING (seq) {JOIN_OPS}"
        query = f"SELECT seq, id, content FROM {tables} WHERE handle IN (?) AND state >= {ACTIVE}"
        entries = (to_entry(*row) for row in select_in(self.db, query, map(handle, wanted)))
        found = set()
        for entry in entries:
            named = self.by_id(wanted.intersection(getattr(entry.body, "derived_from", ())), Claim)
            if any(claim.key.namespace == entry.namespace for claim in named):
                found.add(entry.op_id)
        return found

    def unretracted_claims(self) -> Iterator[Claim]:
        for (key_id,) in self.db.execute("SELECT id FROM keys ORDER BY id"):
            found = *self.claims(key_id), *self.past_claims(key_id, None, None)
            yield from sorted(found, key=id_of)

    def count_bans_and_decisions(self) -> tuple[int, int]:
        seqs = [seq for (seq,) in self.db.execute("SELECT DISTINCT seq FROM mentions")]
        said = (r for some in chunks(seqs, 1000) for r in self.by_seq(some, Retraction).values())
        bans = sum(retraction.target_claim_ref is not None for retraction in said)
        return bans, scalar(self.db, "SELECT count(*) FROM decisions")

    def keys_with_a_past(self) -> list[tuple[int, str, bool]]:
        """Each one's id and namespace, and whether any of its claims is retracted."""
        return self.db.execute(
            "SELECT key, namespace, max(retracted_at NOT NULL) FROM past "
            "JOIN keys ON keys.id = key GROUP BY key"
        ).fetchall()

    def retractions(self, claims: Iterable[Claim]) -> dict[int, Retraction]:
        """At least those that name one of the claims, as their target or its replacement."""
        names: set[bytes] = set()
        for claim in claims:
            names.update(
                (from_text(claim.claim_id), *self.registry[claim.key.predicate].banning_refs(claim))
            )
        return self.mentioning(names)

    def mentioning(self, ids_or_refs: Iterable[bytes]) -> dict[int, Retraction]:
        names = set(map(handle, ids_or_refs))
        seqs = select_in(self.db, "SELECT seq FROM mentions WHERE handle IN (?)", names)
        return self.by_seq({seq for (seq,) in seqs}, Retraction)

    def evidence(self, claims: Iterable[Claim]) -> list[Evidence]:
        return self.by_id({from_text(i) for claim in claims for i in claim.evidence_ids}, Evidence)

    def around(self, claims: Sequence[Claim]) -> list[Record]:
        return [*claims, *self.retractions(claims).values(), *self.evidence(claims)]

    def find(self, text: str, field: str, kind: type[R]) -> R | None:
        """The record that an id or a unique prefix names. None is for a whole id not seen here."""
        query = f"{SELECT_RECORDS} {ops.VIEW} WHERE id BETWEEN ? AND ? AND shown"
        rows = self.db.execute(query + " LIMIT 1000", id_range(text, field)).fetchall()
        found = list(self.records(rows, kind).values())
        what = kind.__name__.lower()
        if len(found) > 1 or len(rows) == 1000:
            raise invalid(f"`{field}`: more than one id starts with {text}; give more of it")
        if not found and rows and to_entry(*rows[0][:3]).branch and not self.records(rows, Struct):
            raise ReplicaError("not_found", f"`{field}`: {text} is in a branch; give its `branch`")
        if not found and rows:
            raise invalid(f"`{field}`: {text} is the id of another kind of op than {what}")
        if not found and len(text.strip()) < ID_CHARS:
            raise ReplicaError("not_found", f"`{field}`: no {what} here has an id starting {text}")
        return found[0] if found else None

    def whole_id(
        self, text: str, field: str, kind: type[Claim | Evidence], within: Sequence[str]
    ) -> str:
        """As if only the namespaces that fit a pattern existed."""
        query = f"{SELECT_RECORDS} {ops.VIEW} WHERE id BETWEEN ? AND ? AND shown"
        rows = self.db.execute(query, id_range(text, field))
        inside = (row for row in rows if (name := _namespace_of(row)) and fits(within, name))
        records = (r for row in inside for r in self.records([row], kind).values())
        if len(found := [*islice(records, 2)]) > 1:
            raise invalid(f"`{field}`: more than one id starts with {text}; give more of it")
        if not found:
            what = kind.__name__.lower()
            raise ReplicaError("not_found", f"`{field}`: no {what} with that id is known here")
        return id_of(found[0])

    def find_id(self, text: str, field: str, kind: type[Claim | Evidence]) -> bytes:
        record = self.find(text, field, kind)
        return from_text(id_of(record)) if record else id_range(text, field)[0]


def _namespace_of(row: Row) -> str:
    header = read_header(row[2])
    return (header and header.namespace) or ""
