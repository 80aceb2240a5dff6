"""Real daemons on each real broker. `pytest --broker URL` runs these on yours."""

import os

import pytest

from replica.lab.inspection import view_hash
from tests.support.tools import KEY, claims

pytestmark = pytest.mark.usefixtures("any_broker")


def test_offline_writes_become_the_same_conflict_everywhere_and_a_correction_ends_it(lab):
    lab.add(["alpha", "bravo", "charlie"])
    key = "app", "cache", "state"
    watch = lab["charlie"].watch()
    for name, value in (("alpha", "on"), ("bravo", "off")):
        lab[name].set_online(False)
        lab[name].claim(*key, value)
    for name in lab.names:
        lab[name].set_online(True)
    lab.sync()
    for name in lab.names:
        candidates = lab[name].get(*key).conflict.candidates
        assert [(c.author, c.value) for c in candidates] == [("alpha", "on"), ("bravo", "off")]
    assert len({view_hash(lab[name]) for name in lab.names}) == 1
    lab["bravo"].correct(*key, "on", "checked", wait_for=2, timeout=60)
    assert lab["alpha"].get(*key).status == "agreed"
    kinds = [next(watch).type for _ in range(6)]
    assert (kinds[2], kinds[5]) == ("conflict_opened", "conflict_closed")
    watch.close()


@pytest.mark.long
def test_a_newcomer_catches_up_on_many_ops_and_a_large_one_and_rotates(lab):
    lab.add(["alpha"])
    lab["alpha"].batch(claims(5000))
    lab["alpha"].claim(*KEY, large := os.urandom(100_000).hex())
    lab.add(["bravo"])
    lab.sync()
    assert lab["bravo"].get(*KEY).values == (large,)
    assert view_hash(lab["bravo"]) == view_hash(lab["alpha"])
    lab["bravo"].rotate_key()
    lab["bravo"].correct(*KEY, "small", "shorter", wait_for=1, timeout=60)
    assert lab["alpha"].get(*KEY).values == ("small",)
    assert lab["alpha"].quarantine().total == 0
