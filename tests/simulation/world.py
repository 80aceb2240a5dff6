"""Hosts that run the real node, store and protocol, on simulated disks, clocks and links."""

import asyncio
import copy
import inspect
import random
import sqlite3
from contextlib import AsyncExitStack
from functools import wraps
from itertools import combinations, permutations
from typing import NamedTuple

from msgspec.structs import replace

from crypto.envelope import sign
from crypto.ids import to_text
from crypto.invitation import Invitation
from crypto.keyfile import Credential
from crypto.keys import SecretKey
from crypto.statements import Granted
from replica import Replica, ReplicaError
from replica.api import endpoints
from replica.api.writes import Merged
from replica.client.methods import make
from replica.daemon.config import BrokerConfig, Config
from replica.daemon.service import Parts, running
from replica.membership.entry import welcoming
from replica.membership.keyring import Keyring
from replica.membership.revocation import sign_draft
from replica.memory.contracts import Functions
from replica.root_key import new_root, pinning
from replica.store import admission
from replica.store.database import connect
from replica.store.local import trust_file
from replica.store.signer import Stamp
from replica.times import from_us
from sync import frames, join
from sync.messages import Lane
from tests.simulation.clock import run_virtually
from tests.simulation.network import FIRST, Network, SimulatedLink

EPOCH_US = 1_780_000_000_000_000
_DISK_LATENCY_S = 0.001


class Disk:
    """Real SQLite, in memory. Time passes around each call, so that other events can cut in."""

    def __init__(self, rng, source=None):
        self.db = connect(None, writer=True)
        self._rng = rng
        self._turn = asyncio.Lock()
        self.after_change = lambda: None
        self.notes = copy.copy(source.notes) if source else None
        """What a witness remembers of this disk. It goes wherever the data does."""
        if source is not None:
            sqlite3.Connection.backup(source.db, self.db)

    async def run(self, work):
        async with self._turn:
            await asyncio.sleep(self._rng.random() * _DISK_LATENCY_S)
            changes, result = self.db.total_changes, work(self.db)
            if self.db.total_changes != changes:
                self.after_change()
            await asyncio.sleep(self._rng.random() * _DISK_LATENCY_S)
            return result

    async def close(self):
        pass

    def ids(self):
        if not self.db.execute("PRAGMA user_version").fetchone()[0]:
            return set()
        return {op_id for (op_id,) in self.db.execute("SELECT id FROM ops")}


def copy_of(db):
    db.backup(copied := connect(None, writer=True))
    return copied


def copy_keys(keyring):
    copied = copy.copy(keyring)
    copied.waiting = dict(keyring.waiting)
    return copied


class Image(NamedTuple):
    """A copy of a whole home, keys and all."""

    disk: Disk
    keyring: Keyring
    trust_db: sqlite3.Connection
    retired: dict

    def copy(self, rng):
        return Image(
            Disk(rng, self.disk), copy_keys(self.keyring), copy_of(self.trust_db), {**self.retired}
        )


