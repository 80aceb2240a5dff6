"""Two daemons on one member's key."""

import asyncio

from tests.simulation.world import simulated


@simulated
async def test_every_replica_that_hears_both_warns_until_one_stops(world):
    admin, other, member = await world.cluster(3)
    await asyncio.sleep(100)
    twin = await member.clone("twin")
    await asyncio.sleep(1)
    for host in (admin, other):
        assert "two replicas are running with the key of host2" in await host.warnings()
    await twin.crash()
    await asyncio.sleep(1)
    assert await admin.warnings() == ""


@simulated
async def test_a_restart_whose_farewell_was_lost_is_not_taken_for_a_twin(world):
    admin, member = await world.cluster(2)
    world.network.weather.loss = 1
    await member.crash()
    world.network.weather.loss = 0
    await member.start()
    await asyncio.sleep(1)
    assert [peer.name for peer in (await admin.status()).peers] == ["host1", "host1"]
    for _ in range(60):
        assert await admin.warnings() == ""
        await asyncio.sleep(1)
