"""Runs each procedure of the runbook as it is printed, on real daemons."""

import re
import shlex
import shutil
import signal
import textwrap
from datetime import UTC, datetime

import pytest

from replica.lab.cluster import wait_until
from replica.lab.inspection import view_hash
from replica.times import to_rfc_3339
from tests.support.tools import KEY, ROOT, run

_, *_PARTS = re.split(r"(?m)^## (.*)\n", (ROOT / "docs/runbook.md").read_text())
SECTIONS = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))
CAPTURED = {
    "PUBLIC_KEY": r"replica root pin (\w+)",
    "TOKEN": r"(sfi\d\w+)",
    "MEMBER_KEY": r"lost member key: replica member revoke (\w+)",
    "ADMIN_KEY": r"lost admin key: replica admin revoke (\w+)",
    "ID": r"(?:delta will be locked out.* --keep|bring them back:) (\w+)",
}


def steps(title):
    blocks = re.findall(r"(?ms)^ *```console\n(.*?)^ *```", SECTIONS[title])
    return re.findall(
        r"(?m)^(\w+)\$ replica (.*)\n((?:(?!\w+\$ ).*\n)*)", textwrap.dedent("".join(blocks))
    )


def now():
    return to_rfc_3339(datetime.now(UTC))


@pytest.fixture
def follow(lab, folder):
    """Starts alpha, bravo and some others, and returns a function that follows one section."""
    lab.start_broker("embedded")
    lab.add(["alpha", "bravo"])
    lab.sync()
    root_key = lab.home("alpha").root_key.rename(folder / "root.key")
    lab["alpha"].claim(*KEY, "true", wait_for=1)

    def follow(title, **words):
        words |= {"ROOT_KEY": root_key, "NEW_KEY": folder / "new.key", "BROKER": lab.broker.url}
        words |= {"BACKUP": folder / "backup.db", "BUNDLE": folder / "all.bundle"}
        for host, line, expected in steps(title):
            if line == "serve &":
                lab.start(host)
                continue
            arguments = [words.get(word, word) for word in shlex.split(line)]
            answers = "".join(re.findall(r"\[y/N\]: (y\n)", expected))
            done = run(*arguments, home=lab.home(host).path, input=answers)
            printed = done.stderr + "\n" + done.stdout
            for wanted in expected.replace("[y/N]: y", "[y/N]:…").splitlines():
                pattern = ".*".join(
                    r"\s+".join(map(re.escape, part.split())) for part in wanted.split("…")
                )
                assert re.search(pattern, printed), f"`{line}` printed:\n{printed}"
            words |= {w: m[1] for w, found in CAPTURED.items() if (m := re.search(found, printed))}

    return follow


def lose(lab, name):
    lab.stop(name)
    config = lab.home(name).config.read_bytes()
    shutil.rmtree(lab.home(name).path)
    lab.home(name).path.mkdir(0o700)
    lab.home(name).config.write_bytes(config)


def test_every_procedure_is_followed_here():
    source = (ROOT / "tests/docs/test_runbook.py").read_text()
    assert [title for title in SECTIONS if steps(title) and f'follow("{title}"' not in source] == []


def test_adding_a_host_and_rotating_keys(lab, follow):
    follow("Add a host", TIME=now())
    follow("Rotate a key")
    lab["delta"].sync(2)
    assert lab["delta"].get(*KEY).values == ("true",)


def test_a_lost_laptops_writes_that_only_an_absent_peer_held_are_released(lab, follow):
    lab.add(["laptop"])
    lab.sync()
    alpha, bravo, since = lab["alpha"], lab["bravo"], now()
    alpha.set_online(False)
    honest, _ = (lab["laptop"].claim(*KEY, value, wait_for=1) for value in ("honest", "lie"))
    lose(lab, "laptop")
    lab.stop("bravo")
    alpha.set_online(True)
    follow("A laptop is lost, or a member's key is stolen", TIME=since)
    lab.start("bravo")
    wait_until(lambda: alpha.quarantine().total == 2, "the admin to fetch them")
    follow("Release excluded writes", ID=honest.claim_id)
    bravo.sync()
    assert bravo.get(*KEY).conflict.distinct_values == ("true", "honest")


def test_one_command_undoes_what_the_thief_of_an_admin_did(lab, follow, folder):
    lab.add(["charlie"])
    thief, bravo = lab["alpha"], lab["bravo"]
    precious = lab["charlie"].claim("project", "owner", "is", "charlie", wait_for=2)
    bravo.export_bundle(folder / "all.bundle")
    before, since = view_hash(bravo), now()
    lab.add(["delta", "intruder"])
    lab["intruder"].correct(*KEY, "lie", "stolen", wait_for=4)
    thief.claim(*KEY, "another lie")
    thief.set_contract(KEY[2], multi=True)
    thief.erase([precious.claim_id], "spite")
    thief.revoke("charlie")
    thief.sync(3)
    follow("An admin's home is stolen", TIME=since)
    honest = ["bravo", "charlie", "delta"]
    wait_until(lambda: all(view_hash(lab[name]) == before for name in honest), "the old view")
    assert [lab[name].status().warnings for name in honest] == [()] * 3
    active = {(m.name, m.role) for m in bravo.status().members if m.status == "active"}
    assert active == {*((name, "writer") for name in honest), ("bravo", "admin")}


