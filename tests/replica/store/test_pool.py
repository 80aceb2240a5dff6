import asyncio
import random

from replica.store.database import Pool
from tests.simulation.world import Disk, simulated
from tests.support.tools import refusal


@simulated
async def test_work_that_waits_behind_a_close_or_follows_it_is_refused(world):
    async def connect(path, *, writer):
        return Disk(random.Random(0))

    def ask():
        return asyncio.wait_for(pool.run(lambda db: db.execute("SELECT 1").fetchone()), 60)

    await (pool := Pool(None)).grow(connect)
    early = asyncio.create_task(pool.run(lambda db: "done"))
    closing = asyncio.create_task(pool.close())
    late = [asyncio.create_task(ask()) for _ in range(3)]
    assert await early == "done"
    await closing
    for call in (*late, ask()):
        with refusal("shutting_down"):
            await call
    await pool.close()
