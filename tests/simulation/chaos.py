"""One seeded run: random work under random faults, then healing."""

import asyncio
import os
from contextlib import suppress
from datetime import timedelta
from itertools import product

from msgspec.structs import replace

from crypto.ids import from_text
from replica import ReplicaError
from sync.messages import Ask, Digests, Part, Ping
from tests.simulation import model
from tests.simulation.checks import KEYS, Record, check_run, purged_on
from tests.simulation.network import Weather
from tests.simulation.world import Disk, simulate

_SIZES = (3, 3, 3, 3, 3, 3, 4, 4, 4, 4, 4, 5, 5, 5, 6, 6, 7, 8)
_SKEWS_S = (0, 1, -1, 120, -120, 86_400, -86_400, 10 * 365 * 86_400)
_STEPS = 60
_EXPECTED_REFUSALS = {
    *("busy", "not_admin", "not_found", "refused", "revoked"),
    *("shutting_down", "timeout", "not_replicated"),
}


def run_seed(seed):
    """Returns a hash of every frame that was sent, or raises AssertionError."""
    return simulate(lambda world: Chaos(world).run(), seed)


class Chaos:
    def __init__(self, world):
        self.world = world
        self.rng = world.rng
        self.record = Record()
        self._backups = {}
        self._busy = set()
        self._tasks = []

    async def run(self):
        rng, world = self.rng, self.world
        hosts = await world.cluster(
            rng.randint(9, 20) if rng.random() < 0.05 else rng.choice(_SIZES)
        )
        await world.make_admin(hosts[1])
        liar = await world.add("liar", "reader", ()) if rng.random() < 0.25 else None
        await world.settle()
        if liar:
            del world.hosts["liar"]
            _corrupt(liar, silent=rng.random() < 0.5)

        # Each run leaves some faults out, or the rarer ones would always hide behind the others.
        faults = [fault for fault in self._faults() if rng.random() < 0.6]
        work = [self.claim] * 4 + [self.correct] * 2 + [self.retract, self.retract_value]
        for _ in range(_STEPS):
            action = rng.choice(faults if faults and rng.random() < 0.35 else work)
            host = rng.choice(world.running or [None])
            if host and host.name not in self._busy:
                self._tasks.append(asyncio.create_task(self._attempt(action, host)))
            await asyncio.sleep(rng.choice((0, 0.001, 0.02, 0.2, 0.5, 2)))

        await asyncio.gather(*self._tasks)
        world.network.weather = Weather(size_limit=world.network.weather.size_limit)
        for host in world.hosts.values():
            host.skew_s = 0
            await host.set_online(True)
        try:
            await check_run(world, self.record, liar)
        finally:
            if liar and liar.node:
                await liar.crash()
        return world.network.trace.hexdigest()

    def _faults(self):
        return [
            *(self.weather, self.partition, self.go_offline, self.replay, self.skew, self.crash),
            *(self.back_up, self.restore, self.clone, self.rotate, self.revoke, self.release),
            *(self.revoke_admin, self.compact, self.erase, self.claim_large, self.forge),
        ]

    async def _attempt(self, action, host):
        if host.node is None:
            return
        try:
            await action(host)
        except ReplicaError as error:
            if error.code not in _EXPECTED_REFUSALS:
                raise

    async def _write(self, host, request):
        node, disk = host.node, host.disk
        answer = await request
        if host.node is node:  # an answer from after a crash reached nobody
            ids = [getattr(answer, "claim_id", None) or answer.op_id]
            for op_id in map(from_text, ids):
                row = disk.db.execute(
                    "SELECT content FROM ops WHERE id = ?1 "
                    "UNION ALL SELECT content FROM quarantine WHERE op_id = ?1",
                    (op_id,),
                ).fetchone()
                if row or not node.trust.is_purged(op_id):
                    assert row, f"{host.name} acknowledged a write that is not on its disk"
                    self.record.acknowledged[op_id] = host, model.read(op_id, row[0])

    def _value(self):
        return self.rng.choice("abcd")

    async def claim(self, host):
        await self._write(host, host.claim(*self.rng.choice(KEYS), self._value()))

    async def claim_large(self, host):
        value = os.urandom(self.rng.choice((6_000, 40_000, 100_000))).hex()
        await self._write(host, host.claim(*self.rng.choice(KEYS), value))

    async def correct(self, host):
        await self._write(host, host.correct(*self.rng.choice(KEYS), self._value(), "seen"))

    async def _some_claim(self, host):
        claims = (await host.get(*self.rng.choice(KEYS))).claims
        return self.rng.choice(claims) if claims and host.node else None

    async def retract(self, host):
        if claim := await self._some_claim(host):
            where = {"namespace": claim.key.namespace, "reason": "wrong"}
            await self._write(host, host.retract(claim.claim_id, **where))

    async def retract_value(self, host):
        key = dict(zip(("namespace", "subject", "predicate"), self.rng.choice(KEYS), strict=True))
        await self._write(host, host.retract(**key, value=self._value(), reason="never"))

    async def forge(self, host):
        op = host.sign("ClaimAdded", "one", {"subject": "x", "predicate": "is", "value": "forged"})
        await host.offer(replace(op, signature=os.urandom(64)))

    async def weather(self, host):
        choose = self.rng.choice
        self.world.network.weather = Weather(
            loss=choose((0, 0.05, 0.3, 0.7)),
            duplication=choose((0, 0.3)),
            delay_s=choose((0.002, 0.1, 3)),
            size_limit=choose((None, 10_000)),
            disconnects_oversized=choose((False, True)),
        )

    async def partition(self, host):
        names = list(self.world.hosts)
        pairs = {pair for pair in product(names, names) if self.rng.random() < 0.4}
        self.world.network.weather.blocked = pairs

    async def go_offline(self, host):
        await host.set_online(not host.node.replication.wanted_online)

    async def replay(self, host):
        network = self.world.network
        for sent in self.rng.choices(network.sent, k=30):
            network.carry("eavesdropper", sent.to, sent.frame)

    async def skew(self, host):
        host.skew_s = self.rng.choice(_SKEWS_S)

    async def crash(self, host, disk=None):
        self._busy.add(host.name)
        await host.crash()
        if disk is not None:
            self.record.destroyed |= (host.disk.ids() | purged_on(host.disk)) - disk.ids()
            self.record.shared_keys.add(host.name)
            host.disk = disk
        await asyncio.sleep(self.rng.choice((0, 1, 10)))
        await host.start()
        self._busy.remove(host.name)

    async def back_up(self, host):
        self._backups[host.name] = Disk(self.rng, host.disk)

    async def restore(self, host):
        """Without a backup, the database is simply gone."""
        await self.crash(host, Disk(self.rng, self._backups.get(host.name)))

    async def clone(self, host):
        name = f"{host.name}-clone"
        if name not in self.world.hosts and len(self.world.hosts) < 20:
            self.record.shared_keys |= {host.name, name}
            await host.clone(name)

    async def rotate(self, host):
        await host.rotate_key(timeout=5)

    def _an_admin(self):
        return self.rng.choice([h for h in self.world.running if h.keyring.admin] or [None])

    async def revoke(self, host):
        if (admin := self._an_admin()) and host.name not in ("host0", "host1"):
            since = self.rng.choice((None, self.world.now - timedelta(seconds=3)))
            await admin.revoke(host.name.partition("-")[0], since=since)

    async def release(self, host):
        if admin := self._an_admin():
            await admin.release(author=host.name)

    async def revoke_admin(self, host):
        with suppress(AttributeError):  # the host crashed between the draft and the merge
            await self.world.revoke_admin(host, self.world.hosts["host1"])

    async def compact(self, host):
        if admin := self._an_admin():
            await admin.compact(grace_s=0)

    async def erase(self, host):
        if (admin := self._an_admin()) and (claim := await self._some_claim(admin)):
            await admin.erase([claim.claim_id], "private")


def _corrupt(host, *, silent):
    """Make a member announce made-up digests, then answer with more of them or not at all."""
    protocol = host.node.replication.protocol
    session, state, answer = protocol.session, protocol._state, protocol._answer
    session._state = lambda: replace(state(), roots=(os.urandom(32), os.urandom(32)))

    def lie(peer, request, now):
        if isinstance(request, Ping) or not (silent or isinstance(request, Ask)):
            answer(peer, request, now)
        elif not silent:
            parts = tuple(Part(f"{digit:x}", 1000, os.urandom(8)) for digit in range(16))
            wrong = Digests(request.request, os.urandom(32), (parts,) * len(request.prefixes))
            session.send(peer, wrong)

    protocol._answer = lie
