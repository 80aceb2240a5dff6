"""Evictions and purges go in steps: writes go on between them, and a crash loses nothing."""

import asyncio
from contextlib import suppress
from pathlib import Path

import pytest

from crypto.envelope import Op
from replica import Replica, ReplicaError
from replica.api import endpoints
from replica.retention import purging
from replica.store import admission, eviction
from replica.store.store import Priority
from tests.simulation.world import simulated
from tests.support.tools import KEY, bytes_in, claims

STEP, COUNT = 10, 400


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(eviction, "STEP_OPS", STEP)
    monkeypatch.setattr(purging, "STEP_IDS", STEP)


async def stolen(world):
    """An admin and a peer that hold a thief's writes, and the revocation that undoes them."""
    admin, peer, thief = await world.cluster(3)
    await asyncio.sleep(1)
    since = world.now
    await thief.batch(claims(COUNT))
    await world.settle()
    await thief.crash()
    return admin, peer, lambda: admin.revoke(thief.name, since=since)


async def retracted(world):
    admin, peer = await world.cluster(2)
    await admin.batch(claims(COUNT))
    fixed = [{**claim, "type": "correction", "reason": "r"} for claim in claims(COUNT, value="x")]
    await admin.batch(fixed)
    await world.settle()
    return admin, peer, lambda: admin.compact(grace_s=0)


def removals(host):
    """How many ops each of its commits removes, from now on."""
    store, counts = host.node.store, []
    publish = store.on_commit

    def count(changes):
        counts.append(sum(not present for present in changes.ops.values()))
        publish(changes)

    store.on_commit = count
    return counts


async def until_begun(host, counts):
    while not sum(counts):
        await host.node.changed.wait(1)


@pytest.mark.parametrize("prepare", [stolen, retracted])
@simulated
async def test_a_write_is_answered_long_before_the_job_ends(world, prepare):
    admin, peer, work = await prepare(world)
    counts, job = removals(admin), asyncio.create_task(work())
    await until_begun(admin, counts)
    await admin.claim(*KEY, "meanwhile")
    assert sum(counts) < COUNT / 4
    await job
    assert (sum(counts), max(counts)) == (COUNT, STEP)
    await world.settle()
    assert await peer.values(*KEY) == ["meanwhile"]


@pytest.mark.parametrize("prepare", [stolen, retracted])
@simulated
async def test_a_crash_halfway_leaves_a_sound_replica_that_gets_the_job_done(world, prepare):
    admin, peer, work = await prepare(world)
    counts, job = removals(admin), asyncio.create_task(work())
    await until_begun(admin, counts)
    job.cancel()
    with suppress(asyncio.CancelledError, ReplicaError):
        await job
    assert sum(counts) < COUNT
    await admin.restart()
    if prepare is stolen:
        assert (await admin.status()).quarantined == COUNT
    else:
        assert 0 < (await admin.compact(grace_s=0)).ops < COUNT
    await world.settle()
    for host in (admin, peer):
        expected = [] if prepare is stolen else ["x"] * COUNT
        assert [s.value for s in (await host.view("bulk", limit=1000)).selected] == expected
        assert (await host.verify()).ok


@simulated
async def test_a_peer_warns_while_it_evicts_and_takes_the_latest_arrivals_first(world):
    _, peer, work = await stolen(world)
    held = "SELECT id FROM ops WHERE NOT control ORDER BY seq"
    arrived = peer.disk.db.execute(held).fetchall()
    counts, job = removals(peer), asyncio.create_task(work())
    await until_begun(peer, counts)
    assert "still being applied" in await peer.warnings()
    left = peer.disk.db.execute(held).fetchall()
    assert 0 < len(left) < COUNT
    assert left == arrived[: len(left)]
    await job
    await world.settle()
    assert (max(counts), "still being applied" in await peer.warnings()) == (STEP, False)


@simulated
async def test_a_release_that_is_asked_for_halfway_takes_in_every_op(world):
    admin, peer, work = await stolen(world)
    counts, job = removals(admin), asyncio.create_task(work())
    await until_begun(admin, counts)
    assert (await admin.release(author="host2")).released == COUNT
    await job
    await world.settle()
    assert len((await peer.view("bulk", limit=1000)).selected) == COUNT


@simulated
async def test_an_op_that_comes_again_before_its_eviction_is_not_taken_for_junk(world):
    admin, _, work = await stolen(world)
    oldest = admin.disk.db.execute("SELECT id, signature, content FROM ops WHERE NOT control")
    op, counts = Op(*oldest.fetchall()[0]), removals(admin)
    job = asyncio.create_task(work())
    await until_begun(admin, counts)
    checked = await admin.node.verifier.check([op])
    await admin.node.store.write(admission.admit, checked, "peer", priority=Priority.SHARED)
    await job
    assert admin.disk.db.execute("SELECT DISTINCT standing FROM quarantine").fetchall() == [
        ("evicted",)
    ]


@simulated
async def test_an_import_does_not_take_a_row_for_a_repeat_of_an_op_that_is_about_to_go(world):
    _, peer, work = await stolen(world)
    counts, job = removals(peer), asyncio.create_task(work())
    await until_begun(peer, counts)
    rows = [{name: claim[name] for name in claim if name != "type"} for claim in claims(COUNT)]
    assert (await peer.call(endpoints.IMPORT, claims=rows)).added == COUNT
    await job


@simulated
async def test_the_clock_is_applied_once_for_a_waiting_op_that_is_damaged(world):
    (host,) = await world.cluster(1)
    body = {"subject": "s", "predicate": "p", "value": 1}
    await host.offer(op := host.sign("ClaimAdded", "ns", body, time_us=world.now_us + 310_000_000))
    host.disk.db.execute("UPDATE ops SET content = x'00' WHERE id = ?", (op.op_id,))
    await asyncio.sleep(11)
    assert (await asyncio.wait_for(host.conflicts(), 5)).total == 0


async def test_a_scrub_opens_no_file_outside_the_home(tmp_path):
    descriptors, seen = Path("/proc/self/fd"), set()
    if not descriptors.exists():
        pytest.skip("open files are read from /proc")

    def look():
        for link in descriptors.iterdir():
            with suppress(OSError):
                seen.add(link.readlink())

    async with Replica.open(tmp_path / "home", name="alpha") as memory:
        for number in range(4):  # more than SQLite's cache holds
            await memory.batch(claims(150, f"ns{number}", "." * 80_000))
        secret = await memory.claim(*KEY, "zqxjkv")
        look()
        before = {*seen}
        await memory._node.store.run(lambda db: db.set_progress_handler(look, 100), None)
        await memory.erase([secret.claim_id], "a secret")
        opened = {path for path in seen - before if path.is_absolute() and "proc" not in path.parts}
        assert opened
        assert all(path.is_relative_to(tmp_path / "home") for path in opened), opened
        assert b"zqxjkv" not in bytes_in(tmp_path)
