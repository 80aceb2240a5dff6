"""A key's past must not slow its present. Costs are counted in SQLite's steps, or in bytes."""

import asyncio
import threading
import tracemalloc
from contextlib import contextmanager
from datetime import timedelta

import pytest

from crypto.envelope import time_of
from crypto.ids import from_text
from replica import Replica
from replica.times import from_us
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, claims

ABOUT = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True))


def corrections(values, **more):
    return [{**ABOUT, "type": "correction", "reason": "next", "value": v, **more} for v in values]


async def steps(host, request):
    counted = []
    for disk in (host.disk, host.search_disk):
        disk.db.set_progress_handler(lambda: counted.append(1), 1)
    await request
    for disk in (host.disk, host.search_disk):
        disk.db.set_progress_handler(None, 0)
    return len(counted)


def growth(prepare, measure):
    """How many times more steps it takes after ten times as much history."""

    async def scenario(world, size):
        (host,) = await world.cluster(1)
        await prepare(host, size)
        await asyncio.sleep(1)
        return await steps(host, measure(host))

    small, large = (
        simulate(lambda world, size=size: scenario(world, size)) for size in (100, 1000)
    )
    return large / small


async def heartbeats(host, size):
    await host.batch(corrections(["alive"] * size))


async def expired_claims(host, size):
    await host.batch([{**ABOUT, "type": "claim", "value": n, "ttl_s": 1} for n in range(size)])
    await asyncio.sleep(5)


async def expired_keys(host, size):
    await host.batch([claim | {"ttl_s": 1} for claim in claims(size, value="word")])
    await host.batch(claims(5, "current", "word"))
    await asyncio.sleep(5)


@pytest.mark.parametrize(
    ("prepare", "measure"),
    [
        (heartbeats, lambda host: host.correct(*KEY, "alive", "next")),
        (heartbeats, lambda host: host.get(*KEY)),
        (expired_claims, lambda host: host.claim(*KEY, "new", ttl=60)),
        (expired_claims, lambda host: host.get(*KEY)),
        (expired_keys, lambda host: host.view()),
        (expired_keys, lambda host: host.search("word")),
        (expired_keys, lambda host: host.namespaces()),
    ],
)
def test_it_takes_no_more_steps_after_a_longer_past(prepare, measure):
    assert growth(prepare, measure) < 1.3


@simulated
async def test_expired_claims_leave_search_and_namespaces_and_return_if_the_clock_goes_back(world):
    (host,) = await world.cluster(1)
    before = world.now
    await expired_keys(host, 500)
    matches = "SELECT count(*) FROM postings WHERE postings MATCH 'word'"
    assert host.search_disk.db.execute(matches).fetchone() == (5,)
    assert (await host.namespaces()).items == ("current",)
    assert len((await host.view("bulk", valid_at=before, limit=1000)).selected) == 500
    assert (await host.verify()).ok
    host.skew_s = -60
    await host.restart()
    assert ((await host.namespaces()).total, (await host.search("word")).total) == (2, 505)
    assert (await host.verify()).ok


@simulated
async def test_a_heartbeat_keeps_sixteen_claims_and_the_rest_are_compacted(world):
    (host,) = await world.cluster(1)
    await heartbeats(host, 100)
    assert (await host.correct(*KEY, "alive", "next")).retracted == ()
    assert len((await host.get(*KEY)).claims) == 16
    assert (await host.compact(grace_s=0)).kinds == {"ClaimAdded": 85, "ClaimRetracted": 85}


@simulated
async def test_a_heartbeat_spares_claims_that_add_something(world):
    host, other = await world.cluster(2)
    await host.claim(*KEY, "dead")
    cited = (await host.evidence(KEY[0], "page")).evidence_id
    usual = {"confidence": 0.5, "ttl": 3600}
    spared = [
        await host.correct(*KEY, "alive", "it replaced a rival", **usual),
        await host.claim(*KEY, "alive", ttl=3600),
        await host.claim(*KEY, "alive", confidence=0.5),
        await host.claim(*KEY, "alive", evidence_ids=[cited], **usual),
        await host.claim(*KEY, "alive", provenance={"agent": "another"}, **usual),
        await host.claim(*KEY, "alive", timestamp=world.now + timedelta(minutes=4), **usual),
        await other.claim(*KEY, "alive", wait_for=1, **usual),
    ]
    await host.batch(corrections(["alive"] * 50, confidence=0.5, ttl_s=3600))
    left = [claim.claim_id for claim in (await host.get(*KEY)).claims]
    assert left[:-16] == [written.claim_id for written in spared]


@simulated
async def test_a_correction_still_retracts_an_expired_rival_of_its_own_time(world):
    (host,) = await world.cluster(1)
    old = await host.claim(*KEY, "old", ttl=1)
    await asyncio.sleep(5)
    assert (await host.correct(*KEY, "new", "from now", valid_from=world.now)).retracted == ()
    assert (await host.correct(*KEY, "new", "always")).retracted == (old.claim_id,)


@simulated
async def test_history_pages_through_ties_bans_and_current_claims_in_id_order(world):
    (host,) = await world.cluster(1)
    said = (
        {"subject": KEY[1], "predicate": KEY[2], "value": n % 3, "confidence": n / 10}
        for n in range(9)
    )
    await host.offer(*(host.sign("ClaimAdded", KEY[0], body, time_us=5) for body in said))
    for value in (0, 1):
        await host.retract(**ABOUT, value=value, reason="never")
    whole, paged, cursor = await host.history(*KEY), [], None
    for _ in range(whole.total):
        paged += (page := await host.history(*KEY, limit=1, cursor=cursor)).items
        cursor = page.next
    assert (whole.total, cursor, tuple(paged)) == (11, None, whole.items)
    assert [entry.op_id for entry in paged] == sorted({entry.op_id for entry in paged})


@contextmanager
def at_most_bytes(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


async def test_a_long_past_of_large_values_is_never_loaded_whole(memory):
    for number in range(300):
        written = await memory.correct(*KEY, f"{number}:" + "x" * 200_000, "next")
        if number == 150:
            middle = from_us(time_of(from_text(written.claim_id)) + 10)
    with at_most_bytes(3e6):
        assert (await memory.history(*KEY, limit=1)).total == 599
        assert (await memory.get(*KEY, as_of=middle)).values[0].startswith("150:")
    with at_most_bytes(40e6):
        assert (await memory.compact(grace_s=0)).kinds["ClaimAdded"] == 299


async def test_one_slow_read_delays_no_other(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        done = threading.Event()
        slow = asyncio.create_task(memory._node.store.read(lambda snapshot: done.wait(60)))
        await asyncio.sleep(0)
        assert (await memory.get(*KEY)).status == "absent"
        done.set()
        assert await slow
