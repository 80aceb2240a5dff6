"""The protocol under the faults of a real broker, on the simulator's network."""

import asyncio
import os

import pytest
from msgspec.structs import replace

from sync import frames, limits
from sync.frames import Kind
from sync.messages import Ask, Lane
from tests.simulation.checks import check_quiet
from tests.simulation.network import Weather
from tests.simulation.world import Disk, simulated
from tests.support.tools import KEY, claims, refusal


@pytest.mark.parametrize(
    "weather",
    [Weather(loss=0.3), Weather(duplication=0.9), Weather(delay_s=2)],
    ids=["lost", "repeated", "reordered"],
)
@simulated
async def test_replicas_converge_and_fall_quiet_whatever_happens_to_frames(world, weather):
    hosts = await world.cluster(3)
    world.network.weather = weather
    await world.cut(hosts[2])
    for host in hosts:
        await host.batch(claims(400, host.name))
    await world.heal()
    assert all(len(host.disk.ids()) == 1204 for host in hosts)
    world.network.weather = Weather()
    await check_quiet(world)


@simulated
async def test_a_clone_and_its_original_both_write_and_are_warned(world):
    a, b = await world.cluster(2)
    clone = await b.clone("clone")
    await b.claim(*KEY, "original")
    await clone.claim(*KEY, "clone")
    await world.settle()
    await check_quiet(world)
    assert sorted(await a.values(*KEY)) == ["clone", "original"]
    assert "a clone" in await b.warnings()
    assert "a clone" in await clone.warnings()


@simulated
async def test_a_restored_backup_forks_nothing(world):
    a, b = await world.cluster(2)
    backup = Disk(world.rng, b.disk)
    await b.claim(*KEY, "after the backup", wait_for=1)
    await b.crash()
    b.disk = backup
    await b.start()
    await b.claim(*KEY, "after the restore")
    await world.settle()
    assert await a.values(*KEY) == await b.values(*KEY) == ["after the backup", "after the restore"]


@simulated
async def test_a_lost_database_comes_back_from_peers_even_after_a_rotation(world):
    a, b = await world.cluster(2)
    await b.batch(claims(300))
    await b.rotate_key()
    await world.settle()
    before = a.disk.ids()
    await b.crash()
    b.disk = Disk(world.rng)
    await b.start()
    await world.settle()
    assert b.disk.ids() == before


@pytest.mark.parametrize("skew_s", [1, 86_400, 10 * 365 * 86_400])
@simulated
async def test_large_skew_is_held_and_named_and_later_writes_flow(world, skew_s):
    a, b = await world.cluster(2)
    b.skew_s = skew_s
    await b.claim(*KEY, "skewed")
    await world.settle()
    await asyncio.sleep(20)
    held = skew_s > 300
    assert await a.reasons() == ["future_timestamp"] * held
    assert ("the clock of host1 is" in await a.warnings()) == held
    b.skew_s = 0
    await b.claim(*KEY, "later")
    await world.settle()
    assert sorted(await a.values(*KEY)) == ["later", "skewed"][: 2 - held]
    assert await a.values(*KEY) == await b.values(*KEY)


@simulated
async def test_a_held_op_counts_once_its_time_comes(world):
    (a,) = await world.cluster(1)
    body = {"subject": KEY[1], "predicate": KEY[2], "value": "soon"}
    await a.offer(a.sign("ClaimAdded", KEY[0], body, time_us=world.now_us + 400_000_000))
    assert await a.values(*KEY) == []
    await asyncio.sleep(102)
    assert (await a.values(*KEY), await a.reasons()) == (["soon"], [])


@simulated
async def test_traffic_stays_flat_when_a_peer_holds_ops_that_we_quarantine(world):
    a, b = await world.cluster(2)
    await world.cut(b)
    await b.offer(b.sign("FromTheFuture", "ns", {}), b.sign("ClaimAdded", "ns", {"no": "key"}))
    await b.claim(*KEY, "to be harmed")
    b.disk.db.execute(
        "UPDATE ops SET signature = zeroblob(64) WHERE seq IN (SELECT max(seq) FROM ops)"
    )
    await b.set_online(True)
    await check_quiet(world)
    assert sorted(await a.reasons()) == ["bad_signature", "malformed", "unsupported"]
    assert a.root != b.root


@pytest.mark.parametrize("disconnects", [False, True])
@simulated
async def test_a_large_op_crosses_a_broker_with_a_small_limit(world, disconnects):
    a, b = await world.cluster(2)
    world.network.weather = Weather(size_limit=10_000, disconnects_oversized=disconnects)
    await a.claim(*KEY, value := os.urandom(100_000).hex())
    await a.batch(claims(500))
    await world.settle()
    assert await b.values(*KEY) == [value]


@simulated
async def test_sync_times_out_saying_whether_nobody_or_a_newer_peer_is_there(world):
    (a,) = await world.cluster(1)
    with refusal("timeout", "no other peer answered"):
        await a.sync(timeout=2)
    world.network.carry("newer", None, b"SFR\2\1" + os.urandom(200))
    with refusal("timeout", "newer protocol"):
        await a.sync(timeout=2)


