"""What the root's owner and its thief do."""

import asyncio
from contextlib import suppress

from crypto.envelope import sign
from crypto.ids import to_text
from crypto.keys import SecretKey
from crypto.statements import Granted, Purged, Revoked
from replica.root_key import pinning
from replica.store.bodies import ClaimAdded
from replica.times import from_us
from tests.simulation.refusals import BAD_SINCE, Refused, may_meet

_ALONE = "refused", "no other member is in reach"
_OTHER_ROOT = "bad_key_file", "not the root that this replica pins"
_ROOT_UNKNOWN = "refused", "lacks the statement of the root"


class RootActions:
    def __init__(self, world, witness):
        self.world, self.witness, self.rng = world, witness, world.rng
        self.needs_pinning = False
        """Whether hosts can't be expected to find the owner's root by themselves."""
        self._loot = []
        self._stolen_at = None
        self._owner = asyncio.Lock()

    @may_meet(_ALONE, _ROOT_UNKNOWN, _OTHER_ROOT)
    async def replace(self, host):
        """By routine, or now and then as if the key had been lost."""
        async with self._owner:
            if host.node and not self._stolen_at:
                is_lost = self.rng.random() < 0.25
                self.needs_pinning |= is_lost
                await self.world.replace_root(host, None if is_lost else self.world.root)

    @may_meet()
    async def pin(self, host):
        self.needs_pinning = True  # the root may be replaced again before this takes effect
        await host.pin_root(to_text(self.world.root.key.public))

    async def steal(self, host):
        async with self._owner:
            self.needs_pinning = True
            self._stolen_at = self._stolen_at or self.world.now_us
            self._loot.append(self.world.root)

    @may_meet(_ALONE, _ROOT_UNKNOWN, _OTHER_ROOT)
    async def abuse(self, host):
        """With any root that it ever got, so also long after that one was replaced."""
        if not self._loot:
            return
        world, root, ops = self.world, self.rng.choice(self._loot), []
        act = self.rng.choice(("lie", "purge", "lock out", "take over"))
        if act == "take over":
            self._loot.append(await world.replace_root(host, root, by_thief=True))
            return
        admin, member = SecretKey.generate(), SecretKey.generate()

        def say(key, body, namespace=None):
            time_us = world.stamp.after(world.now_us)
            ops.append(sign(key, root.cluster, time_us, type(body).__name__, namespace, body).op)

        say(root.key, Granted(admin.public, "thief", "admin"))
        if act == "lie":
            say(admin, Granted(member.public, "thief", "writer", ("*",)))
            say(member, ClaimAdded("x", "is", "a lie"), "one")
        elif act == "purge":
            say(admin, Purged(b"".join(sorted(self.witness.acknowledged)[-2:]), "theft"))
        else:
            say(root.key, Revoked(world.hosts["host0"].keyring.admin.key.public))
        self.witness.by_thieves.update(op.op_id for op in ops)
        await host.offer(*ops)

    @may_meet(_ALONE, _ROOT_UNKNOWN, *BAD_SINCE, ("refused", "trust.db is newer than"))
    async def recover(self, host):
        async with self._owner:
            if host.node and self._stolen_at:
                before = self.world.root
                try:
                    owed = self.witness.acts_of_root(host, self._stolen_at)
                    root = await self.world.replace_root(host, since=from_us(self._stolen_at))
                    self.witness.check_kept(root, owed)
                finally:
                    if self.world.root is not before:
                        self._stolen_at = None

    async def finish(self):
        """The runbook's procedure, once every host is in reach."""
        world = self.world
        for host in world.running:
            with suppress(Refused):
                await self.recover(host)
        if world.root.grants and not self._is_held(world.root):
            await world.running[0]._send(pinning(world.root))
        self.needs_pinning |= any(self._lacks_a_handover(h.pin) for h in world.running)
        while self.needs_pinning:
            await asyncio.sleep(5)
            if not (astray := [h for h in world.running if h.pin != world.root.key.public]):
                return
            for host in astray:
                await self.pin(host)

    def _is_held(self, root):
        return any(root.grants[0].op_id in host.disk.ids() for host in self.world.running)

    def _lacks_a_handover(self, pin):
        """Whether a step from that root to today's went with the only hosts that held it."""
        while root := self.world.successors.get(pin):
            if not self._is_held(root):
                return True
            pin = root.key.public
        return False
