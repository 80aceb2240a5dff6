"""Every subset of a few trust ops and pins, in every order, gives each op one verdict: the model's.

Orders that lead to the same stored state are followed on from there once, so the walk covers
all of them without running each.
"""

import copy
from typing import NamedTuple

import pytest
from msgspec.structs import replace

from crypto.envelope import sign
from crypto.keys import Domain, SecretKey
from crypto.statements import Granted, KeepList, Purged, Revoked, RootReplaced
from replica.daemon.service import INDEX
from replica.memory.contracts import Functions
from replica.store import admission
from replica.store.bodies import ClaimAdded, ClaimRetracted
from replica.store.database import connect
from replica.store.ledger import Ledger
from tests.simulation import model

ROOT, FIRST, SECOND, OLD, NEW, RIVAL, HEIR, THIEF = (SecretKey(bytes([n]) * 32) for n in range(8))


class Pinning(NamedTuple):
    """The operator's act, which may come at any point among the ops."""

    key: bytes


class Story:
    """`given` ops come first. Those of `ops` then come in any order, or not at all."""

    def __init__(self):
        self.given, self.ops, self.pins = [], [], []
        for key, name in ((FIRST, "first"), (SECOND, "second")):
            self.say(ROOT, Granted(key.public, name, "admin"))
        self.settle()

    def say(self, key, body, namespace=None):
        time_us = 1 + len(self.ops) + len(self.given)
        self.ops.append(
            sign(
                key,
                ROOT.public,
                time_us,
                getattr(body, "kind", type(body).__name__),
                namespace,
                body,
            )
        )
        return self.ops[-1].op.op_id

    def grant(self, admin, key, succeeds=None):
        return self.say(
            admin, Granted(key.public, "m", "writer", ("*",), succeeds and succeeds.public)
        )

    def claim(self, key):
        return self.say(key, ClaimAdded("x", "is", len(self.ops)), "ns")

    def keep(self, admin, *ids):
        return self.say(admin, KeepList(b"".join(ids)))

    def succeed(self, heir, earlier, kept, *, endorsed=True):
        body = RootReplaced(b"".join(kept), tuple(root.public for root in earlier))
        if endorsed:
            message = body.handover(heir.public).message
            body = replace(body, endorsement=earlier[-1].sign(Domain.ROOT, ROOT.public, message))
        return self.say(heir, body)

    def settle(self):
        self.given, self.ops = self.given + self.ops, []


def a_rotation_and_a_revocation(s):
    s.grant(FIRST, OLD)
    kept, _, late = s.claim(OLD), s.claim(OLD), s.claim(NEW)
    s.grant(SECOND, NEW, OLD)
    listed = s.keep(SECOND, kept)
    s.say(SECOND, Revoked(OLD.public, (listed,), NEW.public))
    s.say(FIRST, Revoked(OLD.public, (listed,)))
    s.say(FIRST, Purged(late))


def a_key_rotated_by_two_holders(s):
    s.grant(FIRST, OLD)
    s.settle()
    for admin, key in ((FIRST, NEW), (SECOND, RIVAL)):
        s.grant(admin, key, OLD)
        s.claim(key)
        s.say(admin, Revoked(OLD.public, spare=key.public))
    s.claim(OLD)
    s.say(ROOT, Revoked(SECOND.public))


def two_releases_and_a_stricter_revocation(s):
    s.grant(FIRST, OLD)
    claims = s.claim(OLD), s.claim(OLD)
    s.settle()
    origin = s.say(FIRST, Revoked(OLD.public))
    lists = [s.keep(admin, i) for admin, i in zip((FIRST, SECOND), claims, strict=True)]
    releases = [
        s.say(admin, Revoked(OLD.public, (listed,), replaces=(origin,), release=True))
        for admin, listed in zip((FIRST, SECOND), lists, strict=True)
    ]
    s.say(FIRST, Revoked(OLD.public, tuple(lists), replaces=(*releases, origin), release=True))
    s.say(
        SECOND, Revoked(OLD.public, (lists[0],), replaces=(origin,))
    )  # as the first release signs
    s.say(FIRST, Revoked(OLD.public, (lists[1],)))
    s.say(ROOT, Revoked(SECOND.public))


def a_stolen_admin_and_roots_release(s):
    s.grant(FIRST, OLD)
    s.settle()
    grant, claim = s.grant(SECOND, RIVAL), s.claim(OLD)
    retraction = s.say(RIVAL, ClaimRetracted("no", claim), "ns")
    s.say(SECOND, Purged(claim + retraction))
    s.say(SECOND, Revoked(OLD.public))
    origin = s.say(ROOT, Revoked(SECOND.public))
    s.say(ROOT, Revoked(SECOND.public, (s.keep(ROOT, grant),), replaces=(origin,), release=True))


