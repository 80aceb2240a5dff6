"""Rehearsals of a rotation, a theft and a new root, on throwaway daemons under steady writes."""

import shutil
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Literal

from crypto.envelope import sign
from crypto.ids import from_text, to_text
from crypto.keyfile import Credential
from crypto.keys import SecretKey
from crypto.statements import Granted
from replica.api import endpoints
from replica.client.blocking import Client
from replica.client.methods import make
from replica.daemon.config import BrokerConfig
from replica.errors import ReplicaError
from replica.lab.cluster import LocalCluster, replica_names, throwaway_cluster, wait_until
from replica.lab.inspection import offer, view_hash
from replica.lab.load import SteadyWrites
from replica.lab.steps import Report, StepFailedError, Steps, promise
from replica.limits import MAX_PAGE
from replica.membership.keyring import key_path, read_key
from replica.root_key import new_root, pinning
from replica.store.bodies import ClaimAdded
from replica.times import wall_clock_us

SPREAD_TIMEOUT_S = 30.0
_WARM_UP_WRITES = 10
_FACTS = 5
_THIEF = "thief"


def run_drill(
    kind: Literal["rotation", "theft", "root"], replicas: int, broker: BrokerConfig | None
) -> Report:
    with throwaway_cluster() as cluster:
        cluster.broker = broker
        if broker is None:
            cluster.start_broker("embedded")
        cluster.add(replica_names(replicas))
        cluster.sync()
        with SteadyWrites({name: cluster[name] for name in cluster.names}) as writes:
            drill = _Drill(cluster, writes)
            with suppress(StepFailedError):  # the report shows which, and why
                {"rotation": drill.rotation, "theft": drill.theft, "root": drill.root}[kind]()
        lost = drill.lost()
        quarantined = max(cluster[name].status().quarantined for name in drill.members)
        steps, cluster_id = drill.steps, cluster[cluster.names[0]].status().cluster
    counts = len(writes.ids), len(lost), quarantined
    passed = not lost and steps.are_ok
    return Report(kind, replicas, passed, steps.taken, *counts, cluster_id, steps.started)