@simulated
async def test_replayed_and_random_frames_change_nothing_and_draw_no_flood(world):
    a, b = await world.cluster(2)
    await b.claim(*KEY, "on", wait_for=1)
    recording = [sent for sent in world.network.sent if sent.sender == b.name]
    await b.crash()
    for _ in range(2):  # to a run that met the sender, and to one that did not
        root, started = a.root, world.time
        for sent in recording * 100:
            world.network.carry("recorder", None, sent.frame)
            world.network.carry("recorder", None, sent.frame[:17] + os.urandom(300))
            world.network.carry("recorder", None, os.urandom(300))
        with refusal("timeout"):
            await a.sync(timeout=60)
        status = await a.status()
        assert a.root == root
        assert all(peer.state == "away" for peer in status.peers)
        assert status.broker.frames_dropped["malformed"] >= 100 * len(recording)
        assert sum(sent.sender == a.name for sent in world.network.since(started)) < 50
        await a.restart()
        await asyncio.sleep(1)


@simulated
async def test_a_member_that_floods_requests_gets_a_bounded_number_of_answers(world):
    a, b = await world.cluster(2)
    await b.sync()
    session, started = b.node.replication.protocol.session, world.time
    for number in range(3000):
        session.send(
            session.peers[a.node.replication.protocol.session.run],
            Ask(number, Lane.OPS, bytes(16), ("",)),
        )
    b.node.replication.pump()
    await asyncio.sleep(1)
    answers = sum(sent.sender == a.name for sent in world.network.since(started))
    assert 0 < answers <= limits.ANSWERS_PER_PEER_PER_S + 10


@simulated
async def test_a_replica_that_catches_up_fetches_each_op_about_once(world):
    hosts = await world.cluster(5)
    await world.cut(hosts[4])
    await hosts[0].batch(claims(3000))
    await world.settle(*hosts[:4])
    before = hosts[4].wire.state.bytes_received
    await world.heal()
    assert hosts[4].wire.state.bytes_received - before < 3000 * 130


@simulated
async def test_a_push_arrives_without_any_pull(world):
    a, b = await world.cluster(2)
    await asyncio.sleep(60)
    started = world.time
    await a.claim(*KEY, "pushed")
    await world.settle()
    assert await b.values(*KEY) == ["pushed"]
    assert Kind.DIRECT not in {frames.parse(s.frame).kind for s in world.network.since(started)}


@simulated
async def test_wait_for_answers_once_that_many_members_have_committed(world):
    a, b, c = await world.cluster(3)
    world.network.weather = Weather(loss=0.3)
    await a.batch(claims(250), wait_for=2, timeout=300)
    assert a.disk.ids() == b.disk.ids() == c.disk.ids()
    await world.cut(c)
    await b.clone("clone")
    with refusal("not_replicated", "only 1 of 2 peers.*stands locally"):
        await a.claim(*KEY, "alone", wait_for=2, timeout=60)
    assert await a.values(*KEY) == ["alone"]


@simulated
async def test_the_read_block_says_how_isolated_the_replica_is(world):
    a, _ = await world.cluster(2)
    await a.sync()
    read = (await a.get(*KEY)).read
    assert (read.connected, read.peers_in_sync) == (True, 1)
    await world.cut(a)
    await asyncio.sleep(100)
    later = (await a.view()).read
    assert later == replace(later, connected=False, peers_in_sync=0, alone=False)
    assert 99 < (later.valid_at - later.last_contact).total_seconds() < 102


@simulated
async def test_a_failed_pull_is_no_warning_once_its_ops_have_come_from_another_peer(world):
    writer, _, late = await world.cluster(3)
    await world.cut(late)
    await writer.batch(claims(2000), wait_for=1)
    await asyncio.sleep(60)
    await late.set_online(True)
    world.network.weather.delay_s = 0.2
    protocol = late.node.replication.protocol
    await world.until(lambda: protocol.puller.current, "a pull")
    peer = protocol.session.peers[protocol.puller.current.run]
    world.hosts[peer.name].wire.drop()
    await world.until(lambda: peer.pull_failure, "its failure")
    await world.settle()
    await asyncio.sleep(60)
    assert await late.warnings() == ""


@simulated
async def test_members_that_have_left_do_not_slow_the_pushes_of_those_that_remain(world):
    admin, peer = await world.cluster(2)

    async def spread_s():
        await asyncio.sleep(1)
        started = world.time
        for number in range(10):
            await admin.claim("ns", str(number), "is", started, wait_for=1)
        return world.time - started

    before = await spread_s()
    for number in range(30):
        visitor = await world.add(f"pod{number}")
        await world.settle()
        await visitor.crash()
        await admin.revoke(visitor.name)
    assert await spread_s() < 1.5 * before
    assert admin.root == peer.root
