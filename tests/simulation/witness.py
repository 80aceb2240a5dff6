"""Checks every replica after each of its commits, against the model and what operators asked for.

It reads disks, and believes nothing that a node says of itself.
"""

from collections.abc import Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

from crypto.ids import to_text
from replica import ReplicaError
from tests.simulation import model


class Notes(NamedTuple):
    """What one disk has been seen to hold."""

    held: frozenset = frozenset()
    ever_held: frozenset = frozenset()
    purged: frozenset = frozenset()
    retracted: frozenset = frozenset()
    """Pairs of a claim and a retraction that hid it here."""
    arrived: Mapping = MappingProxyType({})
    counted: Mapping = MappingProxyType({})
    """By its host's clock: when each op came to this disk, and when it entered the op-set."""


class Backdating(NamedTuple):
    admin: object
    name: str
    since_us: int
    cuts: list
    """For each revocation of that name meanwhile, when the ops that it kept and dropped came."""


@dataclass
class Witness:
    world: object
    ops: dict = field(default_factory=dict)
    """Every correctly signed op that any disk has held."""
    acknowledged: dict = field(default_factory=dict)
    """Each acknowledged op's id, with the host that answered."""
    destroyed: set = field(default_factory=set)
    """Ops that were on a disk that was thrown away. They may or may not have reached a peer."""
    once_held_by_nobody: set = field(default_factory=set)
    """Those that no other disk held then. A late frame may bring one to a member that has been
    consulted already, which nobody can know. It must still be there to release."""
    protected: dict = field(default_factory=dict)
    """For each revocation of a member's key, the ops that nobody gave it leave to exclude."""
    rotated_by_hand: set = field(default_factory=set)
    cloned: set = field(default_factory=set)
    """Keys that an operator rotated, and keys that an operator let two hosts use at once."""
    backdatings: list = field(default_factory=list)
    """The revocations with `since` that are running."""
    skews: list = field(default_factory=list)
    """Each host's name, for each time that its clock was set, and by how much it was off."""
    left_behind: set = field(default_factory=set)
    by_dead_keys: set = field(default_factory=set)
    """Keys that a host had rotated away from before it was put back. What they signed since, and
    what a thief signed with an old key, is owed to nobody."""
    by_thieves: set = field(default_factory=set)
    """What was signed with a stolen root, or under an admin that it made."""
    must_warn: dict = field(default_factory=dict)
    """Hosts that may not say that they are healthy just now, each with its problem's code."""

    def after_change(self, host):
        try:
            self._check(host)
        except AssertionError as error:
            self.world.errors.append(error)

    def _check(self, host):
        db, before = host.disk.db, host.disk.notes or Notes()
        if not db.execute("PRAGMA user_version").fetchone()[0]:
            return
        flags = dict(db.execute("SELECT id, held FROM ops"))
        reasons = "revoked_key", "unknown_key", "not_permitted"
        query = f"SELECT op_id FROM quarantine WHERE reason IN {reasons}"
        excluded = {op_id for (op_id,) in db.execute(query)}
        new = []
        for op_id in sorted((flags.keys() | excluded) - self.ops.keys()):
            table, column = ("ops", "id") if op_id in flags else ("quarantine", "op_id")
            query = f"SELECT content FROM {table} WHERE {column} = ?"
            self.ops[op_id] = model.read(op_id, db.execute(query, (op_id,)).fetchone()[0])
            new.append(self.ops[op_id])
        pinned = db.execute("SELECT value FROM meta WHERE name = 'pin'").fetchone()
        pin = pinned[0] if pinned else self.world.root.cluster
        here = model.Model(pin, [self.ops[op_id] for op_id in flags])
        if scope := host.keyring.identity().reads:
            spaces = {self.ops[op_id].namespace for op_id in flags.keys() | excluded}
            assert all(model.may_read(scope, n) for n in spaces), (
                f"{host.name} holds another's share"
            )
        if leaving := flags.keys() - here.ids:
            is_evicting = db.execute("SELECT 1 FROM evicting").fetchone()
            assert is_evicting, f"{host.name} counts an op that it should not"
            flags, excluded = {i: flags[i] for i in here.ids}, excluded | leaving
        for op in new:
            if op.namespace and op.author in self.left_behind:
                self.by_dead_keys.add(op.id)
            elif (
                op.kind == "Revoked"
                and op.id in flags.keys() - self.by_thieves
                and op.author in here.admins.parent
            ):
                self._check_revocation(host, before, here, op)
            elif op.kind == "Purged" and op.id not in self.by_thieves:
                self._check_purge(host, before, here, op)
        self.must_warn.pop(host.name, None)
        if leaving:
            self.must_warn[host.name] = "evicting"
        shown = self._check_writes(host, before, here, flags, excluded, leaving)
        retracted = self._check_retractions(host, before, here, flags, excluded, shown)
        self._check_keys(host, here)
        held = frozenset(flags)
        now_us, purged = host.clock_us(), frozenset(here.purged)
        arrived = {i: before.arrived.get(i, now_us) for i in held | excluded}
        counted = {i: before.counted.get(i, now_us) for i in held}
        ever_held = before.ever_held | held | leaving
        if any(self.ops[op_id].namespace is None for op_id in held - before.held):
            # One commit can take an op in, and then the revocation that throws it out again.
            query = "SELECT op_id FROM quarantine WHERE standing = 'evicted'"
            ever_held |= excluded.intersection(op_id for (op_id,) in db.execute(query))
        host.disk.notes = Notes(held, ever_held, purged, retracted, arrived, counted)

    def acknowledge(self, host, op_id):
        notes = host.disk.notes
        assert op_id in self.ops or op_id in notes.purged, (
            f"{host.name} acknowledged a write that it never stored"
        )
        self.acknowledged[op_id] = host

    def _check_revocation(self, host, before, here, revocation):
        """Called on the admin that has just signed it."""
        if revocation.body.get("release"):
            return
        key, known = revocation.body["key"], before.held | before.purged
        # What a retirement misses is released afterwards, also once its member has returned.
        if "spare" not in revocation.body or revocation.body.get("retired"):
            known = self._received_in_time(host, before, here, revocation)
        elif key not in self.rotated_by_hand | self.cloned:  # nobody is there to answer for it
            elsewhere = set().union(*self._held_by_members(here)) - self.once_held_by_nobody
            known = (known | elsewhere) - self.by_dead_keys
        theirs = (
            op
            for op in map(self.ops.get, known)
            if op and op.namespace and op.author in here.members.parent
        )
        protected = self.protected[revocation.id] = {
            op.id for op in theirs if here.members.covers(revocation, op.author)
        }
        lost = [i for i in protected - before.purged if not here.members.keeps(revocation, i)]
        assert not lost, f"{host.name} signed away {len(lost)} writes that a member holds, unasked"

    def _received_in_time(self, host, before, here, revocation):
        name = here.members.names.get(revocation.body["key"])
        if not (running := [b for b in self.backdatings if (b.admin, b.name) == (host, name)]):
            return before.held | before.purged
        kept, dropped = [], []
        for op in map(self.ops.get, before.held):
            is_granted = op.namespace and op.author in here.members.parent
            if is_granted and here.members.covers(revocation, op.author):
                is_kept = here.members.keeps(revocation, op.id)
                (kept if is_kept else dropped).append(before.arrived[op.id])
        for backdating in running:
            backdating.cuts.append((kept, dropped))
        since_us = min(backdating.since_us for backdating in running)
        return {op_id for op_id in before.held if before.arrived[op_id] < since_us}

    @contextmanager
    def backdating(self, admin, name, since_us):
        """Around a revocation with `since`, which must keep just what had come by then."""
        self.backdatings.append(running := Backdating(admin, name, since_us, []))
        node = admin.node
        try:
            yield
        finally:
            self.backdatings = [other for other in self.backdatings if other is not running]
        assert admin.node is not node or any(
            all(at < since_us for at in kept) and all(at >= since_us for at in dropped)
            for kept, dropped in running.cuts
        ), f"{admin.name} did not cut the writes of {name} at `since`"

    def acts_of_root(self, host, since_us):
        """What a root that is replaced on this host must keep. With a wrong clock, nobody knows."""
        if any(name == host.name for name, _ in self.skews):
            return set()
        roots, counted = (
            {*self.world.successors, self.world.root.key.public},
            host.disk.notes.counted,
        )
        acts = (self.ops[op_id] for op_id, at in counted.items() if at < since_us)
        return {op.id for op in acts if op.author in roots and op.kind != "RootReplaced"}

    def check_kept(self, root, owed):
        statement = model.read(root.grants[0].op_id, root.grants[0].content)
        undone = owed - self.by_thieves - model.listed(statement)
        assert not undone, f"a new root undid {len(undone)} acts from before `since`"

    def check_move(self, host, facts):
        """As soon as it would answer anyone."""
        claims = (self.ops[op_id] for op_id in host.disk.notes.held)
        carried = [op.body["provenance"]["reclaimed"]["claim_id"] for op in claims if op.namespace]
        assert len(set(carried)) == facts, f"{host.name} serves while its move is unfinished"
        assert len(carried) == facts, f"{host.name} brought a fact in twice"

    def _held_by_members(self, here):
        """Nobody can tell that a key has a second host, so hearing one of the two must do."""
        for host in self.world.hosts.values():
            key = host.keyring.member.key.public
            if (
                host.disk.notes
                and here.members.is_active(key)
                and self.cloned.isdisjoint(here.members.line(key))
            ):
                yield host.disk.notes.held

    def _check_purge(self, host, before, here, purge):
        if purge.body["reason"] != "compaction":
            return
        listed = model.listed(purge)
        retractions = [op for op in map(self.ops.get, before.held) if op.kind == "ClaimRetracted"]
        for op in map(self.ops.get, listed - before.purged):
            if op.kind == "ClaimAdded":
                is_retracted = any(model.retracts(r, op) for r in retractions)
                assert is_retracted or self._seems_over(host, here, op), (
                    "a live claim was compacted"
                )
            elif op.kind == "Branched":
                assert _target_in_branch(op) in listed or any(
                    _target_in_branch(other) == op.id and other.body["branch"] == op.body["branch"]
                    for other in map(self.ops.get, before.held)
                    if other.kind == "Branched"
                ), "what a branch still holds was compacted"
            else:
                assert op.body["target_claim_id"] in listed, "a retraction went without its claim"

    def _seems_over(self, host, here, claim):
        """By the true time or by another host's clock. Without another member, by its own."""
        has_peers = sum(map(here.members.is_active, here.members.parent)) > 1
        skews = (skew_s for name, skew_s in self.skews if name != host.name or not has_peers)
        latest_us = self.world.now_us + max(0, 0, *skews) * 1e6
        return (claim.body.get("valid_until") or float("inf")) <= latest_us

    def _check_writes(self, host, before, here, flags, excluded, leaving):
        """Returns the claims that are shown, or will be once the ops in `leaving` have left."""
        gone = before.held - flags.keys() - excluded - self.ever_purged
        assert not gone, f"{len(gone)} ops left {host.name} without a trace"
        visible = [op for op in here.data if not flags[op.id]]
        expected = {op.id for claims in model.active(visible).values() for op in claims}
        query = "SELECT id FROM claims JOIN ops USING (seq) WHERE state"
        shown = {op_id for (op_id,) in host.disk.db.execute(query)}
        assert leaving or shown == expected, f"{host.name} shows other claims than its ops imply"
        for op in (self.ops[op_id] for op_id in excluded - here.purged):
            if op.namespace:
                assert not here.members.counts(op), f"{host.name} excludes a write that counts"
        return expected

    @property
    def ever_purged(self):
        """A purge that stopped counting has still destroyed what it reached."""
        return {i for op in self.ops.values() if op.kind == "Purged" for i in model.listed(op)}

    def _check_retractions(self, host, before, here, flags, excluded, shown):
        for claim_id, op_id in before.retracted:
            if claim_id in shown:
                if flags.get(op_id):  # the clock went back, and the retraction is now in its future
                    self.must_warn[host.name] = "future_ops"
                else:
                    assert self._is_withdrawn(self.ops[op_id], here, flags.keys() | excluded), (
                        f"the retracted claim {to_text(claim_id)} is back on {host.name}"
                    )
        visible = [op for op in here.data if not flags[op.id]]
        hidden = [op for op in visible if op.kind == "ClaimAdded" and op.id not in shown]
        retractions = [op for op in visible if op.kind == "ClaimRetracted"]
        now = {(c.id, r.id) for c in hidden for r in retractions if model.retracts(r, c)}
        return frozenset(now | {pair for pair in before.retracted if pair[0] not in shown})

    def _is_withdrawn(self, retraction, here, seen):
        """Whether an operator revoked or erased it, or undid the purge that took it."""
        if retraction.author not in here.members.parent:
            return True
        for objection in here.members.objections(retraction):
            if retraction.id not in self.protected.get(model.origin(objection), ()):
                return True
        return any(
            retraction.id in model.listed(op)
            and (op.body["reason"] != "compaction" or op.id not in here.ids)
            for op in map(self.ops.get, seen)
            if op.kind == "Purged"
        )

    def _check_keys(self, host, here):
        reads = here.members.reads
        assert all(reads[new] == reads[old] for new, old in here.members.parent.items() if old), (
            f"a rotation changed a scope on {host.name}"
        )
        for key, revocations in host.retired.items():
            standing = [r for r in revocations if here.admins.counts(r)]
            if any(r.body.get("retired") for r in standing) and self._has_returned(key, here):
                standing = [r for r in standing if not r.body.get("retired")]
            if standing and key in here.members.parent:
                assert here.members.covering(key), f"a retired key works again on {host.name}"
        host.retired = {}
        for key in here.members.parent:
            if whole := here.members.whole(key):
                host.retired[key] = whole
            elif here.members.covering(key):
                self.must_warn[host.name] = "keep_lists_missing"

    def _has_returned(self, key, here):
        """With this key, which its retirement covers until the admin's restatement arrives."""
        said = (op.body for op in map(self.ops.get, here.ids) if op.kind == "Revoked")
        return any(body.get("retired") and body.get("spare") == key for body in said)

    async def check_health(self):
        for name, code in list(self.must_warn.items()):
            if (host := self.world.hosts.get(name)) and (node := host.node):
                try:
                    codes = await host.codes()
                except ReplicaError:
                    assert host.node is not node, f"{name} can't give its status"
                    continue
                is_due = host.node is node and self.must_warn.get(name) == code
                assert code in codes or not is_due, f"{name} does not warn of {code}"


def _target_in_branch(op):
    return op.body.get("retraction", {}).get("target_claim_id")
