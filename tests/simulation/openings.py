"""Stories whose steps must line up exactly. A run may open with one, while all is still calm."""

import asyncio
from contextlib import AsyncExitStack

from crypto.ids import from_text
from crypto.statements import Revocation
from replica.daemon.config import Config
from replica.store import ops


async def two_admins_revoke_while_apart(do, lenient, strict, member):
    """One revocation keeps a write, and the other reaches back past it."""
    await asyncio.sleep(5)  # a revocation can't reach back to before the database was made
    await do.claim(member)
    await asyncio.sleep(0.5)
    async with do.alone(strict, heard=strict):
        await do.revoke_on(strict, member, backdated=True)
        await do.revoke_on(lenient, member, backdated=False)


async def an_overdue_image_hears_only_an_admin_that_missed_its_write(do, admin, _, member):
    await asyncio.sleep(20)
    await do.take_image(member)
    async with AsyncExitStack() as apart:
        async with do.stopped(admin):
            await do.claim(member)
            await asyncio.sleep(2)
            member.config = Config(rotate_after="20s")
            await apart.enter_async_context(do.alone(member, heard=admin))
            await do.put_back(member)
        await asyncio.sleep(30)


async def a_revocation_arrives_ahead_of_its_keep_lists(do, admin, other, member):
    await do.claim(member)
    await asyncio.sleep(2)
    async with do.alone(other, heard=other):
        await do.revoke_on(admin, member, backdated=False)
        store = admin.node.store
        ids = [i for i, said in store.control.statements.items() if isinstance(said, Revocation)]
        await other.offer(
            *await store.read(lambda snapshot: [ops.get(snapshot.db, i) for i in ids])
        )
        await do.witness.check_health()


async def a_root_is_replaced_again_by_a_host_that_lost_its_trust_file(do, admin, other, member):
    await do.roots.replace(admin)
    await do.world.revoke_admin(admin, other)
    await asyncio.sleep(2)
    await do.roots.steal(member)
    await asyncio.sleep(2)
    await do.lose_trust_file(admin)
    await do.roots.recover(admin)


async def a_pod_is_retired_and_returns(do, admin, *_):
    pod = await do.newcomers.add_pod()
    async with do.alone(pod, heard=pod):
        written = await do.claim(pod)
        await asyncio.sleep(25)
    await do.world.until(lambda: from_text(written) in admin.disk.ids(), "the pod's write")


OPENINGS = [
    a_root_is_replaced_again_by_a_host_that_lost_its_trust_file,
    a_pod_is_retired_and_returns,
    two_admins_revoke_while_apart,
    an_overdue_image_hears_only_an_admin_that_missed_its_write,
    a_revocation_arrives_ahead_of_its_keep_lists,
]
