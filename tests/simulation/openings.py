"""Stories whose steps must line up exactly. A run may open with one, while all is still calm."""

import asyncio
from contextlib import AsyncExitStack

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


OPENINGS = [
    two_admins_revoke_while_apart,
    an_overdue_image_hears_only_an_admin_that_missed_its_write,
    a_revocation_arrives_ahead_of_its_keep_lists,
]
