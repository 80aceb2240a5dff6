"""Sequences that operators go through, and that single random actions would seldom line up.

Each runs among all the other actions, so any of its steps may meet a fault.
"""

import asyncio
from contextlib import suppress

from replica.daemon.config import Config
from tests.simulation.refusals import Refused


async def _spread(do):
    await asyncio.sleep(do.rng.choice((0.02, 0.5, 2)))


async def an_image_is_put_back_with_its_rotation_overdue(do, host):
    await do.take_image(host)
    async with do.stopped(do.rng.choice(do.world.running)):
        await do.claim(host)
        await _spread(do)
    host.config = Config(rotate_after="20s")
    await asyncio.sleep(do.rng.choice((0, 20)))
    async with do.alone(host):
        await do.put_back(host)


async def a_replica_misses_a_compaction_and_a_rotation(do, host):
    await do.correct(host)
    await do.retract(host)
    await _spread(do)
    async with do.stopped(do.rng.choice(do.world.running or [host])):
        await do.compact(host)
        await _spread(do)
        await do.rng.choice((do.rotate, do.rotate, do.revoke))(host)


async def a_backup_is_restored_after_rotations(do, host):
    await do.back_up(host)
    for _ in range(2):
        await do.rotate(host)
    async with do.alone(host):
        await do.restore(host)
        await do.use_old_key(host)


async def a_member_goes_while_its_only_witness_is_down(do, host):
    async with do.alone(host):
        await do.claim(host)
        await _spread(do)
        await do.delete(host)


async def two_admins_release_while_apart(do, host):
    async with do.alone(host):
        for _ in range(3):
            await do.claim(host)
        await do.revoke(host)
    await asyncio.sleep(5)
    async with do.alone(do.admin()):
        for _ in range(3):
            await do.release_one(host)


async def a_thief_holds_the_root_until_it_is_replaced(do, host):
    await do.roots.steal(host)
    for act in (do.roots.abuse, do.roots.abuse, do.roots.recover, do.roots.pin, do.roots.abuse):
        await _spread(do)
        with suppress(Refused):
            await act(do.rng.choice(do.world.running or [host]))


async def a_pod_comes_and_goes(do, host):
    if pod := await do.newcomers.add_pod():
        await do.claim(pod)
        await _spread(do)
        await do.rng.choice((do.newcomers.stay_away, do.newcomers.stay_away, do.vanish))(pod)


async def a_lone_replica_moves_in(do, host):
    await do.newcomers.move_in()


async def a_schedule_meets_a_wrong_clock(do, host):
    await do.claim_for_a_while(host)
    await _spread(do)
    await do.schedule_compaction(host, 86_400)


HISTORIES = [
    a_pod_comes_and_goes,
    a_lone_replica_moves_in,
    a_schedule_meets_a_wrong_clock,
    a_thief_holds_the_root_until_it_is_replaced,
    an_image_is_put_back_with_its_rotation_overdue,
    a_replica_misses_a_compaction_and_a_rotation,
    a_backup_is_restored_after_rotations,
    a_member_goes_while_its_only_witness_is_down,
    two_admins_release_while_apart,
]