def test_a_claim_that_a_thief_corrected_and_a_compaction_took_is_claimed_again(lab, follow, folder):
    lab.add(["laptop"])
    lab.sync()
    alpha, since = lab["alpha"], now()
    original = alpha.get(*KEY).claims[0]
    alpha.export_bundle(folder / "all.bundle")
    lab["laptop"].correct(*KEY, "lie", "stolen", wait_for=2)
    alpha.compact(grace_s=0)
    follow("Get back a claim that was purged", TIME=since)
    (claim,) = alpha.get(*KEY).claims
    assert (claim.value, claim.timestamp) == ("true", original.timestamp)
    assert claim.provenance["reclaimed"]["claim_id"] == original.claim_id


def test_restoring_a_backup(lab, follow, folder):
    lab["alpha"].backup(folder / "backup.db")
    lab["alpha"].correct(*KEY, "later", "moved", wait_for=1)
    lab.stop("alpha", how=signal.SIGKILL)
    follow("Restore a backup")
    assert lab["alpha"].get(*KEY).values == ("later",)
    assert lab["alpha"].verify().ok


def test_restoring_a_member_onto_a_new_disk_loses_nothing_of_its_backup(lab, follow, folder):
    alpha, bravo = lab["alpha"], lab["bravo"]
    bravo.set_online(False)
    unspread = bravo.claim(*KEY, "only in the backup")
    bravo.backup(folder / "backup.db")
    lose(lab, "bravo")
    follow("Restore onto a new disk")
    wait_until(lambda: not alpha.status().healthy, "the warning")
    alpha.release([unspread.claim_id])
    bravo.sync()
    assert bravo.get(*KEY).conflict.distinct_values == ("true", "only in the backup")


def test_restoring_the_only_admin_onto_a_new_disk(lab, follow, folder):
    lab["alpha"].backup(folder / "backup.db")
    lab["alpha"].rotate_key()
    lab["alpha"].correct(*KEY, "later", "moved", wait_for=1)
    lose(lab, "alpha")
    follow("Restore the only admin onto a new disk")
    lab["bravo"].sync()
    assert lab["alpha"].get(*KEY).values == lab["bravo"].get(*KEY).values == ("later",)


def test_a_new_root_is_followed_and_appoints_an_admin(lab, follow, folder):
    follow("Replace the root key")
    wait_until(lambda: lab["bravo"].root().earlier, "bravo to follow")
    lab.add(["charlie"])
    add = "admin", "add", "--root-key"
    assert (
        "not the root"
        in run(*add, folder / "root.key", home=lab.home("charlie").path, code=1).stderr
    )
    run(*add, folder / "new.key", home=lab.home("charlie").path)
    lab["charlie"].sync(2)
    lab["charlie"].backup(backup := folder / "backup.db")
    old = "restore", backup, "--name", "delta", "--root-key", folder / "root.key"
    assert "has been replaced" in run(*old, home=lab.home("delta").path, code=1).stderr
    assert (lab["charlie"].status().admin, lab["charlie"].get(*KEY).values) == (True, ("true",))


def test_what_a_stolen_root_did_is_undone(lab, follow, folder):
    since, stolen = now(), ("--root-key", folder / "root.key")
    run("admin", "add", *stolen, home=lab.home("bravo").path)
    run(
        "root",
        "replace",
        *stolen,
        "--new-key",
        folder / "thief.key",
        "--yes",
        home=lab.home("bravo").path,
    )
    lab.sync()
    follow("The root key is lost or stolen", TIME=since)
    lab.sync()
    assert (lab["bravo"].status().admin, lab["bravo"].root()) == (False, lab["alpha"].root())
    assert lab["bravo"].get(*KEY).values == ("true",)


def test_starting_over_keeps_facts_conflicts_and_contracts(lab, follow, folder):
    alpha = lab["alpha"]
    alpha.set_contract("tag", multi=True)
    alpha.claim(*KEY, "rival", evidence_ids=[alpha.evidence(KEY[0], "page").evidence_id])
    alpha.retract(alpha.claim(*KEY, "wrong").claim_id, reason="wrong")
    alpha.backup(folder / "backup.db")
    follow("Start over as a new cluster")
    assert lab["delta"].get(*KEY).conflict.distinct_values == ("true", "rival")
    assert lab["delta"].contracts() == alpha.contracts()
    assert lab["delta"].status().cluster != alpha.status().cluster


def test_what_the_thief_of_a_token_wrote_is_undone(lab, follow):
    lab["alpha"].create_token("planner")
    since = now()
    lab["alpha"].correct(*KEY, "a lie", "trust me", provenance={"agent": "planner"})
    follow("An agent's token is stolen", TIME=since)
    lab.sync()
    assert lab["bravo"].get(*KEY).values == ("true",)


def test_a_token_that_a_disk_image_brought_back_is_ended_again(lab, follow, folder):
    alpha, home = lab["alpha"], lab.home("alpha").path
    alpha.create_token("planner")
    lab.stop("alpha")
    shutil.copytree(home, image := folder / "image")
    lab.start("alpha")
    lab.sync()
    alpha.revoke_token("planner")
    lab.stop("alpha", how=signal.SIGKILL)
    shutil.rmtree(home)
    image.rename(home)
    lab.start("alpha")
    wait_until(lambda: "put_back" in {p.code for p in alpha.status().problems}, "the warning")
    follow("A disk image is put back")
    assert alpha.tokens().total == 0
