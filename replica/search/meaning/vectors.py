"""The table of vectors, and finding the nearest.

A small scope is compared exactly. For a large one, the signs of all vectors are held in memory, at
a bit for each dimension, and the best by those are then compared exactly. Unlike a graph index,
that can be narrowed to namespaces and erased from, and it needs no SQLite extension, which many
builds of Python can't load.
"""

import sqlite3
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replica.search.file import EMBEDDED, SPACE_SHIFT
from replica.search.meaning.messages import Ready
from replica.search.postings import Scope
from replica.store.database import get_meta, select_in

EXACT_UP_TO = 3000
_SHORTLIST = 400
_BLOCK = 16384


def _matrix(vectors: Sequence[bytes]) -> NDArray[np.int8]:
    return np.frombuffer(b"".join(vectors), np.int8).reshape(len(vectors), -1)


def _signs(vectors: Sequence[bytes]) -> NDArray[np.uint64]:
    """A column for each vector, so that each row can be compared in one pass."""
    bits = np.packbits(_matrix(vectors) > 0, axis=1)
    return np.pad(bits, ((0, 0), (0, -bits.shape[1] % 8))).view(np.uint64).T.copy()


def likeness(model: Ready, vector: bytes, others: Sequence[bytes]) -> list[float]:
    """Cosines, stretched so that unrelated texts get about 0 from any model."""
    if not others:
        return []
    rows = _matrix([vector, *others]).astype(np.float32)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    cosines = np.einsum("ij,j->i", rows[1:], rows[0]) / (lengths[1:] * lengths[0])
    stretched: list[float] = ((cosines - model.unrelated) / (1 - model.unrelated)).tolist()
    return stretched


class Signs:
    """It may list documents that have gone, which the exact comparison then drops."""

    def __init__(self) -> None:
        self._blocks: list[tuple[NDArray[np.int64], NDArray[np.uint64]]] = []
        self._upto = 0
        self._lock = threading.Lock()

    def _update(self, db: sqlite3.Connection) -> list[tuple[Any, Any]]:
        with self._lock:
            if sum(len(ids) for ids, _ in self._blocks) > 1.25 * Scope.of(db, None).size:
                self._blocks, self._upto = [], 0
            found = db.execute(
                "SELECT n, id, vector FROM documents CROSS JOIN vectors "
                f"ON id = space << {SPACE_SHIFT} | n WHERE n > ? AND n <= ? ORDER BY n",
                (self._upto, get_meta(db, EMBEDDED) or 0),
            )
            while rows := found.fetchmany(_BLOCK):
                ids, signs = np.array([row[1] for row in rows]), _signs([row[2] for row in rows])
                if self._blocks and len(self._blocks[-1][0]) < _BLOCK:
                    old_ids, old_signs = self._blocks.pop()
                    ids, signs = np.concatenate([old_ids, ids]), np.hstack([old_signs, signs])
                self._blocks.append((ids, signs))
                self._upto = rows[-1][0]
            return list(self._blocks)

    def shortlist(self, scope: Scope, vector: bytes) -> list[int]:
        asked, all_ids, all_distances = _signs([vector]), [], []
        for ids, signs in self._update(scope.db):
            distances = np.bitwise_count(signs ^ asked).sum(axis=0, dtype=np.uint16)
            inside = (
                slice(None)
                if scope.spaces is None
                else np.isin(ids >> SPACE_SHIFT, [*scope.spaces])
            )
            all_ids.append(ids[inside])
            all_distances.append(distances[inside])
        if not all_ids:
            return []
        ids, distances = np.concatenate(all_ids), np.concatenate(all_distances)
        if len(ids) > _SHORTLIST:
            ids = ids[np.argpartition(distances, _SHORTLIST)[:_SHORTLIST]]
        nearest: list[int] = ids.tolist()
        return nearest


@dataclass(frozen=True)
class TextSense:
    """A `replica.search.ranking.Sense`."""

    model: Ready
    signs: Signs
    vector: bytes

    def nearest(self, scope: Scope, most: int) -> dict[int, float]:
        if scope.size > EXACT_UP_TO:
            alike = self.of(scope.db, self.signs.shortlist(scope, self.vector))
        else:
            query = f"SELECT id, vector FROM vectors WHERE rowid BETWEEN ? AND ? {scope.only}"
            alike = self._compare([r for ids in scope.ranges for r in scope.db.execute(query, ids)])
        return {
            found: alike[found] for found in sorted(alike, key=alike.__getitem__)[: -most - 1 : -1]
        }

    def of(self, db: sqlite3.Connection, documents: Iterable[int]) -> dict[int, float]:
        return self._compare(
            select_in(db, "SELECT id, vector FROM vectors WHERE id IN (?)", documents)
        )

    def _compare(self, rows: Sequence[tuple[int, bytes]]) -> dict[int, float]:
        alike = likeness(self.model, self.vector, [vector for _, vector in rows])
        return {found: value for (found, _), value in zip(rows, alike, strict=True)}
