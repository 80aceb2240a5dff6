"""What a release stored opens whole, and its daemons converge with today's."""

import shutil
from datetime import UTC, datetime

import pytest

from replica.lab.inspection import view_hash
from tests.support.tools import KEY, claims


def contents(client):
    held = [(item.op_id, item.reason) for item in client.quarantine().items]
    members = [(m.name, m.key, m.status) for m in client.status().members]
    found = client.history(*KEY), client.decisions(), client.contracts(), members, held
    return client.status().digest, view_hash(client), client.search("friday").total, found


@pytest.fixture
def lived_in(lab, released):
    """A client of alpha, after two released daemons have done a bit of everything."""
    lab.start_broker("embedded")
    for name in ("alpha", "bravo"):
        released.add(name)
    alpha, bravo = lab["alpha"], lab["bravo"]
    alpha.set_contract("date", normalize="text")
    alpha.claim(*KEY, "monday", wait_for=1)
    bravo.correct(*KEY, "friday", "moved", wait_for=1)
    alpha.compact(grace_s=0)
    alpha.decide(KEY[0], "launch", select=alpha.claim(*KEY, "sunday").claim_id)
    for client in (alpha, bravo):
        client.rotate_key()
    since = datetime.now(UTC)
    bravo.batch(claims(3), wait_for=1)
    alpha.revoke("bravo", since=since)
    lab.stop(lab.names.pop())
    return alpha


def test_a_home_and_its_backup_open_whole(lab, lived_in, folder):
    before, token = contents(lived_in), lived_in.invite().token
    lived_in.backup(folder / "copy.db")
    lab.stop("alpha")
    lab.start("alpha")
    assert contents(lived_in) == before
    assert lived_in.verify().ok
    lab.add(["charlie"], token)
    assert lived_in.release(author="bravo").released == 3
    lab.stop("alpha", "charlie")
    shutil.copy(folder / "copy.db", lab.home("alpha").database)
    lab.start("alpha")
    assert contents(lived_in) == before


def test_a_bundle_gives_the_same_memory(lab, lived_in, folder):
    lived_in.export_bundle(folder / "all.bundle")
    before = lived_in.status().digest, view_hash(lived_in)
    lab.stop("alpha")
    lab.home("alpha").database.unlink()
    lab.start("alpha")
    lived_in.import_bundle(folder / "all.bundle", strict=True)
    assert (lived_in.status().digest, view_hash(lived_in)) == before


@pytest.mark.parametrize("old", ["alpha", "bravo"], ids=["old admin", "new admin"])
def test_old_and_new_daemons_converge_through_changes_of_trust(lab, released, old):
    lab.start_broker("embedded")
    for name in ("alpha", "bravo", "charlie"):
        released.add(name) if name == old else lab.add([name])
    alpha, bravo, charlie = clients = [lab[name] for name in lab.names]
    lab.sync()
    for client, value in zip(clients, "abc", strict=True):
        client.claim(*KEY, value, wait_for=2)
    bravo.correct(*KEY, "b", "checked", wait_for=2)
    for client in clients:
        client.rotate_key()
    assert alpha.compact(grace_s=0).ops == 2
    since = datetime.now(UTC)
    honest, _ = (charlie.claim(*KEY, value, wait_for=2) for value in ("honest", "lie"))
    alpha.revoke("charlie", since=since)
    alpha.release([honest.claim_id])
    lab.sync(["alpha", "bravo"])
    assert view_hash(alpha) == view_hash(bravo)
    assert bravo.get(*KEY).conflict.distinct_values == ("b", "honest")
