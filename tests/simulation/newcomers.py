"""Hosts that arrive during a run: ephemeral pods, and a lone replica that brings its facts."""

import asyncio
from contextlib import suppress
from itertools import product

from replica.retention import reclaiming
from replica.store.transaction import Snapshot
from tests.simulation.refusals import NO_ADMIN, Refused, may_meet
from tests.simulation.world import World

_AWAY_S = 5
_LONE_FACTS = [("one", subject, "note", value) for subject, value in product("xy", "efgh")]


class _KilledError(Exception):
    pass


class Newcomers:
    def __init__(self, do):
        self.do, self.world, self.witness, self.rng = do, do.world, do.witness, do.rng
        self._invited, self._has_moved = None, False

    @may_meet(
        NO_ADMIN,
        ("refused", "the invitation has expired"),
        ("refused", "is no longer an admin"),
        ("refused", "is used up"),
        ("refused", "was revoked"),
        ("refused", "is taken"),
        ("timeout", "no admin answered"),
    )
    async def add_pod(self, host=None):
        """Under a name that may be taken, so some are a pod that has lost its volume."""
        if self._invited is None:
            admin = self.do.admin()
            self._invited = admin, await admin.invite(uses=2, ephemeral_s=_AWAY_S)
        (admin, invited), name = self._invited, self.rng.choice(("pod1", "pod2"))
        if name in self.world.hosts or name in self.world.arriving:
            return self.world.hosts.get(name)
        return await self.world.join(name, invited.token, again=True, by=admin)

    async def stay_away(self, pod):
        """For long enough to be retired, and writing all the while."""
        async with self.do.alone(pod):
            await self.do.claim(pod)
            await asyncio.sleep(self.rng.choice((0, 3 * _AWAY_S)))
        with suppress(Refused):
            await self.do.claim(pod)

    @may_meet(NO_ADMIN)
    async def move_in(self, host=None):
        """Its first starts are killed, each some way into the move."""
        if self._has_moved:
            return
        self._has_moved = True
        found, kills = await self._lone_database(), [self.rng.random() * 0.008 for _ in "ab"]
        mover = await self.world.enrol("mover", by=self.do.admin())

        async def bring_in(node):
            carrying = asyncio.create_task(reclaiming.carry_over(node, found))
            if kills:
                await asyncio.wait([carrying], timeout=kills.pop())
                mover.put_back(mover.image())
                carrying.cancel()
                raise _KilledError
            done, mover.move = await carrying, None
            return done

        mover.move = bring_in
        while mover.node is None:
            with suppress(_KilledError):
                await mover.start()
        self.witness.check_move(mover, len(_LONE_FACTS))
        self.world.hosts[mover.name] = mover

    async def _lone_database(self):
        elsewhere = World(self.rng.random(), self.world.errors)
        lone = await elsewhere.add("lone")
        for fact in _LONE_FACTS:
            await lone.claim(*fact)
        control = lone.node.store.control
        await lone.crash()
        return Snapshot(lone.disk.db, control, elsewhere.now_us)
