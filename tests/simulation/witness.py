"""Checks every replica after each of its commits, against the model and what operators asked for.

It reads disks, and believes nothing that a node says of itself.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from crypto.ids import to_text
from tests.simulation import model


class Notes(NamedTuple):
    """What one disk has been seen to hold."""

    held: frozenset = frozenset()
    ever_held: frozenset = frozenset()
    purged: frozenset = frozenset()
    retracted: frozenset = frozenset()
    """Pairs of a claim and a retraction that hid it here."""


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
    backdating: list = field(default_factory=list)
    """The admins on which a revocation with `since` is running."""
    left_behind: set = field(default_factory=set)
    by_dead_keys: set = field(default_factory=set)
    """Keys that a host had rotated away from before it was put back. What they signed since, and
    what a thief signed with an old key, is owed to nobody."""
    by_thieves: set = field(default_factory=set)
    """What was signed with a stolen root, or under an admin that it made."""
    must_warn: dict = field(default_factory=dict)
    """Hosts that may not say that they are healthy just now, and why."""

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
                self._check_purge(before, op)
        self.must_warn.pop(host.name, None)
        if leaving:
            self.must_warn[host.name] = "an eviction is under way"
        shown = self._check_writes(host, before, here, flags, excluded, leaving)
        retracted = self._check_retractions(host, before, here, flags, excluded, shown)
        self._check_keys(host, here)
        held = frozenset(flags)
        host.disk.notes = Notes(held, before.ever_held | held, frozenset(here.purged), retracted)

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
        if "spare" not in revocation.body:
            known = set() if host in self.backdating else known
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

    def _check_purge(self, before, purge):
        if purge.body["reason"] != "compaction":
            return
        listed = model.listed(purge)
        retractions = [op for op in map(self.ops.get, before.held) if op.kind == "ClaimRetracted"]
        for op in map(self.ops.get, listed - before.purged):
            if op.kind == "ClaimAdded":
                assert any(model.retracts(r, op) for r in retractions), "a live claim was compacted"
            else:
                assert op.body["target_claim_id"] in listed, "a retraction went without its claim"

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
                    self.must_warn[host.name] = "a retraction waits for its clock"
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
        for key, revocations in host.retired.items():
            standing = [r for r in revocations if here.admins.counts(r)]
            if standing and key in here.members.parent:
                assert here.members.covering(key), f"a retired key works again on {host.name}"
        host.retired = {}
        for key in here.members.parent:
            if whole := here.members.whole(key):
                host.retired[key] = whole
            elif here.members.covering(key):
                self.must_warn[host.name] = "a revoked key's ops count while its lists are missing"

    async def check_health(self):
        for name, why in list(self.must_warn.items()):
            if (host := self.world.hosts.get(name)) and host.node:
                is_healthy = (await host.status()).healthy
                assert not (is_healthy and name in self.must_warn), (
                    f"{name} is healthy, though {why}"
                )
