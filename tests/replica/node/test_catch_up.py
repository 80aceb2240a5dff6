"""A database that may lack a key's ops must not retire that key."""

import asyncio

import pytest

from replica.api import endpoints
from replica.daemon.config import Config
from tests.simulation.world import Disk, simulate, simulated
from tests.support.tools import KEY, claims, refusal


async def wipe(host):
    await host.crash()
    host.disk = Disk(host.world.rng)


async def lose_database(host):
    await wipe(host)
    await host.start()


@simulated
async def test_an_admin_that_loses_its_database_does_not_retire_its_old_key_again(world):
    admin, member = await world.cluster(2)
    await admin.claim(*KEY, "under the old key")
    await admin.rotate_key()
    await world.settle()
    await world.cut(member)
    await lose_database(admin)
    await asyncio.sleep(60)
    await world.heal()
    assert await admin.values(*KEY) == await member.values(*KEY) == ["under the old key"]


@pytest.mark.parametrize("who", [0, 1], ids=["admin", "member"])
@pytest.mark.long
@simulated
async def test_a_rotation_that_is_due_on_an_empty_database_waits_for_the_old_ops(world, who):
    hosts = await world.cluster(2)
    await hosts[who].batch(claims(3000), wait_for=1)
    await asyncio.sleep(2000)
    hosts[who].config, old = Config(rotate_after="1000s"), hosts[who].keyring.member.key.public
    world.network.weather.delay_s = 1.0
    await world.cut(hosts[1 - who])
    await lose_database(hosts[who])
    await asyncio.sleep(60)
    await hosts[1 - who].set_online(True)
    await world.until(lambda: not hosts[0].node.trust.members.is_active(old), "the rotation")
    await world.settle()
    assert await hosts[1 - who].reasons() == []
    assert len(hosts[who].disk.ids()) > 3000


@simulated
async def test_an_admin_key_is_not_rotated_on_a_database_that_lacks_its_grants(world):
    admin, member = await world.cluster(2)
    await world.cut(member)
    await lose_database(admin)
    with refusal("refused", "has not caught up"):
        await admin.call(endpoints.ADMIN_KEY, rotating=True)
    await member.set_online(True)
    await admin.call(endpoints.ADMIN_KEY, rotating=True)
    assert admin.root == member.root


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.long
def test_catching_up_with_a_stale_peer_is_not_enough_while_another_holds_more(seed, scheduled):
    async def scenario(world):
        admin, stale, current = await world.cluster(3)
        await stale.crash()
        await admin.batch(claims(1000), wait_for=1)
        await asyncio.sleep(2000)
        old = admin.keyring.member.key.public
        await wipe(admin)
        admin.config = Config(rotate_after="1000s" if scheduled else None)
        world.network.weather.delay_s = 0.5 if scheduled else 0.05
        await asyncio.gather(stale.start(), admin.start())
        if not scheduled:
            await admin.rotate_key()
        await world.until(lambda: not current.node.trust.members.is_active(old), "the rotation")
        await world.settle()
        assert await current.reasons() == []

    simulate(scenario, seed)


@simulated
async def test_two_empty_databases_do_not_vouch_for_each_other(world):
    admin, other, holder = await world.cluster(3)
    await admin.claim(*KEY, "acknowledged", wait_for=2)
    old = admin.keyring.member.key.public
    await asyncio.sleep(2000)
    await world.cut(holder)
    await wipe(admin)
    await wipe(other)
    admin.config = Config(rotate_after="1000s")
    await asyncio.gather(admin.start(), other.start())
    await asyncio.sleep(30)
    assert "rotation is held up: this database is new or restored" in await admin.warnings()
    await world.heal()
    await world.until(lambda: not holder.node.trust.members.is_active(old), "the rotation")
    assert await holder.values(*KEY) == ["acknowledged"]


@pytest.mark.parametrize("seed", range(3))
def test_a_pull_from_a_peer_that_had_not_caught_up_yet_proves_nothing_later(seed):
    async def scenario(world):
        admin, other, slow, holder = await world.cluster(4)
        await admin.batch(claims(1000), wait_for=3)
        await world.cut(holder)
        for host in (admin, other, slow):
            await wipe(host)
        for host in (admin, other, slow):
            await host.start()
            await host.claim("notes", host.name, "is", "back")
        await asyncio.sleep(30)
        await world.cut(admin, slow)
        await holder.set_online(True)
        await world.until(lambda: other.node.completeness.reached, "the first catch-up")
        await world.cut(holder)
        world.network.weather.delay_s = 1.0
        await admin.set_online(True)
        await slow.set_online(True)
        await world.until(lambda: admin.node.completeness.reached, "the second catch-up")
        assert len(admin.disk.ids()) > 1000

    simulate(scenario, seed)


@simulated
async def test_peers_that_are_heard_but_hear_nothing_do_not_hold_up_a_newcomer(world):
    hosts = await world.cluster(4)
    deaf, names = hosts[2:], [*(host.name for host in hosts), "new"]
    world.network.weather.blocked = {(name, host.name) for name in names for host in deaf}
    await world.cut(deaf[1])
    await deaf[0].claim("load", "counter", "is", "first")
    new = await world.add("new")
    for n in range(150):  # each write brings a hello, and each hello a new round of challenges
        await deaf[n % 2].claim("load", "counter", "is", n)
        await asyncio.sleep(0.1)
        if n == 30:  # out of step, so that one round is always open
            await deaf[1].set_online(True)
    assert new.node.completeness.reached


@simulated
async def test_a_host_whose_grant_was_undone_does_not_hold_up_a_rotation(world):
    first, stolen = await world.cluster(2)
    await world.make_admin(stolen)
    await world.settle()
    since, old = world.now, first.keyring.member.key.public
    await world.add("intruder", by=stolen)
    await world.settle()
    await world.revoke_admin(first, stolen, since=since)
    await first.revoke(stolen.name)
    await world.settle()
    await first.rotate_key()
    assert not first.node.trust.members.is_active(old)


@simulated
async def test_a_program_that_exits_right_after_a_sync_has_caught_up(world):
    await world.add("admin")
    job = await world.add("job")
    await lose_database(job)
    await job.sync()
    await job.restart()
    assert job.node.completeness.reached


@simulated
async def test_an_operators_word_on_one_restored_replica_frees_the_others(world):
    hosts = await world.cluster(2)
    for host in hosts:
        await wipe(host)
    await asyncio.gather(*(host.start() for host in hosts))
    with refusal("refused", "--alone"):
        await hosts[1].rotate_key()
    await hosts[0].rotate_key(alone=True)
    await hosts[1].rotate_key()


@simulated
async def test_a_disk_image_that_is_online_pulls_before_it_retires_its_key(world):
    admin, member = await world.cluster(2)
    image = Disk(world.rng, admin.disk)
    await admin.batch(claims(1000), wait_for=1)
    await admin.crash()
    admin.disk, world.network.weather.delay_s = image, 0.1
    await admin.start()
    await world.until(lambda: admin.node.replication.protocol.online, "the broker")
    await admin.rotate_key()
    await world.settle()
    assert await member.reasons() == []


@simulated
async def test_an_admin_key_is_rotated_offline_only_on_the_operators_word(world):
    admin, _ = await world.cluster(2)
    await world.cut(admin)
    with refusal("refused", "offline.*--alone"):
        await admin.call(endpoints.ADMIN_KEY, rotating=True)
    assert (await admin.call(endpoints.ADMIN_KEY, rotating=True, alone=True)).current
