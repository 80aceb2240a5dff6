"""Single things that agents, operators, thieves and the weather do to a host."""

import asyncio
import os
from contextlib import asynccontextmanager
from datetime import timedelta
from itertools import product

from msgspec.structs import replace

from crypto.envelope import sign
from crypto.ids import from_text
from replica.daemon.config import Config, RetentionConfig
from replica.store.local import trust_file
from replica.times import from_us
from tests.simulation import model
from tests.simulation.branching import BranchActions
from tests.simulation.checks import KEYS, SCOPES
from tests.simulation.network import Weather
from tests.simulation.newcomers import Newcomers
from tests.simulation.refusals import BAD_SINCE, LEAVING, NO_ADMIN, NO_KEY, Refused, may_meet
from tests.simulation.roots import RootActions
from tests.simulation.world import Disk

_SKEWS_S = (0, 1, -1, 120, -120, 86_400, -86_400, 10 * 365 * 86_400)
_ADMINS = ("host0", "host1")
_AMBIGUOUS = "invalid_request", "could be any of"
_OF_A_WRITE = NO_KEY, LEAVING, ("not_permitted", "outside this replica's scope")
_GONE_MEANWHILE = ("not_found", "no claim with that id"), ("not_found", "holds no claim")


class Actions:
    def __init__(self, world, witness):
        self.world, self.witness, self.rng = world, witness, world.rng
        self._backups, self._images, self._old_keys, self._joined = {}, {}, [], 0
        self.work = [self.claim] * 4 + [self.correct] * 2 + [self.retract, self.retract_value]
        self.work += [self.link, self.judge, self.conclude, self.claim_for_a_while]
        branches = BranchActions(world, witness)
        self.work += [self.converse, *[branches.speculate] * 4, branches.finish]
        self.roots, self.newcomers = RootActions(world, witness), Newcomers(self)
        self.faults = [
            *(self.roots.replace, self.roots.pin, self.roots.abuse, self.rotate_all),
            *(self.weather, self.partition, self.go_offline, self.replay, self.skew, self.crash),
            *(self.back_up, self.restore, self.take_image, self.put_back, self.start_alone),
            *(self.clone, self.delete, self.join, self.rotate, self.schedule_rotation),
            *(self.revoke, self.release, self.release_one, self.revoke_admin),
            *(self.compact, self.erase, self.claim_large, self.forge, self.use_old_key),
            *(self.lose_trust_file, self.schedule_compaction),
        ]

    # Agents

    async def _write(self, host, request):
        node, answer = host.node, await request
        op_id = getattr(answer, "claim_id", None) or answer.op_id
        if host.node is node:  # an answer from after a crash reached nobody
            self.witness.acknowledge(host, from_text(op_id))
        return op_id

    def _value(self):
        return self.rng.choice("abcd")

    def _context(self):
        return self.rng.choice([{}, {}, {}, {"env": "a"}, {"env": "b"}, {"env": "a", "zone": "1"}])

    @may_meet(*_OF_A_WRITE)
    async def claim(self, host):
        said = *self.rng.choice(KEYS), self._value()
        return await self._write(host, host.claim(*said, context=self._context()))

    @may_meet(*_OF_A_WRITE)
    async def claim_for_a_while(self, host):
        said, until = (*self.rng.choice(KEYS), self._value()), self.world.now + timedelta(hours=6)
        await self._write(host, host.claim(*said, valid_until=until))

    @may_meet(*_OF_A_WRITE)
    async def conclude(self, host):
        if below := await self._some_claim(host):
            said = below.key.namespace, *self.rng.choice(KEYS)[1:], self._value()
            await self._write(host, host.claim(*said, derived_from=[below.claim_id]))

    @may_meet(*_OF_A_WRITE)
    async def converse(self, host):
        """A value that is new to a conversation, and at once withdrawn, must be in its news."""
        node, key, value = host.node, ("one", "talk", "note"), self.rng.random()
        claim_id = await self._write(host, host.claim(*key, value))
        told = await host.brief("one", conversation=str(value), budget=10**6)
        gone = await host.forget(*key, value, reason="private", erase=self.rng.random() < 0.5)
        news = await host.brief("one", conversation=str(value), budget=10**6)
        was_told = any(claim_id in item.claim_ids for item in told.items)
        if was_told and gone.retracted and host.node is node:
            assert any(item.kind == "news" for item in news.items), f"{host.name} told no news"

    @may_meet(*_OF_A_WRITE, *_GONE_MEANWHILE)
    async def judge(self, host):
        """Two sides of a conflict, where there is one."""
        conflicts = (await host.conflicts("one")).items
        sides = self.rng.choice(conflicts).candidates if conflicts else ()
        if len(ids := sorted({c.claim_ref: c.claim_id for c in sides}.values())) > 1:
            a, b = self.rng.sample(ids, 2)
            verdict = self.rng.choice(("same_value", "same_value", "replaces", "contradicts"))
            node, said = host.node, [{"a": a, "b": b, "verdict": verdict}]
            (ruling,) = (await host.judge("one", said)).results
            if ruling.link_id and host.node is node:
                self.witness.acknowledge(host, from_text(ruling.link_id))

    @may_meet(*_OF_A_WRITE, *_GONE_MEANWHILE)
    async def link(self, host):
        """Or undo one."""
        made = [c for c in (await host.view("one")).selected if ":" in c.key.predicate]
        pair = [await self._some_claim(host) for _ in "ab"]
        links = [
            ("same_subject", "x", "y"),
            ("same_predicate", "is", "was"),
            ("many_values", "was"),
            ("pinned", "x", "is"),
        ]
        if (
            len(ids := {c.claim_ref: c.claim_id for c in pair if c and c.key.namespace == "one"})
            == 2
        ):
            links += [("contradicts", *ids.values()), ("same_value", *ids.values())] * 3
        if made and self.rng.random() < 0.3:
            await self._write(host, host.retract(self.rng.choice(made).claim_id, reason="not so"))
        else:
            await self._write(host, host.link("one", *self.rng.choice(links), reason="so it seems"))

    @may_meet(*_OF_A_WRITE)
    async def claim_large(self, host):
        value = os.urandom(self.rng.choice((6_000, 40_000, 100_000))).hex()
        await self._write(host, host.claim(*self.rng.choice(KEYS), value))

    @may_meet(*_OF_A_WRITE, ("refused", "takes many values"))
    async def correct(self, host):
        said = *self.rng.choice(KEYS), self._value(), "seen"
        await self._write(host, host.correct(*said, context=self._context()))

    async def _some_claim(self, host):
        claims = (await host.get(*self.rng.choice(KEYS))).claims
        return self.rng.choice(claims) if claims and host.node else None

    @may_meet(*_OF_A_WRITE)
    async def retract(self, host):
        if claim := await self._some_claim(host):
            where = {"namespace": claim.key.namespace, "reason": "wrong"}
            await self._write(host, host.retract(claim.claim_id, **where))

    @may_meet(*_OF_A_WRITE)
    async def retract_value(self, host):
        key = dict(zip(("namespace", "subject", "predicate"), self.rng.choice(KEYS), strict=True))
        await self._write(host, host.retract(**key, value=self._value(), reason="never"))

    # Thieves and the weather

    @may_meet()
    async def forge(self, host):
        op = host.sign("ClaimAdded", "one", {"subject": "x", "predicate": "is", "value": "forged"})
        await host.offer(replace(op, signature=os.urandom(64)))

    @may_meet()
    async def use_old_key(self, host):
        if self._old_keys:
            key, said = (
                self.rng.choice(self._old_keys),
                {"subject": "x", "predicate": "is", "value": "old"},
            )
            time_us = self.world.stamp.after(self.world.now_us)
            op = sign(key, host.keyring.cluster, time_us, "ClaimAdded", "one", said).op
            self.witness.by_dead_keys.add(op.op_id)
            await host.offer(op)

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

    @may_meet()
    async def go_offline(self, host):
        await host.set_online(not host.node.replication.wanted_online)

    async def replay(self, host):
        network = self.world.network
        for sent in self.rng.choices(network.sent, k=30):
            network.carry("eavesdropper", sent.to, sent.frame, self._any_broker(sent))

    def _any_broker(self, sent):
        brokers = sorted({link.broker for link in self.world.network.links})
        return self.rng.choice(brokers) if len(brokers) > 1 else sent.broker

    async def skew(self, host):
        self.set_clock(host, self.rng.choice(_SKEWS_S))

    def set_clock(self, host, skew_s):
        host.skew_s = skew_s
        self.witness.skews.append((host.name, skew_s))

    # Disks and hosts

    @asynccontextmanager
    async def stopped(self, host):
        if host.node is None:
            raise Refused(f"{host.name} is already down")
        await host.crash()
        try:
            yield
        finally:
            await host.start()

    async def crash(self, host):
        async with self.stopped(host):
            await asyncio.sleep(self.rng.choice((0, 1, 10)))

    def _throw_away(self, disk):
        self.witness.destroyed |= disk.ids() | (disk.notes.ever_held if disk.notes else set())
        others = (host.disk for host in self.world.hosts.values() if host.disk is not disk)
        self.witness.once_held_by_nobody |= disk.ids().difference(*(d.ids() for d in others))

    async def back_up(self, host):
        backup = self._backups[host.name] = Disk(self.rng, host.disk)
        if self.rng.random() < 0.5:  # as `replica backup` marks it; a plain copy has no such mark
            backup.db.execute("DELETE FROM meta WHERE name = 'complete_since'")

    async def restore(self, host):
        """Without a backup, the database is simply gone. The rest of the home stays."""
        async with self.stopped(host):
            self._throw_away(host.disk)
            host.disk = Disk(self.rng, self._backups.get(host.name))
            await asyncio.sleep(self.rng.choice((0, 1, 10)))

    async def lose_trust_file(self, host):
        async with self.stopped(host):
            host.trust_db = trust_file.open_file(None)

    async def take_image(self, host):
        self._images[host.name] = host.image()

    async def put_back(self, host):
        if image := self._images.get(host.name):
            self.roots.needs_pinning |= self.world.root.key.public != self.world.root.cluster
            async with self.stopped(host):
                self._throw_away(host.disk)
                key = image.keyring.member.key.public
                if key != host.keyring.member.key.public:
                    self.witness.left_behind.add(key)
                host.put_back(image.copy(self.rng))

    @asynccontextmanager
    async def alone(self, host, heard=None):
        """Nobody hears it meanwhile, and it hears nobody, or only one other."""
        heard = heard.name if heard else self.rng.choice([host.name, host.name, *self.world.hosts])
        others = [name for name in self.world.hosts if name not in (host.name, heard)]
        pairs = {*product([host.name], others), *product(others, [host.name])}
        pairs |= {*product([heard], others), *product(others, [heard])}
        (blocked := self.world.network.weather.blocked).update(pairs)
        try:
            yield
            await asyncio.sleep(self.rng.choice((4, 12, 30)))
        finally:
            blocked -= pairs

    async def start_alone(self, host):
        async with self.alone(host), self.stopped(host):
            pass

    async def clone(self, host):
        name = f"{host.name}-clone"
        if name not in self.world.hosts and len(self.world.hosts) < 20:
            keys = host.keyring.member.key, *host.keyring.waiting.values()
            self.witness.cloned.update(key.public for key in keys)
            await host.clone(name)

    async def vanish(self, host):
        if host.node and not host.name.startswith(_ADMINS) and len(self.world.hosts) > 2:
            del self.world.hosts[host.name]
            self._throw_away(host.disk)
            for copies in (self._backups, self._images):  # another may take its name
                copies.pop(host.name, None)
            await host.crash()
            return True
        return False

    async def delete(self, host):
        """For good. Sooner or later, or never, an operator revokes it."""
        if await self.vanish(host):
            await asyncio.sleep(self.rng.choice((0, 1, 10)))
            if self.rng.random() < 0.8:
                await self.revoke(host)

    @may_meet(NO_ADMIN)
    async def join(self, host):
        if self._joined < 2:
            self._joined += 1
            reads = self.rng.choice([None, self.rng.choice(SCOPES)])
            await self.world.add(f"late{self._joined}", by=self.admin(), reads=reads)

    # Operators

    def admin(self):
        if admins := [host for host in self.world.running if host.keyring.admin]:
            return self.rng.choice(admins)
        raise Refused("no admin is running")

    @may_meet(
        NO_KEY,
        ("refused", "has not caught up"),
        ("refused", "has another successor"),
        ("timeout", "the old key is still valid"),
    )
    async def rotate(self, host):
        keyring, alone = host.keyring, self.rng.random() < 0.2
        self._old_keys.append(keyring.member.key)
        rotate = host.rotate_key(timeout=5, alone=alone)
        try:
            self._note_by_hand(host)
            await rotate
        finally:
            self._note_by_hand(host)

    @may_meet(NO_ADMIN)
    async def rotate_all(self, host):
        await self.admin().rotate_all(timeout=5)

    def _note_by_hand(self, host):
        grants = (model.read(op.op_id, op.content).body for op in host.keyring.member.grants)
        self.witness.rotated_by_hand.update(grant.get("key") for grant in grants)

    async def schedule_rotation(self, host):
        self._old_keys.append(host.keyring.member.key)
        async with self.stopped(host):
            host.config = Config(rotate_after=self.rng.choice(("10s", "30s")))

    async def schedule_compaction(self, host, skew_s=None):
        """An admin starts with it, and perhaps with a wrong clock."""
        async with self.stopped(admin := host if host.keyring.admin else self.admin()):
            admin.config = Config(retention=RetentionConfig("1h", expired="*"))
            self.set_clock(admin, self.rng.choice(_SKEWS_S) if skew_s is None else skew_s)

    async def revoke(self, host):
        if not host.name.startswith(_ADMINS):
            await self.revoke_on(self.admin(), host, backdated=self.rng.random() >= 0.5)

    @may_meet(NO_ADMIN, ("not_found", "no member is named"), _AMBIGUOUS, *BAD_SINCE)
    async def revoke_on(self, admin, host, *, backdated):
        name = host.name.partition("-")[0]
        if not backdated:
            await admin.revoke(name)
            return
        since_us = self.world.now_us - 3_000_000
        with self.witness.backdating(admin, name, since_us):
            await admin.revoke(name, since=from_us(since_us))

    @may_meet(
        NO_ADMIN, ("not_found", "is held as revoked"), ("not_found", "nobody is named"), _AMBIGUOUS
    )
    async def release(self, host):
        await self.admin().release(author=host.name)

    @may_meet(NO_ADMIN, ("not_found", "it may have been released"))
    async def release_one(self, host):
        admin = self.admin()
        if items := (await admin.quarantine("revoked_key")).items:
            await admin.release([self.rng.choice(items).id])

    @may_meet(("not_found", "no admin is named"))
    async def revoke_admin(self, host):
        await self.world.revoke_admin(host, self.world.hosts["host1"])

    @may_meet(NO_ADMIN)
    async def compact(self, host):
        await self.admin().compact(grace_s=0)

    @may_meet(NO_ADMIN, ("not_found", "no op here has an id"))
    async def erase(self, host):
        admin = self.admin()
        if claim := await self._some_claim(admin):
            await admin.erase([claim.claim_id], "private")
