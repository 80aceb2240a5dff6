"""A member that leaves."""

import asyncio

from replica.retention import reclaiming
from replica.store.transaction import Snapshot
from tests.simulation.world import World, simulated
from tests.support.tools import KEY, claims, refusal


@simulated
async def test_every_write_is_handed_over_and_none_is_taken_after_that(world):
    alpha, bravo, charlie = await world.cluster(3)
    await bravo.set_online(False)
    await bravo.batch(claims(300))
    await bravo.branch("plan").claim(*KEY, "friday")
    await bravo.set_online(True)
    leaving, written = asyncio.create_task(bravo.leave()), 0
    with refusal("refused", "is leaving"):
        while True:
            await bravo.claim("steady", f"s{written}", "is", 1)
            written += 1
    assert (await leaving).holders == (alpha.name, charlie.name)
    await world.settle()
    status = await charlie.status()
    assert ((await charlie.recent("steady")).total, status.quarantined) == (written, 0)
    assert (await charlie.view("bulk", limit=1000)).next is None
    assert (status.healthy, bravo.is_member, (await charlie.branches()).total) == (True, False, 1)
    assert "revoked" in (await bravo.leave()).warnings[0]


@simulated
async def test_it_needs_an_admin_that_stays(world):
    alpha, bravo, charlie = await world.cluster(3)
    with refusal("refused", "the last admin"):
        await alpha.leave()
    await alpha.set_online(False)
    await asyncio.sleep(1)
    with refusal("refused", "no admin of this version is in reach"):
        await bravo.leave()
    await bravo.claim(*KEY, "still taken")
    await world.make_admin(charlie)
    await world.heal()
    await asyncio.sleep(1)
    await alpha.leave()
    await world.settle()
    assert await charlie.codes() == ["admin_of_revoked_host"]


@simulated
async def test_an_admin_that_cannot_take_its_ops_leaves_it_a_member(world):
    alpha, bravo = await world.cluster(2)
    async with alpha.commits_stalled():
        await bravo.claim(*KEY, "monday")
        with refusal("timeout", "still differs"):
            await bravo.leave(timeout=5)
    await bravo.claim(*KEY, "friday", wait_for=1)
    assert bravo.is_member


@simulated
async def test_one_that_has_asked_takes_no_write_after_a_restart_either(world):
    alpha, bravo = await world.cluster(2)
    await asyncio.sleep(1)
    receive, alpha.node.replication.on_note = alpha.node.replication.on_note, lambda *_: None
    with refusal("timeout", "run this again"):
        await bravo.leave(timeout=3)
    await bravo.restart()
    with refusal("refused", "is leaving"):
        await bravo.claim(*KEY, "monday")
    assert (await bravo.status()).problems[0].fix == "replica leave"
    alpha.node.replication.on_note = receive
    assert (await bravo.leave()).holders == (alpha.name,)


@simulated
async def test_a_return_brings_what_a_forced_leave_kept_back_and_nothing_of_the_others(world):
    async def move(source, target):
        found = Snapshot(source.disk.db, source.node.store.control, world.now_us)
        await reclaiming.carry_over(target.node, found)

    alpha, bravo = await world.cluster(2)
    await alpha.claim(*KEY, "withdrawn later", wait_for=1)
    await bravo.set_online(False)
    await bravo.claim(*KEY, "only here")
    assert (await bravo.leave(force=True)).holders == ()
    await move(bravo, lone := await World(1, world.errors).add("lone"))
    await alpha.forget(*KEY, reason="wrong")
    await move(lone, alpha)
    await lone.crash()
    assert await alpha.values(*KEY) == ["only here"]
