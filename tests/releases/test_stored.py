"""What a release stored opens whole, and its daemons converge with today's."""

import shutil
from datetime import UTC, datetime

import pytest

from replica.lab.cluster import wait_until
from replica.lab.inspection import view_hash
from tests.releases.conftest import Released
from tests.support.tools import KEY, claims, refusal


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
    lab.home("alpha").trust_file.unlink()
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


@pytest.mark.parametrize(
    "old", ["bravo", "charlie"], ids=["one releaser is old", "a bystander is old"]
)
@pytest.mark.long
def test_releases_made_apart_count_on_old_and_new_hosts(lab, released, old):
    lab.start_broker("embedded")
    for name in ("alpha", "bravo", "charlie", "delta"):
        released.add(name) if name == old else lab.add([name])
    released.run("bravo", "admin", "add", "--root-key", lab.home("alpha").root_key)
    lab.sync()
    alpha, bravo, charlie, delta = (lab[name] for name in lab.names)
    since = datetime.now(UTC)
    ids = [delta.claim(*KEY, value, wait_for=3).claim_id for value in "abc"]
    alpha.revoke("delta", since=since)
    lab.sync(lab.names[:3])
    alpha.set_online(False)
    alpha.release(ids[:1])
    bravo.release(ids[1:2])
    alpha.set_online(True)
    for client in (alpha, bravo, charlie):
        wait_until(lambda c=client: [x.value for x in c.get(*KEY).claims] == ["a", "b"], "both")
    lab.sync(lab.names[:3])


def test_an_invitation_in_a_released_backup_may_have_been_used_and_is_refused(
    lab, first_release, folder
):
    lab.start_broker("embedded")
    first_release.add("alpha")
    token = lab["alpha"].invite().token
    lab["alpha"].backup(folder / "copy.db")
    lab.stop("alpha")
    shutil.copy(folder / "copy.db", lab.home("alpha").database)
    lab.start("alpha")
    with refusal("refused", "before a restore"):
        lab.add(["bravo"], token)


@pytest.mark.long
def test_keys_that_a_released_restore_revived_are_retired_again(lab, first_release, folder):
    lab.start_broker("embedded")
    first_release.add("alpha")
    alpha = lab["alpha"]
    alpha.backup(folder / "copy.db")
    for value in "ab":
        alpha.claim(*KEY, value)
        alpha.rotate_key()
    lab.stop("alpha")
    shutil.copy(folder / "copy.db", lab.home("alpha").database)
    lab.start("alpha")
    alpha.rotate_key(alone=True)
    lab.wait_for_broker("alpha")  # a new key connects anew
    status = alpha.status()
    assert (status.warnings, status.members[0].status) == ((), "active")


def test_a_released_daemon_carries_links_contexts_and_conclusions_until_its_upgrade(
    lab, first_release
):
    lab.start_broker("embedded")
    lab.add(["alpha"])
    first_release.add("bravo")
    alpha, bravo, namespace = lab["alpha"], lab["bravo"], KEY[0]
    ports = [
        c.claim(namespace, s, "port", n)
        for n, (c, s) in enumerate([(alpha, "API"), (bravo, "api")])
    ]
    alpha.claim(namespace, "firewall", "allows", 0, derived_from=[ports[0].claim_id])
    for other in ("api", "gateway"):
        alpha.link(namespace, "same_subject", "API", other, reason="one service")
    notes = [alpha.claim(namespace, "team", "note", text).claim_id for text in ("up", "down")]
    alpha.link(namespace, "contradicts", *notes, reason="not both")
    for env in ("prod", "test", "banned"):
        last = alpha.claim(*KEY, env, context={"env": env})
    alpha.retract(namespace=namespace, target_claim_ref=last.claim_ref, reason="no")
    lab.sync()
    assert [conflict.key.subject for conflict in bravo.conflicts().items] == [KEY[1]]
    assert bravo.quarantine().total == 0
    lab.stop("bravo")
    lab.start("bravo")
    for read in (
        view_hash,
        lambda c: c.conflicts(),
        lambda c: c.stale(),
        lambda c: c.search("api"),
    ):
        assert read(bravo) == read(alpha)
    assert (bravo.conflicts().total, bravo.stale().total, bravo.verify().ok) == (2, 1, True)


def test_an_older_host_keeps_a_conflict_that_a_link_ends_and_the_admin_reviews_for_it(
    lab, released
):
    lab.start_broker("embedded")
    lab.add(["alpha"])
    released.add("bravo")
    alpha, bravo, namespace = lab["alpha"], lab["bravo"], KEY[0]
    ids = [bravo.claim(*KEY, value).claim_id for value in ("30s", "30 seconds")]
    for subject in ("tests", "test suite"):
        bravo.claim(namespace, subject, "runner", f"{subject} runs with tox")
    lab.sync()
    alpha.judge(namespace, [{"a": ids[0], "b": ids[1], "verdict": "same_value"}])
    lab.sync()
    assert (alpha.conflicts().total, bravo.conflicts().total, alpha.review().total) == (0, 1, 1)
    lab.stop("bravo")
    lab.start("bravo")
    lab.sync()
    assert (view_hash(bravo), bravo.verify().ok) == (view_hash(alpha), True)
    assert (bravo.conflicts().total, bravo.search("replica same value").total) == (0, 0)
    assert (bravo.review().total, alpha.review().total) == (1, 0)


@pytest.mark.parametrize("old", ["alpha", "bravo"], ids=["old admin", "new admin"])
def test_an_older_host_relays_a_branch_shows_only_its_merge_and_reads_it_once_upgraded(lab, old):
    lab.start_broker("embedded")
    for name in ("alpha", "bravo"):
        Released(lab, "52a50c0").add(name) if name == old else lab.add([name])
    lab.sync()
    older, newer = lab[old], lab["bravo" if old == "alpha" else "alpha"]
    older.claim(*KEY, "monday", wait_for=1)
    if old == "alpha":
        with refusal("refused", "admin alpha"):
            newer.branch("plan").claim(*KEY, "friday")
    for branch, value in (("plan", "friday"), ("other", "never")):
        newer.branch(branch, force=old == "alpha").correct(*KEY, value, "a guess")
    lab.sync()
    assert (older.status().digest, older.get(*KEY).values) == (newer.status().digest, ("monday",))
    newer.merge_branch(KEY[0], "plan", wait_for=1)
    assert (older.get(*KEY).values, view_hash(older)) == (("friday",), view_hash(newer))
    lab.stop(old)
    lab.start(old)
    assert (older.branches().items, older.verify().ok) == (newer.branches().items, True)