class Host:
    """It has the methods of `Replica` while it is running."""

    def __init__(self, world, name, keyring, disk=None):
        self.world = world
        self.name = name
        self.keyring = keyring
        self.disk = disk or Disk(world.rng)
        self.trust_db = trust_file.open_file(None)
        self.retired = {}
        """For a witness: each key that this home has seen revoked, with those revocations."""
        self.config = Config()
        self.functions = Functions()
        self.skew_s = 0.0
        self.move = None
        self.node = self.replica = self.wires = self._stack = None

    def __getattr__(self, name):
        if self.replica is None:
            raise ReplicaError("shutting_down", f"{self.name} is down")
        return getattr(self.replica, name)

    def clock_us(self):
        return self.world.now_us + int(self.skew_s * 1e6)

    async def start(self):
        disk = self.disk
        disk.after_change = lambda: disk is self.disk and self.world.after_change(self)

        async def open_disk(path, *, writer):
            return disk

        async def open_search(path, *, writer):
            self.search_disk = Disk(random.Random(0))
            return self.search_disk

        def open_link(ways, cluster):
            wires.append(link := SimulatedLink(self.world.network, self.name, ways))
            link.cut = wires[0].cut
            return link

        self.wires = wires = []
        self._stack, broker = AsyncExitStack(), BrokerConfig(f"mqtt://{FIRST}")
        config = replace(self.config, broker=self.config.broker or broker)
        about = self.keyring, config, None, open_link, self.functions, self.clock_us
        parts = Parts(
            *about,
            open_disk,
            open_trust_file=lambda db=self.trust_db: db,
            connect_search=open_search,
            move_in=self.move,
        )
        self.service = await self._stack.enter_async_context(running(parts))
        node = self.service.node
        node.failed.add_done_callback(lambda failed: self.world.errors.append(failed.result()))
        self.node, self.replica = node, Replica(self.service)
        return self

    async def crash(self):
        """What is on disk at this instant survives. The old node winds down on what is left."""
        for wire in self.wires:
            wire.cut = True
            wire.drop()
        self.put_back(self.image())
        self.node = self.replica = None
        await self._stack.aclose()

    @property
    def wire(self):
        return self.wires[0]

    def image(self):
        return Image(self.disk, self.keyring, self.trust_db, self.retired).copy(self.world.rng)

    def put_back(self, image):
        self.disk, self.keyring, self.trust_db, self.retired = image

    async def restart(self):
        await self.crash()
        await self.start()

    async def clone(self, name, *, with_database=True):
        disk = Disk(self.world.rng, self.disk if with_database else None)
        host = self.world.hosts[name] = Host(self.world, name, copy_keys(self.keyring), disk)
        if with_database:
            host.trust_db = copy_of(self.trust_db)
        return await host.start()

    def commits_stalled(self):
        """As during one long transaction: it still reads, and answers its peers."""
        return self.node.store._turn

    async def call(self, endpoint, **fields):
        return await self._send(make(endpoint, **fields))

    async def offer(self, *ops):
        node = self._node
        checked = await node.verifier.check(ops)
        done = await node.store.write(admission.admit, checked, "test")
        return Merged(done.added, done.duplicates, len(done.faults))

    def sign(self, kind, namespace, body, *, time_us=None, admin=False):
        """An op under this host's key that goes past its own checks, as a thief's would."""
        key = (self.keyring.admin if admin else self.keyring.member).key
        time_us = time_us or self.world.stamp.after(self.clock_us())
        return sign(key, self.keyring.cluster, time_us, kind, namespace, body).op

    async def values(self, *key, **options):
        return [claim.value for claim in (await self.get(*key, **options)).claims]

    async def reasons(self):
        return [item.reason for item in (await self.quarantine(limit=1000)).items]

    async def warnings(self):
        return " ".join((await self.status()).warnings)

    async def codes(self):
        return [problem.code for problem in (await self.status()).problems]

    @property
    def root(self):
        return self.node.store.tries[Lane.OPS].root

    @property
    def reads(self):
        return self.node.replication.reads

    @property
    def pin(self):
        return self.node.trust.roots.pin.key

    def agrees_with(self, other):
        if self.reads is None and other.reads is None:
            return self.root == other.root
        ours, theirs = (
            a.node.replication.scopes.tries.get(b.reads) for a, b in permutations((self, other))
        )
        return None not in (ours, theirs) and ours.root == theirs.root

    @property
    def is_member(self):
        return self.node.trust.members.is_active(self.node.signer.member.public)


