"""The index of branches' ops, and all the records of one name, held in memory.

A branch is small beside its namespace, and so is read whole. One name may span namespaces.
"""

import os
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from hashlib import sha256
from typing import cast

from msgspec import Struct

from crypto.ids import from_text
from replica.facts import events
from replica.facts.rows import JOIN_OPS, Rows, handle
from replica.memory import branches, links
from replica.memory.records import Claim, Decision, Key, Record, Retraction, id_of
from replica.memory.unicode import fold
from replica.store.bodies import ASKS_FOR_ERASURE, ClaimAdded, ClaimRetracted, Entry
from replica.store.database import in_namespaces, scalar
from replica.store.transaction import Control, Snapshot

_REMEMBERED = 64


def add(db: sqlite3.Connection, entries: Sequence[Entry], *, announce: bool) -> None:
    if not entries:
        return
    db.executemany(
        "INSERT INTO branch_ops VALUES (?, ?, ?)", ((e.seq, e.branch, e.namespace) for e in entries)
    )
    db.executemany("INSERT INTO mentions VALUES (?, ?)", _asking_for_erasure(entries))
    _renew(db, entries)
    if announce:
        events.append_of_branches(db, entries, {ClaimAdded: "claim", ClaimRetracted: "retraction"})


def remove(db: sqlite3.Connection, entries: Sequence[Entry]) -> None:
    if not entries:
        return
    db.executemany("DELETE FROM branch_ops WHERE seq = ?", ((entry.seq,) for entry in entries))
    db.executemany(
        "DELETE FROM mentions WHERE handle = ? AND seq = ?", _asking_for_erasure(entries)
    )
    _renew(db, entries)
    events.append_of_branches(
        db, entries, {ClaimAdded: "claim_withdrawn", ClaimRetracted: "retraction_withdrawn"}
    )


def _asking_for_erasure(entries: Sequence[Entry]) -> list[tuple[int, int]]:
    said = [(e.seq, e.body) for e in entries if isinstance(e.body, ClaimRetracted)]
    return [(handle(ASKS_FOR_ERASURE), seq) for seq, body in said if body.erase] + [
        (handle(replacing(body.target_claim_id)), seq)
        for seq, body in said
        if body.target_claim_id and body.supersedes_claim_id
    ]


def replacing(op_id: bytes) -> bytes:
    """Finds what took a claim's place in a branch. Under its own id, that would hide it outside."""
    return sha256(op_id).digest()


def _renew(db: sqlite3.Connection, entries: Sequence[Entry]) -> None:
    """An edition is random, so one that was rolled back never stands for other ops."""
    for name in sorted({entry.branch or "" for entry in entries}):
        db.execute("DELETE FROM branches WHERE name = ?", (name,))
        if scalar(db, "SELECT 1 FROM branch_ops WHERE branch = ?", (name,)):
            db.execute("INSERT INTO branches VALUES (?, ?)", (name, os.urandom(16)))


def names(
    db: sqlite3.Connection, only: str | None = None, within: Sequence[str] | None = None
) -> list[tuple[str, str]]:
    """Each namespace and name that has any op, though it may hold nothing now."""
    named, values = in_namespaces("namespace", only, within)
    query = f"SELECT DISTINCT namespace, branch FROM branch_ops WHERE {named} ORDER BY 1, 2"
    return db.execute(query, values).fetchall()


class Layer:
    """Its records never change, so readers share it."""

    def __init__(
        self,
        name: str,
        records: Mapping[int, Record],
        control: Control,
        edition: bytes | None = None,
    ) -> None:
        """`records` are by seq."""
        self.name, self.records, self.control, self.edition = name, records, control, edition
        self.seqs = {id_of(record): seq for seq, record in records.items()}
        counting = sorted(branches.in_force(records.values()), key=id_of)
        self.claims = {r.claim_id: r for r in counting if isinstance(r, Claim)}
        self.retractions = [r for r in counting if isinstance(r, Retraction)]
        self.decisions = [r for r in counting if isinstance(r, Decision)]
        self.withdrawn = {(r.namespace, r.target_claim_id) for r in self.retractions}
        self.by_key = defaultdict[Key, list[Claim]](list)
        for claim in self.claims.values():
            self.by_key[claim.key].append(claim)
        self.keys = sorted(self.by_key)
        self.key_ids = {key: ~position for position, key in enumerate(self.keys)}
        self.taken: tuple[list[tuple[Claim, links.Link]], set[Key]] | None = None
        """The links and keys of the namespace's withdrawn claims, once a reader has found them."""

    @cached_property
    def about(self) -> Mapping[tuple[str, str], list[Key]]:
        """Its keys, by namespace and folded subject."""
        found = defaultdict[tuple[str, str], list[Key]](list)
        for key in self.keys:
            found[key.namespace, fold(key.subject)].append(key)
        return found

    @cached_property
    def links(self) -> list[tuple[Claim, links.Link]]:
        return [*links.among(self.claims.values())]

    @cached_property
    def mentioning(self) -> Mapping[bytes, list[Retraction]]:
        found = defaultdict[bytes, list[Retraction]](list)
        for r in self.retractions:
            for claim_id in filter(None, (r.target_claim_id, r.supersedes_claim_id)):
                found[from_text(claim_id)].append(r)
        return found

    @cached_property
    def having(self) -> Mapping[bytes, list[Claim]]:
        """By each of their refs, and by the ids of their evidence."""
        found = defaultdict[bytes, list[Claim]](list)
        for claim in self.claims.values():
            refs = self.control.registry[claim.key.predicate].banning_refs(claim)
            for name in {*refs, *map(from_text, claim.evidence_ids)}:
                found[name].append(claim)
        return found


_known: dict[str, Layer] = {}
_lock = threading.Lock()


def load(snapshot: Snapshot, name: str) -> Layer:
    db, control, was = snapshot.db, snapshot.control, _known.get(name)
    edition = scalar(db, "SELECT edition FROM branches WHERE name = ?", (name,))
    if edition is None:
        return Layer(name, {}, control)
    if was and not (
        was.control.trust is control.trust and was.control.registry is control.registry
    ):
        was = None  # authors' labels and refs may differ
    if was and was.edition == edition:
        return was
    here = db.execute(f"SELECT seq, id FROM branch_ops {JOIN_OPS} WHERE branch = ?", (name,))
    old = was.records if was else {}
    wanted = {seq: seq in old and from_text(id_of(old[seq])) == op_id for seq, op_id in here}
    new = Rows.of_every_branch(snapshot).by_seq((seq for seq in wanted if not wanted[seq]), Struct)
    records = {seq: old[seq] if wanted[seq] else cast(Record, new[seq]) for seq in wanted}
    layer = Layer(name, records, control, edition)
    with _lock:
        _known.pop(name, None)
        _known[name] = layer
        if len(_known) > _REMEMBERED:
            del _known[next(iter(_known))]
    return layer