class _Drill:
    def __init__(self, cluster: LocalCluster, writes: SteadyWrites) -> None:
        self.steps = self._step = Steps()
        self.members = list(cluster.names)
        self._cluster = cluster
        self._writes = writes
        self._admin = cluster[cluster.names[0]]
        self._away = cluster.names[-1]
        self._in_reach = cluster.names[:-1]

    def _spread(self, what: str, names: Iterable[str], shows: Callable[[Client], bool]) -> None:
        for name in names:
            client = self._cluster[name]
            wait_until(lambda: shows(client), f"{name} to show {what}", SPREAD_TIMEOUT_S)  # noqa: B023
        self.steps.has_spread()

    def _let_writes_flow(self, names: Iterable[str]) -> None:
        written = self._writes.acknowledged
        goals = {name: len(written[name]) + _WARM_UP_WRITES for name in names}
        wait_until(
            lambda: all(len(written[name]) >= goal for name, goal in goals.items()),
            "writes to go on",
            SPREAD_TIMEOUT_S,
        )

    def _send_one_away(self) -> None:
        with self._step(f"cut {self._away} off, still writing"):
            self._cluster[self._away].set_online(False)
            self._let_writes_flow(self.members)

    def lost(self) -> set[str]:
        """A drill that failed halfway is healed first, so that a write on its way isn't counted."""
        with suppress(ReplicaError):  # what a failed sync leaves missing is counted below
            self._cluster[self._away].set_online(True)
            self._cluster.sync(self.members, SPREAD_TIMEOUT_S)
        missing = (self._writes.missing_from(self._cluster[name]) for name in self.members)
        return set().union(*missing)

    def _compare(self) -> None:
        with self._step("stop writing, and compare") as step:
            self._writes.stop()
            self._cluster.sync(self.members, SPREAD_TIMEOUT_S)
            clients = [self._cluster[name] for name in self.members]
            states = {(client.status().digest, view_hash(client)) for client in clients}
            promise(len(states) == 1, "digests or views differ")
            lost = self._writes.missing_from(self._admin)
            promise(not lost, f"{len(lost)} acknowledged writes are missing")
            step.detail = f"{len(clients)} replicas have one digest and one view"

    def rotation(self) -> None:
        cluster = self._cluster
        self._send_one_away()
        old = read_key(key_path(cluster.home(self._in_reach[-1]).path, "member"), "member")
        keys = {name: self._rotate(name, self._in_reach) for name in reversed(self._in_reach)}
        with self._step(f"bring {self._away} back"):
            cluster[self._away].set_online(True)
            self._spread("the new keys", [self._away], lambda client: _shows_keys(client, keys))
        self._rotate(self._away, self.members)
        self._compare()
        with self._step("check that no write was held up") as step:
            promise(not self._writes.refused, f"writes were refused: {self._writes.refused}")
            held = sum(cluster[name].status().quarantined for name in self.members)
            promise(not held, f"{held} honest ops are in quarantine")
            step.detail = "none refused, none quarantined"
        with self._step("sign with a retired key") as step:
            body = ClaimAdded("retired", "key", True)
            op = sign(old.key, old.cluster, wall_clock_us(), "ClaimAdded", "drill", body).op
            promise(offer(self._admin, [op]).quarantined, "the retired key still counts")
            step.detail = "that 1 op is quarantined as revoked_key"

    def _rotate(self, name: str, audience: list[str]) -> str:
        with self._step(f"rotate the key of {name}") as step:
            client, home = self._cluster[name], self._cluster.home(name).path
            old = client.status().key
            new = client.rotate_key(SPREAD_TIMEOUT_S).key
            promise(new != old, "the key did not change")
            self._spread("the new key", audience, lambda peer: _shows_keys(peer, {name: new}))
            promise(
                not key_path(home, "member", waiting=True).exists(), "a second key file remains"
            )
            step.detail = f"{old[:8]} to {new[:8]}"
        return new

    def theft(self) -> None:
        cluster, admin, victim = self._cluster, self._admin, self._cluster.names[1]
        with self._step("record true facts"):
            facts = [("drill", f"fact-{n}", "is") for n in range(_FACTS)]
            ids = [
                admin.claim(*key, "true", wait_for=len(self.members) - 1).claim_id for key in facts
            ]

        def believes(client: Client, value: str) -> bool:
            return all([c.value for c in client.get(*key).claims] == [value] for key in facts)

        self._send_one_away()
        stolen_at = datetime.now(UTC)
        with self._step(f"steal the key of {victim}; replace the facts") as step:
            thief = self._start_thief(victim)
            for key, claim_id in zip(facts, ids, strict=True):
                thief.retract(claim_id, namespace=key[0], reason="stolen key")
                thief.claim(*key, "false")
            self._spread("the lies", self._in_reach, lambda client: believes(client, "false"))
            step.detail = f"{_FACTS} retractions and {_FACTS} lies took effect"
        for group in (self.members, self._in_reach):
            group.remove(victim)
        with self._step(f"revoke {victim} since the theft") as step:
            revocation = admin.revoke(victim, since=stolen_at)
            self._spread("the true facts", self._in_reach, lambda client: believes(client, "true"))
            step.detail = f"{revocation.kept} ops kept, {revocation.dropped} quarantined"
        self._check_locked_out(thief, victim)
        with self._step(f"bring {self._away} back"):
            cluster[self._away].set_online(True)
            self._spread(
                "the revocation", [self._away], lambda client: _shows_revoked(client, victim)
            )
        self._release_honest_writes(victim)
        self._compare()
        with self._step("check that no lie survives"):
            promise(all(believes(cluster[n], "true") for n in self.members), "a lie is believed")

    def _start_thief(self, victim: str) -> Client:
        source, copy = self._cluster.home(victim), self._cluster.home(_THIEF)
        copy.path.mkdir(0o700)
        shutil.copy(source.config, copy.path)
        shutil.copy(key_path(source.path, "member"), copy.path)
        self._cluster.start(_THIEF)
        return self._cluster[_THIEF]

    def _check_locked_out(self, thief: Client, victim: str) -> None:
        with self._step("check that the key is locked out") as step:
            self._spread("the revocation", [_THIEF, victim], lambda c: _shows_revoked(c, victim))
            self._admin.claim("drill", "secret", "is", "written after the revocation")
            self._let_writes_flow(self._in_reach)
            promise(not thief.get("drill", "secret", "is").claims, "the thief still gets memory")
            wait_until(lambda: victim in self._writes.refused, "a refused write", SPREAD_TIMEOUT_S)
            step.detail = "it reads nothing new, and its writes are refused"

    def _release_honest_writes(self, victim: str) -> None:
        with self._step(f"export, review and release the honest writes of {victim}") as step:
            bundle = self._cluster.directory / "victim.bundle"
            self._cluster[victim].export_bundle(bundle)
            self._admin.import_bundle(bundle)
            page = self._admin.quarantine(author=victim, limit=MAX_PAGE)
            items = list(page.items)
            while page.next:
                page = self._admin.quarantine(author=victim, limit=MAX_PAGE, cursor=page.next)
                items += page.items
            written = set(self._writes.acknowledged[victim])
            honest = [item.id for item in items if item.op_id in written]
            step.detail = f"{self._admin.release(honest).released if honest else 0} released"

    def root(self) -> None:
        cluster, admin = self._cluster, self._admin
        first = read_key(cluster.home(cluster.names[0]).root_key, "root")
        self._send_one_away()
        with self._step("replace the root with the old key"):
            second = self._replace_root(first)
            self._spread_root(second, self._in_reach)
        with self._step(f"bring {self._away} back"):
            cluster[self._away].set_online(True)
            self._spread_root(second, self.members)
        with self._step("sign with the retired root") as step:
            promise(not self._grant_admin(first, _THIEF), "the retired root still counts")
            step.detail = "that 1 op is quarantined as not_permitted"
        stolen_at = datetime.now(UTC)
        with self._step("steal the new root; add an admin, and move every pin"):
            promise(self._grant_admin(second, _THIEF), "the stolen key did nothing")
            self._spread_root(self._replace_root(second), self.members)
        with self._step("replace the root since the theft, and pin it on each host"):
            third = self._replace_root(None, since=stolen_at)
            for name in self.members[1:]:
                cluster[name].pin_root(to_text(third.key.public))
            self._spread_root(third, self.members)
        with self._step("check that only the new root counts") as step:
            self._spread("no thief", self.members, lambda client: not _lists(client, _THIEF))
            promise(self._grant_admin(third, "spare"), "the new root does not count")
            self._spread("its admin", self.members, lambda client: _lists(client, "spare"))
            promise(admin.status().admin, "the first admin was lost")
            held = admin.quarantine(limit=MAX_PAGE).items
            promise(not any(item.namespace for item in held), "honest writes are in quarantine")
            step.detail = f"only {len(held)} acts of the old roots and the thief are quarantined"
        self._compare()
        with self._step("check that no write was held up"):
            promise(not self._writes.refused, f"writes were refused: {self._writes.refused}")

    def _replace_root(self, old: Credential | None, since: datetime | None = None) -> Credential:
        plan = self._admin._send(make(endpoints.REPLACE_ROOT, since=since))
        root = new_root(plan, from_text(self._admin.status().cluster), old, wall_clock_us())
        self._admin._send(pinning(root))
        return root

    def _spread_root(self, root: Credential, names: Iterable[str]) -> None:
        key = to_text(root.key.public)
        self._spread("the new root", names, lambda client: client.root().root == key)

    def _grant_admin(self, root: Credential, name: str) -> bool:
        """Whether that counted."""
        body = Granted(SecretKey.generate().public, name, "admin")
        op = sign(root.key, root.cluster, wall_clock_us(), body.kind, None, body).op
        return not offer(self._admin, [op]).quarantined


def _lists(client: Client, name: str) -> bool:
    return any(member.name == name for member in client.status().members)


def _shows_keys(client: Client, keys: dict[str, str]) -> bool:
    settled = {(m.name, m.key) for m in client.status().members if m.status == "active"}
    return settled >= set(keys.items())


def _shows_revoked(client: Client, name: str) -> bool:
    return any(m.name == name and m.status == "revoked" for m in client.status().members)