class World:
    patience_s = 600.0

    def __init__(self, seed, errors=None):
        self.rng = random.Random(seed)
        self.network = Network(self.rng)
        self.hosts = {}
        self.arriving = set()
        self.errors = [] if errors is None else errors
        self.stamp = Stamp()
        self.root = None
        self.successors = {}
        """For each root that its owner replaced, the next."""
        self.after_change = lambda host: None
        self._loop = asyncio.get_running_loop()
        self._loop.set_exception_handler(
            lambda loop, context: self.errors.append(context.get("exception") or context)
        )

    @property
    def time(self):
        return self._loop.time()

    @property
    def now_us(self):
        return EPOCH_US + int(self.time * 1e6)

    @property
    def now(self):
        return from_us(self.now_us)

    @property
    def running(self):
        return [host for host in self.hosts.values() if host.node]

    async def add(self, name, role="writer", namespaces=("*",), **terms):
        return await self._start(await self.enrol(name, role, namespaces, **terms))

    async def enrol(self, name, role="writer", namespaces=("*",), *, by=None, reads=None):
        """The first host founds the cluster, and by default lets the others in."""
        if self.root is None:
            keyring, self.root = Keyring.found(name, self.now_us)
            pin = keyring.cluster
        else:
            node, key = (by or next(iter(self.hosts.values())))._node, SecretKey.generate()
            await node.store.write(
                welcoming.grant,
                node.signer,
                Granted(key.public, name, role, reads or namespaces, reads=reads),
            )
            grants, pin = tuple(node.trust.lineage(key.public)), node.trust.roots.pin.key
            keyring = Keyring(None, Credential("member", self.root.cluster, key, grants), None)
        return self._new_home(name, keyring, pin)

    def _new_home(self, name, keyring, pin):
        host = Host(self, name, keyring)
        if pin != keyring.cluster:
            trust_file.add_pin(host.trust_db, pin, self.now_us)
        return host

    async def _start(self, host):
        self.hosts[host.name] = host
        return await host.start()

    async def join(self, name, token, *, again=False, by=None):
        """By an invitation, by default of the first host's."""
        invitation, key, run = (
            Invitation.from_token(token),
            SecretKey.generate(),
            bytes(frames.RUN_BYTES),
        )
        node = (by or next(iter(self.hosts.values())))._node
        request = frames.parse(join.request_frame(invitation, run, key, name, again=again))
        self.arriving.add(name)
        try:
            answer = await welcoming.answer(node, request)
        finally:
            self.arriving.discard(name)
        if answer is None:
            raise ReplicaError("timeout", "no admin answered")
        welcome = join.read_welcome(invitation, run, frames.parse(answer))
        if welcome.refusal:
            raise ReplicaError("refused", welcome.refusal)
        held = Credential(
            "member", invitation.cluster, key, tuple(map(frames.op_from_wire, welcome.grants))
        )
        pin = invitation.root or held.cluster
        return await self._start(self._new_home(name, Keyring(None, held, None), pin))

    async def cluster(self, count, scopes=()):
        """The last hosts get the scopes."""
        scopes = [None] * (count - len(scopes)) + [*scopes]
        hosts = [await self.add(f"host{n}", reads=scope) for n, scope in enumerate(scopes)]
        await self.settle()
        await self.until(lambda: all(h.node.completeness.reached for h in hosts), "catching up")
        return hosts

    async def until(self, condition, what, timeout=None):
        timeout = timeout or self.patience_s
        deadline, pause = self.time + timeout, 0.01
        while not condition():
            assert not self.errors, self.errors[0]
            assert self.time < deadline, f"waited {timeout} s in vain for {what}"
            await asyncio.sleep(pause := min(1.0, 1.3 * pause))

    async def settle(self, *hosts):
        """Wait until these hosts, by default all online members, hold the same ops."""

        def agree():
            online = [h for h in self.running if h.node.replication.wanted_online]
            trust = {h.node.store.tries[Lane.TRUST].root for h in hosts or online}
            pairs = combinations([h for h in hosts or online if h.is_member], 2)
            return len(trust) == 1 and all(a.agrees_with(b) for a, b in pairs)

        await self.until(agree, "replicas to agree")

    async def cut(self, *hosts):
        for host in hosts:
            await host.set_online(False)

    async def heal(self):
        for host in self.running:
            await host.set_online(True)
        await self.settle()

    def as_root(self, ops, root=None):
        def sign_op(kind, body):
            time_us = self.stamp.after(self.now_us)
            ops.append(
                sign((root or self.root).key, self.root.cluster, time_us, kind, None, body).op
            )
            return ops[-1].op_id

        return sign_op

    async def make_admin(self, host):
        ops, state = [], await host.call(endpoints.ADMIN_KEY, create=True)
        self.as_root(ops)("Granted", Granted(state.next, state.name, "admin"))
        await host.offer(*ops)
        await host.call(endpoints.ADMIN_KEY)

    async def revoke_admin(self, host, admin, **options):
        name = to_text(admin.keyring.admin.key.public)
        plan = await host.call(endpoints.ADMIN_REVOKE, name=name, **options)
        await self.sign_as_root(host, plan.drafts)

    async def sign_as_root(self, host, drafts):
        ops = []
        for draft in drafts:
            sign_draft(draft, self.as_root(ops))
        await host.offer(*ops)

    async def replace_root(self, host, old=None, *, by_thief=False, **options):
        """With `old`, the other hosts follow by themselves."""
        plan = await host.call(endpoints.REPLACE_ROOT, **options)
        root = new_root(plan, self.root.cluster, old, self.stamp.after(self.now_us))
        if not by_thief:
            self.successors[self.root.key.public] = root
            self.root = root
        await host._send(pinning(root))
        return root

    async def close(self):
        for host in self.running:
            await host.crash()


def simulate(scenario, seed=0, limit_s=float("inf")):
    async def main():
        world = World(seed)
        try:
            result = await scenario(world)
            assert not world.errors, world.errors[0]
            return result
        finally:
            await world.close()

    return run_virtually(main, seed, limit_s)


def simulated(test):
    """Runs an async test, whose first argument is a `World`, on virtual time."""

    @wraps(test)
    def run(**fixtures):
        simulate(lambda world: test(world, **fixtures))

    del run.__wrapped__
    run.__signature__ = inspect.Signature([*inspect.signature(test).parameters.values()][1:])
    return run
