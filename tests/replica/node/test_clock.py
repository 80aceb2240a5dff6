"""Nothing unattended destroys or retires on a clock that peers dispute, or that has just jumped."""

import asyncio
from datetime import timedelta

import pytest

from replica.daemon.config import Config, RetentionConfig
from replica.node.clock import SETTLE_S
from tests.simulation.world import simulated
from tests.support.tools import KEY

DAY_S = 86_400
SCHEDULE = Config(retention=RetentionConfig("1h", expired="*"))


async def restart_with(host, config, skew_s):
    await host.crash()
    host.config, host.skew_s = config, skew_s
    await host.start()


async def claim_for_six_hours(world, host):
    await host.claim(*KEY, "for now", valid_until=world.now + timedelta(hours=6))
    await world.settle()


async def is_kept(host):
    return (await host.history(*KEY)).total == 1


@pytest.mark.parametrize("peer_is_down", [False, True])
@simulated
async def test_an_admin_a_day_ahead_purges_no_live_claim(world, peer_is_down):
    admin, peer = await world.cluster(2)
    await claim_for_six_hours(world, peer)
    if peer_is_down:
        await peer.crash()
    await restart_with(admin, SCHEDULE, DAY_S)
    await asyncio.sleep(2 * SETTLE_S)
    if peer_is_down:
        await peer.start()
        await asyncio.sleep(30)
    assert "clock_skew" in await admin.codes()
    by_hand = await admin.compact(grace_s=3600, expired=["*"])
    assert (by_hand.ops, "ages go by theirs" in by_hand.warnings[0]) == (0, True)
    assert (await is_kept(admin), await peer.values(*KEY)) == (True, ["for now"])


@simulated
async def test_a_dispute_outlasts_the_peer_that_raised_it(world):
    admin, peer = await world.cluster(2)
    await claim_for_six_hours(world, peer)
    await restart_with(admin, Config(), DAY_S)
    await admin.claim("written", "by", "the", "wrong clock")
    await restart_with(admin, SCHEDULE, DAY_S)
    await asyncio.sleep(30)
    await peer.set_online(False)
    await asyncio.sleep(3 * SETTLE_S)
    assert await is_kept(admin)


@simulated
async def test_the_schedule_goes_on_once_the_clocks_agree(world):
    admin, peer = await world.cluster(2)
    await claim_for_six_hours(world, peer)
    await restart_with(admin, SCHEDULE, DAY_S)
    await asyncio.sleep(30)
    await restart_with(peer, Config(), DAY_S)
    await asyncio.sleep(30)
    assert not await is_kept(peer)


@simulated
async def test_a_lone_admin_waits_after_a_jump_and_one_that_is_undone_costs_nothing(world):
    admin = await world.add("alone")
    await claim_for_six_hours(world, admin)
    await restart_with(admin, Config(retention=RetentionConfig("1m", expired="*")), 0)
    await asyncio.sleep(60)
    for skew_s, is_there in ((DAY_S, True), (0, True), (DAY_S, True)):
        admin.skew_s = skew_s
        await asyncio.sleep(SETTLE_S - 30)
        assert await is_kept(admin) == is_there
    await asyncio.sleep(60)
    assert not await is_kept(admin)


@simulated
async def test_a_key_is_not_rotated_for_an_age_that_only_its_own_clock_gives_it(world):
    _, member = await world.cluster(2)
    key = member.keyring.member.key.public
    await restart_with(member, Config(rotate_after="12h"), DAY_S)
    await asyncio.sleep(2 * SETTLE_S)
    assert member.keyring.member.key.public == key


@simulated
async def test_an_admin_with_a_disputed_clock_retires_no_pod(world):
    admin, _ = await world.cluster(2)
    pod = await world.join("pod", (await admin.invite(ephemeral_s=60)).token)
    await world.settle()
    await restart_with(admin, Config(), DAY_S)
    await pod.crash()
    await asyncio.sleep(2 * SETTLE_S)
    assert not any(member.retired for member in (await admin.status()).members)
    await restart_with(admin, Config(), 0)
    await asyncio.sleep(120)
    assert any(member.retired for member in (await admin.status()).members)
