import asyncio
from unittest import mock

import pytest

from replica import ReplicaError
from replica.node.jobs import IDLE, Job
from replica.search import documents
from replica.store.store import Store
from tests.simulation.world import simulated
from tests.support.tools import KEY, claims


def indexed(host):
    return host.search_disk.db.execute("SELECT count(*) FROM documents").fetchone()[0]


@simulated
async def test_a_job_that_fails_is_a_problem_until_it_works_and_backs_off_meanwhile(world):
    (host,), attempts = await world.cluster(1), []

    async def step():
        attempts.append(round(world.time - started))
        if len(attempts) < 6:
            raise ReplicaError("storage", "no luck")
        return IDLE

    started, job = world.time, Job("polishing", step, retry_s=(1, 4))
    host.node.start(job)
    await asyncio.sleep(0.5)
    job.wake.fire()
    (problem,) = (await host.status()).problems
    assert (problem.code, "polishing" in problem.message) == ("job_failing", True)
    await asyncio.sleep(30)
    assert (attempts, (await host.status()).healthy) == ([0, 1, 3, 7, 11, 15], True)


@simulated
async def test_one_job_that_keeps_failing_holds_up_no_other(world):
    with mock.patch.object(Store, "finish_evicting") as finishing:
        (host,) = await world.cluster(1)
        finishing.side_effect = ReplicaError("storage", "no luck")
        host.node.evicting.fire()
        await host.claim(*KEY, "brief", ttl=5)
        await asyncio.sleep(10)
        assert host.disk.db.execute("SELECT state FROM claims").fetchall() == [(-1,)]
        assert "job_failing" in await host.codes()


@simulated
async def test_a_rotation_that_failed_once_leaves_no_error_behind(world):
    admin, member = await world.cluster(2)
    await world.cut(admin)
    with mock.patch.object(member.keyring, "_write", side_effect=ReplicaError("storage", "full")):
        member.service.rotation._after_s = 1
        member.service.rotation.job.wake.fire()
        await asyncio.sleep(5)
        assert "rotation_held_up" in await member.codes()
    await asyncio.sleep(5)
    assert await member.codes() == ["rotation_waiting"]


@simulated
async def test_a_failed_write_stops_being_a_problem_without_another_write(world):
    (host,) = await world.cluster(1)
    host.disk.db.execute("PRAGMA max_page_count = 1")
    with pytest.raises(ReplicaError):
        await host.claim(*KEY, "x" * 100_000)
    await asyncio.sleep(20)
    assert "writes_failing" in await host.codes()
    host.disk.db.execute("PRAGMA max_page_count = 100000")
    await asyncio.sleep(70)
    assert await host.codes() == []


@pytest.mark.parametrize(("each", "within_s"), [(1, 3), (60, 30)], ids=["light", "heavy"])
@simulated
async def test_indexing_goes_on_under_a_stream_of_writes(world, monkeypatch, each, within_s):
    monkeypatch.setattr(documents, "STEP", 50)
    monkeypatch.setattr("replica.search.index._BULK", 20)
    (host,) = await world.cluster(1)
    await host.batch(claims(300))
    for _ in range(within_s * 10):
        await host.batch(claims(each, "stream", "same"))
        await asyncio.sleep(0.1)
    assert indexed(host) >= (300 if each == 1 else 100)


@simulated
async def test_indexing_gives_way_to_a_commit_that_outlasts_its_pause(world, monkeypatch):
    monkeypatch.setattr(documents, "STEP", 50)
    (host,), commit = await world.cluster(1), Store._commit_waiting

    async def slowly(store):
        await asyncio.sleep(2)
        await commit(store)

    await asyncio.sleep(20)
    await host.batch(claims(300))
    with mock.patch.object(Store, "_commit_waiting", slowly):
        await host.claim(*KEY, "slow")
    assert indexed(host) == 0
    await asyncio.sleep(5)
    assert indexed(host) == 301
