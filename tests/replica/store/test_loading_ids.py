import random
import sqlite3
from contextlib import closing

import pytest

from replica.store import ops
from sync.digest import IdTrie


class EndsAtAZeroByte:
    """`group_concat` as some versions of SQLite have it."""

    joined = b""

    def step(self, value, separator):
        self.joined += value

    def finalize(self):
        return self.joined.partition(b"\0")[0]


@pytest.mark.parametrize("concatenation", [None, EndsAtAZeroByte])
def test_every_id_is_loaded_whatever_its_bytes(monkeypatch, concatenation):
    monkeypatch.setattr(ops, "_LOAD_CHUNK", 7)
    rng = random.Random(0)
    ids = {bytes(rng.choices(b"\0\x01\x80\xff", k=32)) for _ in range(100)}
    with closing(sqlite3.connect(":memory:")) as db:
        if concatenation:
            db.create_aggregate("group_concat", 2, concatenation)
        db.execute("CREATE TABLE ops (id BLOB UNIQUE)")
        db.executemany("INSERT INTO ops VALUES (?)", zip(ids))
        loaded = ops.load_ids(db)
    assert list(loaded.ids()) == sorted(ids)
    assert loaded.root == IdTrie(ids).root
