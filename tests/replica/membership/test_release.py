"""Excluded writes reach an admin, and releases add up."""

import asyncio

import pytest
from msgspec.structs import replace

from replica import limits
from replica.api import endpoints
from sync.messages import Lane
from tests.simulation.checks import check_quiet
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, claims


async def a_write_that_only_an_absent_peer_holds(world):
    admin, holder, gone = await world.cluster(3)
    await world.cut(admin)
    await gone.claim(*KEY, "acknowledged", wait_for=1)
    await gone.crash()
    await holder.crash()
    await admin.set_online(True)
    await asyncio.sleep(1)
    assert "out of reach: host1" in (await admin.revoke(gone.name)).warnings[0]
    return admin, holder


@pytest.mark.parametrize("seed", range(4))
def test_a_write_that_only_an_absent_peer_held_reaches_an_admin(seed):
    async def scenario(world):
        admin, holder = await a_write_that_only_an_absent_peer_holds(world)
        await holder.start()
        await check_quiet(world)
        assert "1 ops by host2 are excluded" in await admin.warnings()
        await admin.release(author="host2")
        await world.settle()
        assert await holder.values(*KEY) == await admin.values(*KEY) == ["acknowledged"]
        assert await admin.warnings() == ""

    simulate(scenario, seed)


@simulated
async def test_what_an_operator_dropped_is_not_fetched_again(world):
    admin, holder = await a_write_that_only_an_absent_peer_holds(world)
    await holder.start()
    await asyncio.sleep(5)
    assert (await admin.call(endpoints.DROP, author="host2")).dropped == 1
    for host in (admin, holder):
        await host.restart()
    await check_quiet(world)
    assert (await admin.reasons(), await holder.reasons()) == ([], ["revoked_key"])


@simulated
async def test_only_admins_fetch_excluded_ops_and_a_revoked_host_gets_none(world):
    admin, member, first, second = await world.cluster(4)
    await world.cut(first, second)
    await first.claim(*KEY, "unseen")
    for host in (first, second):
        await admin.revoke(host.name)
    second.node.replication.protocol.puller.lane_to_pull = lambda peer, now: Lane.EXCLUDED
    await first.set_online(True)
    await second.set_online(True)
    await asyncio.sleep(30)
    assert [await host.reasons() for host in (admin, member, second)] == [["revoked_key"], [], []]
    assert "refused" in await second.warnings()


@simulated
async def test_a_revoked_key_can_fill_only_its_own_share_of_an_admins_quarantine(
    world, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_REPORTED_BYTES_PER_PEER", 100_000)
    admin, thief, laptop = await world.cluster(3)
    await world.cut(thief, laptop)
    await thief.batch(claims(300, value="x" * 20_000))
    await laptop.claim(*KEY, "honest")
    for host in (thief, laptop):
        await admin.revoke(host.name)
        await host.set_online(True)
        await asyncio.sleep(10)
    await check_quiet(world)
    assert 5 <= (await admin.quarantine(author=thief.name)).total < 100
    assert "host1 may hold more excluded ops" in await admin.warnings()
    assert (await admin.release(author=laptop.name)).released == 1
    await admin.call(endpoints.DROP, author=thief.name)
    await asyncio.sleep(60)
    assert (await admin.reasons(), await admin.warnings()) == ([], "")


async def two_releases_made_apart(world):
    first, second, third, victim = await world.cluster(4)
    await world.make_admin(second)
    await world.settle()
    since = world.now
    ids = [(await victim.claim(*KEY, value, wait_for=3)).claim_id for value in "abc"]
    await first.revoke(victim.name, since=since)
    await world.settle()
    await world.cut(first, second, third)
    await first.release(ids[:1])
    await second.release(ids[1:2])
    return first, second, third, ids, since


@simulated
async def test_releases_that_have_not_seen_each_other_add_up_without_an_admins_help(world):
    first, second, third, ids, _ = await two_releases_made_apart(world)
    for admin, shown in ((first, ["a"]), (second, ["a", "b"])):
        await third.merge(admin.replica)
        assert await third.values(*KEY) == shown
    await world.heal()
    await second.release(ids[2:])
    await world.settle()
    assert await first.values(*KEY) == ["a", "b", "c"]


@simulated
async def test_a_stricter_revocation_wins_over_both_releases(world):
    first, second, third, _, since = await two_releases_made_apart(world)
    await first.revoke("host3", since=since)
    await world.heal()
    assert await second.values(*KEY) == await third.values(*KEY) == []


@simulated
async def test_a_thiefs_release_beside_an_honest_one_goes_with_the_thief(world):
    first, stolen, third, _, since = await two_releases_made_apart(world)
    await world.heal()
    await world.revoke_admin(first, stolen, since=since)
    await world.settle()
    assert await third.values(*KEY) == ["a"]


@simulated
async def test_a_host_on_which_two_releases_by_root_cancel_out_is_named(world):
    first, second, old = await world.cluster(3)
    await world.make_admin(second)
    await world.settle()
    since = world.now
    for predicate in "ab":
        await second.set_contract(predicate, multi=True)
    await world.settle()
    await world.revoke_admin(first, second, since=since, undo=["contracts"])
    pending = [await first.release([item.id]) for item in (await first.quarantine()).items]
    await world.sign_as_root(first, [released.drafts[0] for released in pending])
    await world.settle()
    assert (await first.reasons(), await first.warnings()) == ([], "")
    session = old.node.replication.protocol.session
    session._state = lambda peer, state=session._state: replace(state(peer), features=0)
    await asyncio.sleep(20)
    assert "cancel out on host2" in await first.warnings()
