import random
from hashlib import sha256
from itertools import groupby

from hypothesis import given, settings
from hypothesis import strategies as st

from sync import digest
from sync.digest import IdTrie


def by_the_book(ids):
    """The digest as docs/wire-format.md defines it."""
    ids = sorted(ids)
    if len(ids) <= 32:
        return sha256(b"\0" + b"".join(ids)).digest()
    fork = next(at for at in range(64) if ids[0].hex()[at] != ids[-1].hex()[at])
    parts = groupby(ids, lambda op_id: op_id.hex()[fork])
    return sha256(b"\1" + b"".join(by_the_book(part) for _, part in parts)).digest()


def some_ids(rng, count):
    spread = rng.choice((1, 1000, 10**9))
    return [(10**15 + rng.randrange(spread)).to_bytes(8) + rng.randbytes(24) for _ in range(count)]


@settings(max_examples=40)
@given(st.integers())
def test_the_digest_depends_on_the_set_alone(seed):
    rng, trie, held = random.Random(seed), IdTrie(), set()
    for _ in range(6):
        new = some_ids(rng, rng.choice((1, 33, 700)))
        gone = rng.sample(sorted(held), rng.randint(0, len(held)))
        trie.add(new)
        trie.remove(gone)
        held = held.union(new).difference(gone)
        assert trie.root == by_the_book(held)
        assert list(trie.ids()) == sorted(held)
        assert not any(op_id in trie for op_id in gone)


@settings(max_examples=20)
@given(st.integers(), st.integers(1, 2000))
def test_a_partition_covers_every_id_once(seed, count):
    ids = sorted(some_ids(random.Random(seed), count))
    trie = IdTrie(ids)
    parts = trie.partition("", 64)
    assert len(parts) <= 64
    assert [op_id for part in parts for op_id in trie.ids(part.prefix)] == ids
    assert all(part.digest == by_the_book(trie.ids(part.prefix)) for part in parts)
    assert list(trie.ids("", ids[count // 2])) == ids[count // 2 + 1 :]


def test_hashing_in_steps_leaves_little_for_the_root_and_bears_changes(monkeypatch):
    rng, hashes = random.Random(0), []
    monkeypatch.setattr(digest, "sha256", lambda data: hashes.append(1) or sha256(data))
    ids = [rng.randbytes(32) for _ in range(30_000)]
    trie, per_step = IdTrie(ids), []
    for _ in trie.hash_in_steps():
        per_step.append(len(hashes))
        hashes.clear()
        trie.remove([ids.pop()])
        ids.insert(0, rng.randbytes(32))
        trie.add(ids[:1])
    root = trie.root
    assert max(*per_step, len(hashes)) < sum(per_step) / 3
    assert root == IdTrie(ids).root
