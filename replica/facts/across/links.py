"""The table of links, and each namespace's spellings as its active links leave them."""

import os
import sqlite3
import threading
from collections.abc import Iterable, Sequence

import msgspec

from crypto.ids import to_text
from replica.memory import links
from replica.memory.contracts import Registry
from replica.memory.links import Kind, Link, Spellings
from replica.store.bodies import ClaimAdded, Entry
from replica.store.database import in_namespaces, scalar, select_in, where

OF_SPELLINGS = "kind IN ('same_subject', 'same_predicate', 'many_values')"

_REMEMBERED = 256
_known: dict[bytes, Spellings] = {}
"""By edition. Those are random, so one that was rolled back never stands for other links."""
_lock = threading.Lock()


def add(db: sqlite3.Connection, entry: Entry, body: ClaimAdded, key_id: int) -> None:
    if link := links.parse(to_text(entry.op_id), body.predicate, body.value):
        row = entry.seq, key_id, entry.namespace, *link
        db.execute("INSERT INTO links VALUES (?, ?, ?, ?, ?, ?, ?, 0)", row)


def spellings(db: sqlite3.Connection, namespace: str, registry: Registry) -> Spellings:
    edition = scalar(db, "SELECT edition FROM respelled WHERE namespace = ?", (namespace,))
    if edition is None:
        return Spellings((), registry)
    if (known := _known.get(edition)) is None or known.registry is not registry:
        known = Spellings(_active(db, namespace), registry)
        with _lock:
            _known[edition] = known
            if len(_known) > _REMEMBERED:
                del _known[next(iter(_known))]
    return known


def _active(db: sqlite3.Connection, namespace: str) -> list[Link]:
    query = (
        f"SELECT claim_id, kind, a, b FROM links WHERE namespace = ? AND {OF_SPELLINGS} AND active"
    )
    return [Link(*row) for row in db.execute(query, (namespace,))]


def renew(db: sqlite3.Connection, namespace: str) -> None:
    db.execute("DELETE FROM respelled WHERE namespace = ?", (namespace,))
    query = f"SELECT 1 FROM links WHERE namespace = ? AND {OF_SPELLINGS} AND active"
    if scalar(db, query, (namespace,)):
        db.execute("INSERT INTO respelled VALUES (?, ?)", (namespace, os.urandom(16)))


def has_spellings(db: sqlite3.Connection) -> bool:
    return bool(scalar(db, "SELECT 1 FROM respelled"))


def of_spellings(db: sqlite3.Connection, namespace: str) -> list[int]:
    """The seqs of all such links, active or not."""
    query = f"SELECT seq FROM links WHERE namespace = ? AND {OF_SPELLINGS}"
    return [seq for (seq,) in db.execute(query, (namespace,))]


def has_any(db: sqlite3.Connection, namespace: str | None, kind: Kind | None = None) -> bool:
    if namespace and not kind:  # every read asks this
        return bool(scalar(db, "SELECT 1 FROM links WHERE namespace = ?", (namespace,)))
    condition, values = where(namespace=namespace, kind=kind)
    return bool(scalar(db, f"SELECT 1 FROM links WHERE {condition}", values))


def naming(db: sqlite3.Connection, namespace: str, kind: Kind, ends: Iterable[str]) -> set[int]:
    """The seqs of the links, active or not, that have one of these ends."""
    given = "(SELECT value FROM json_each(?3))"
    some = f"SELECT seq FROM links WHERE namespace = ?1 AND kind = ?2 AND {{}} IN {given}"
    query = f"{some.format('a')} UNION ALL {some.format('b')}"
    return {
        seq
        for (seq,) in db.execute(query, (namespace, kind, msgspec.json.encode([*ends]).decode()))
    }


def joining(
    db: sqlite3.Connection, namespace: str, refs: Iterable[str], *, past: bool = False
) -> tuple[set[int], set[str]]:
    """The seqs of the `same_value` links that lead on from some refs, and all the refs reached."""
    query = f"SELECT seq, a, b FROM links WHERE seq IN (?) AND active >= {int(not past)}"
    seqs, reached, new = set[int](), set[str](), set(refs)
    while new:
        reached |= new
        found = select_in(db, query, naming(db, namespace, "same_value", new) - seqs)
        seqs.update(seq for seq, _, _ in found)
        new = {end for _, *ends in found for end in ends} - reached
    return seqs, reached


def between(
    db: sqlite3.Connection, namespace: str, kind: Kind, a: str, b: str
) -> list[tuple[int, str]]:
    """The seq and claim id of each active link of just those ends, the oldest first."""
    ends = links.in_order(kind, a, b) if b else (a, b)
    query = (
        "SELECT seq, claim_id FROM links WHERE namespace = ? AND kind = ? AND a = ? AND b = ? "
        "AND active ORDER BY claim_id"
    )
    return db.execute(query, (namespace, kind, *ends)).fetchall()


def of_kind(
    db: sqlite3.Connection, kind: Kind, only: str | None, within: Sequence[str] | None
) -> list[int]:
    """The seqs of the active ones."""
    named, values = in_namespaces("namespace", only, within)
    query = f"SELECT seq FROM links WHERE {named} AND kind = ? AND active"
    return [seq for (seq,) in db.execute(query, (*values, kind))]
