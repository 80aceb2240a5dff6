"""Clusters with several brokers, of which each host reaches only some."""

import asyncio
from itertools import product

from tests.simulation.network import FIRST
from tests.simulation.refusals import NO_ADMIN, NO_KEY, may_meet

OTHERS = "second", "third"
EVERY = FIRST, *OTHERS


class BrokerActions:
    def __init__(self, actions):
        self._admin, self.world, self.rng = actions.admin, actions.world, actions.rng
        self.faults = [self.lose_some, self.lose_some, self.freeze, self.change, self.leave]

    async def set_up(self, admin):
        """Now and then two URLs name one broker."""
        network = self.world.network
        network.passwords["second"] = "of the second"
        if self.rng.random() < 0.2:
            network.aliases["third"] = FIRST
        for name in OTHERS[: self.rng.randint(1, 2)]:
            await self._add(admin, name)

    async def _add(self, admin, name):
        password = self.world.network.passwords.get(name)
        await admin.add_broker(f"mqtt://{name}", username=password and "u", password=password)

    async def lose_some(self, host):
        pairs = product(self.world.hosts, EVERY)
        self.world.network.keep_out(pair for pair in pairs if self.rng.random() < 0.4)

    async def freeze(self, host):
        self.world.network.frozen.add(broker := self.rng.choice(EVERY))
        await asyncio.sleep(self.rng.choice((1, 10, 60)))
        self.world.network.frozen.discard(broker)

    @may_meet(
        NO_ADMIN,
        ("refused", "Nothing was changed"),
        ("refused", "only an admin can add"),
        ("not_found", "no such broker"),
    )
    async def change(self, host):
        admin, name = self._admin(), self.rng.choice(OTHERS)
        if self.rng.random() < 0.5:
            await admin.remove_broker(f"mqtt://{name}")
        else:
            await self._add(admin, name)

    @may_meet(
        NO_KEY,
        ("refused", "--force"),
        ("refused", "to leave"),
        ("refused", "went away"),
        ("timeout", ""),
    )
    async def leave(self, host):
        if not host.keyring.admin:
            node = host.node
            try:
                await host.leave(timeout=5)
            finally:  # as its operator would, if it is to stay after all
                node.signer.is_leaving = False

    def heal(self):
        """All reach the first broker again, and some still miss another."""
        network = self.world.network
        network.keep_out(pair for pair in network.out_of_reach if pair[1] != FIRST)
        for broker, password in network.shown:
            assert password in (None, network.passwords.get(broker)), f"{broker} saw a password"
