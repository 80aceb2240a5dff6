"""An erasure reaches every copy of the text, or names it."""

import asyncio
import shutil

import pytest

from replica import Replica
from replica.daemon import restoring
from replica.daemon.lone_join import move
from replica.home import Home
from tests.simulation.world import simulated
from tests.support.tools import KEY, bytes_in, run, run_json

SECRET = "zqxjkv-4471"


async def codes(memory):
    return [problem.code for problem in (await memory.status()).problems]


async def test_the_folder_that_an_erased_claim_was_brought_from_is_named(tmp_path):
    async with Replica.open(old := tmp_path / "before-join-1", name="lone") as lone:
        await lone.claim(*KEY, SECRET)
    async with Replica.open(tmp_path, name="joined"):
        pass
    (home := Home.at(tmp_path)).move.parent.mkdir()
    move.begin(home, old)
    async with Replica.open(tmp_path) as memory:
        assert await codes(memory) == []
        done = await memory.erase([(await memory.get(*KEY)).claims[0].claim_id], "a secret")
        (problem,) = (await memory.status()).problems
        assert (problem.code, problem.fix) == ("erased_copies", f"rm -r {old}")
        assert str(old) in done.warnings[-1]
        assert (await memory.erasures()).items[0].waiting == ("joined",)
        shutil.rmtree(old)
        assert (await codes(memory), (await memory.erasures()).items[0].waiting) == ([], ())
    assert SECRET.encode() not in bytes_in(tmp_path)


async def test_a_copy_that_is_kept_on_purpose_is_named_again_by_the_next_erasure(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        (tmp_path / "before-restore-1").mkdir()
        for value in range(2):
            await memory.erase([(await memory.claim(*KEY, value)).claim_id], "a secret")
            assert await codes(memory) == ["erased_copies"]
            await memory.dismiss("erased_copies")
            assert await codes(memory) == []


async def test_copies_that_a_crash_left_go_at_the_next_start(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        with memory._node.scratch() as folder:
            pass
    for left in (folder / "copy.db", tmp_path / "restoring-1/copy.db"):
        left.parent.mkdir()
        left.write_text(SECRET)
    async with Replica.open(tmp_path):
        assert SECRET.encode() not in bytes_in(tmp_path)


@pytest.mark.parametrize("value", [SECRET, f"the key is {SECRET}.", {"key": [SECRET]}])
async def test_the_preview_names_the_ops_that_repeat_the_text_and_can_take_them(tmp_path, value):
    async with Replica.open(tmp_path, name="alpha") as memory:
        leaked = (await memory.claim(*KEY, value)).claim_id
        await memory.correct(*KEY, "in the vault", f"{SECRET} had leaked")
        quoted = (await memory.evidence("elsewhere", f"log: {SECRET}")).evidence_id
        await memory.claim("elsewhere", "a", "b", "unrelated")
        (reason,) = [e for e in (await memory.history(*KEY)).items if e.retraction]
        preview = await memory.erase([leaked], "a secret", dry_run=True)
        assert set(preview.repeats) == {reason.op_id, quoted}
        done = await memory.erase([leaked], f"it held {SECRET}", with_repeats=True)
        assert (done.ops, done.repeats) == (3, ())
        assert (await memory.get(*KEY)).values == ("in the vault",)
        assert (await memory.get("elsewhere", "a", "b")).values == ("unrelated",)
        assert SECRET.encode() not in bytes_in(tmp_path)


async def test_taking_a_retraction_that_repeats_the_text_brings_no_claim_back(memory):
    leaked = (await memory.claim("vault", "a", "key", SECRET)).claim_id
    wrong = (await memory.claim(*KEY, "wrong")).claim_id
    await memory.retract(wrong, reason=f"checked with {SECRET}")
    await memory.erase([leaked], "a secret", with_repeats=True)
    assert (await memory.get(*KEY)).values == ()


@simulated
async def test_an_admin_sees_who_has_finished_also_once_they_are_away(world):
    admin, quick, late, _ = await world.cluster(4, [("team",)])
    secret = (await quick.claim(*KEY, SECRET, wait_for=2)).claim_id
    await late.crash()
    await admin.erase([secret], "a secret")
    await asyncio.sleep(30)
    await quick.crash()
    await admin.restart()
    (erasure,) = (await admin.erasures()).items
    assert (erasure.finished, erasure.waiting) == (("host0", "host1", "host3"), ("host2",))
    await late.start()
    await asyncio.sleep(30)
    assert (await admin.erasures()).items[0].waiting == ()


def test_the_commands_show_repeats_and_progress(lab, daemon):
    home, leaked = lab.home("alpha").path, daemon.claim(*KEY, SECRET).claim_id
    daemon.correct(*KEY, "in the vault", f"{SECRET} had leaked")
    erase = "erase", leaked, "--reason", "a secret"
    shown = run(*erase, "--dry-run", home=home)
    assert "--with-repeats" in shown.stdout + shown.stderr
    assert run_json(*erase, "--with-repeats", "--yes", home=home)["ops"] == 2
    assert "nobody" in run("erasures", home=home).stdout


@pytest.mark.parametrize("how", ["restore", "copy"])
async def test_a_backup_from_before_an_erasure_does_not_undo_it(tmp_path, how):
    home, backup = Home.at(tmp_path / "home"), tmp_path / "backup.db"
    async with Replica.open(home.path, name="alpha") as memory:
        secret = (await memory.claim(*KEY, SECRET)).claim_id
        await memory.backup(backup)
        await memory.erase([secret], "a secret")
    if how == "restore":
        await restoring.restore(home, backup, None)
    else:
        shutil.copy(backup, home.database)
    async with Replica.open(home.path) as memory:
        assert ((await memory.get(*KEY)).values, await codes(memory)) == ((), [])
        await memory._service.scrubber.scrub()
        assert (await memory.erasures()).items[0].finished == ("alpha",)
    assert SECRET.encode() not in bytes_in(home.path)


@simulated
async def test_a_folder_from_before_a_join_is_recalled_after_another_hosts_erasure(world, tmp_path):
    admin, joined = await world.cluster(2)
    (tmp_path / "before-join-1").mkdir()
    await admin.erase([(await admin.claim(*KEY, SECRET)).claim_id], "a secret")
    await asyncio.sleep(30)
    joined.node.directory = tmp_path
    status = await joined.status()
    assert (status.healthy, "before-join-1" in status.reminders[0]) == (True, True)