def two_handovers_and_a_retired_root(s):
    first = s.given[0].op.op_id
    s.grant(FIRST, OLD)
    s.claim(OLD)
    s.settle()
    statement = s.succeed(HEIR, [ROOT], [first])
    again = s.say(HEIR, Granted(SECOND.public, "second", "admin"))
    s.succeed(THIEF, [ROOT, HEIR], [first, statement, again])
    s.say(ROOT, Revoked(FIRST.public))
    s.say(HEIR, Revoked(SECOND.public))
    s.grant(SECOND, RIVAL)
    s.claim(RIVAL)


def a_thiefs_handover_and_the_owners_pin(s):
    first, second = (signed.op.op_id for signed in s.given)
    s.grant(FIRST, OLD)
    claim = s.claim(OLD)
    s.settle()
    s.succeed(THIEF, [ROOT], [second])
    s.succeed(HEIR, [ROOT], [first], endorsed=False)
    s.pins.append(Pinning(HEIR.public))
    s.say(SECOND, Purged(claim))
    s.say(THIEF, Granted(FIRST.public, "first", "admin"))
    s.say(HEIR, Revoked(SECOND.public))
    s.say(SECOND, Granted(RIVAL.public, "m", "writer", ("*",), reads=("ns",)))
    s.claim(RIVAL)


def admit(ledger, arriving):
    with ledger.transaction() as tx:
        if arriving and isinstance(arriving[0], Pinning):
            pin = tx.trust.roots.pin.moved_to(arriving[0].key, handed_over=False)
            admission.repin(tx, pin, [], "test")
        else:
            admission.admit(tx, arriving, "test")


def fork(ledger):
    ledger.db.backup(db := connect(None, writer=True))
    copied = copy.copy(ledger)
    copied.db = db
    return copied


def stored(ledger):
    queries = (
        "SELECT id FROM ops ORDER BY 1",
        "SELECT op_id, reason, standing FROM quarantine ORDER BY 1",
        "SELECT id, state FROM claims JOIN ops USING (seq) ORDER BY 1",
    )
    return tuple(tuple(ledger.db.execute(query)) for query in queries)


def verdicts(arrived, pins):
    """Which ops count, which are purged, and which claims are active, by the model."""
    ops = [model.read(s.op.op_id, s.op.content) for s in arrived]
    heirs = {op.body["earlier"][-1]: op.author for op in ops if op.body.get("endorsement")}
    pin = pins[0].key if pins else ROOT.public
    while pin in heirs:
        pin = heirs[pin]
    expected = model.Model(pin, ops)
    active = {op.id for claims in model.active(expected.visible(0)).values() for op in claims}
    return expected.ids, expected.purged, active


@pytest.mark.parametrize(
    "tell",
    [
        a_rotation_and_a_revocation,
        a_key_rotated_by_two_holders,
        two_releases_and_a_stricter_revocation,
        a_stolen_admin_and_roots_release,
        two_handovers_and_a_retired_root,
        a_thiefs_handover_and_the_owners_pin,
    ],
)
def test_every_subset_and_order_gives_one_verdict_for_each_op(tell):
    tell(story := Story())
    start = Ledger(connect(None, writer=True), ROOT.public, lambda: 0, Functions(), INDEX)
    start.open()
    admit(start, story.given)
    level, reasons, outcomes = {(frozenset(), stored(start)): start}, {}, set()
    while level:
        following = {}
        for (subset, _), ledger in level.items():
            for signed in {*story.ops, *story.pins} - subset:
                admit(after := fork(ledger), [signed])
                if following.setdefault((subset | {signed}, stored(after)), after) is not after:
                    after.db.close()
            arrived = [*story.given, *subset.difference(story.pins)]
            # What a purge destroyed before it was undone comes again, from whoever still has it.
            if any(s.header.kind == "Purged" for s in arrived):
                admit(ledger, [s for s in arrived if s.header.namespace])
            counting, purged, active = verdicts(arrived, [*subset.intersection(story.pins)])
            held, excluded, claims = stored(ledger)
            assert {op_id for (op_id,) in held} == counting
            assert {row[0] for row in excluded} == {s.op.op_id for s in arrived} - counting - purged
            assert {op_id for op_id, state in claims if state} == active
            why = [row[:2] for row in excluded]
            assert reasons.setdefault(subset, why) == why
            outcomes.add(frozenset(active))
            ledger.db.close()
        level = following
    start.trust_db.close()
    assert len(reasons) == 2 ** len(story.ops + story.pins)
    assert len(outcomes) > 1
