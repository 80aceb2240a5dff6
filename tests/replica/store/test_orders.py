"""What a replica holds and shows is a function of the ops that it has seen, in whatever order."""

import random
from contextlib import closing

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import astuple, replace

from crypto.envelope import sign
from crypto.keys import SecretKey
from crypto.statements import Granted, KeepList, Purged, Revoked
from replica.api.reads import ConflictsQuery, SearchQuery, StaleQuery, ViewQuery
from replica.daemon.service import INDEX
from replica.facts import conflicts, reads
from replica.facts.changes import claim_of
from replica.facts.index import LISTINGS
from replica.facts.reading import Reading
from replica.memory import links
from replica.memory.contracts import Contract, Functions, Registry
from replica.memory.materialize import materialize
from replica.memory.records import Key
from replica.memory.resolvers import RANKED
from replica.memory.values import ref_to_text
from replica.memory.view import build_view
from replica.search import file, index, ranking
from replica.store import admission
from replica.store import ledger as ledgers
from replica.store.bodies import ClaimAdded, ClaimRetracted, EvidenceAdded, to_entry, to_record
from replica.store.database import connect
from replica.store.ledger import Ledger
from replica.store.transaction import Snapshot
from replica.times import from_us
from tests.simulation import model, readings

NOW_US = 1_780_000_000_000_000
VALUES = ["on", "ON", "off", "1", 1]


class History:
    """Random ops by root, two admins and a few members, with no regard for the rules."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.root = self.new_key()
        self.ops, self.revocations = [], []
        self.admins = [self.new_key(), self.new_key()]
        self.members = [self.new_key(), self.new_key()]
        for n, (admin, member) in enumerate(zip(self.admins, self.members, strict=True)):
            self.say(self.root, Granted(admin.public, f"a{n}", "admin"))
            self.say(admin, Granted(member.public, f"m{n}", "writer", ("*",)))

    def new_key(self):
        return SecretKey(self.rng.randbytes(32))

    def say(self, key, body, namespace=None):
        kind = "ContractSet" if isinstance(body, Contract) else type(body).__name__
        time_us = NOW_US - self.rng.randrange(10**9)
        self.ops.append(sign(key, self.root.public, time_us, kind, namespace, body))
        return self.ops[-1].op.op_id

    def some(self, kind):
        return self.rng.choice([s.op.op_id for s in self.ops if s.header.kind == kind] or [None])

    def data(self, body):
        self.say(self.rng.choice(self.members), body, self.rng.choice(["one", "one", "two"]))

    def claim(self):
        pick, cited = self.rng.choice, self.some("EvidenceAdded")
        until = pick([None, None, None, NOW_US - 1, NOW_US + 1])
        about = "x", pick(["is", "is", "note"]), pick(VALUES), pick([None, 0.5])
        self.data(
            ClaimAdded(*about, None, pick([(), (cited,)]) if cited else (), None, None, until)
        )

    def _some_claim(self):
        found = [s.op for s in self.ops if s.header.kind == "ClaimAdded"]
        return model.read(*astuple(self.rng.choice(found))[::2]) if found else None

    def reworded(self):
        pick = self.rng.choice
        context = pick(
            [None, None, {"env": "a"}, {"env": "b"}, {"zone": "1"}, {"env": "a", "zone": "2"}]
        )
        inputs = [op for _ in range(pick([0, 0, 1, 2])) if (op := self._some_claim())]
        inputs = [*{op.id: op for op in inputs}.values()]
        body = ClaimAdded(
            *(pick("xyz"), pick(["is", "was", "note"]), pick("ab")),
            valid_until=pick([None] * 5 + [NOW_US - 1, NOW_US + 1]),
            context=context,
            derived_from=tuple(op.id for op in inputs),
            derived_refs=tuple(pick([model.own_ref(op)] * 3 + [None]) for op in inputs),
        )
        self.say(pick(self.members), body, pick(["one"] * 7 + ["two"]))

    def link(self):
        pick, two = self.rng.choice, lambda names: self.rng.sample(names, 2)
        refs = {ref_to_text(model.own_ref(op)) for _ in "abc" if (op := self._some_claim())}
        choices = [
            ("same_subject", *two("xyz")),
            ("same_predicate", *two(["is", "was", "note"])),
        ] * 2
        choices += [("many_values", pick(["is", "was"]), "")]
        choices += [("contradicts", *two(sorted(refs)))] * 3 if len(refs) > 1 else []
        until = pick([None] * 7 + [NOW_US - 1])
        self.say(
            pick(self.members),
            ClaimAdded(*links.statement(*pick(choices)), valid_until=until),
            "one",
        )

    def evidence(self):
        self.data(EvidenceAdded("page", {"quality": self.rng.choice(["verified", "none"])}))

    def retract(self):
        if target := self.some("ClaimAdded"):
            self.data(ClaimRetracted("no", target, None, self.some("ClaimAdded")))

    def ban(self):
        rule = Registry({b"": Contract("is", 1, normalize="text")})["is"]
        refs = rule.refs(Key("one", "x", "is"), self.rng.choice(VALUES))
        self.data(ClaimRetracted("never", None, self.rng.choice([*refs.values()])))

    def contract(self):
        pick = self.rng.choice
        rule = pick([1, 2]), pick([False, False, True]), pick([None, "text", "number"])
        self.say(pick(self.admins), Contract("is", *rule, None, pick([False, True])))

    def purge(self):
        self.say(self.rng.choice(self.admins), Purged(self.rng.choice(self.ops).op.op_id))

    def grant(self, succeeds=None):
        self.members.append(key := self.new_key())
        body = Granted(key.public, f"m{len(self.members)}", "writer", ("*",), succeeds)
        self.say(self.rng.choice(self.admins), body)
        return key

    def _list(self, author, key):
        own = [s.op.op_id for s in self.ops if s.header.author == key]
        return self.say(author, KeepList(b"".join(i for i in own if self.rng.random() < 0.8)))

    def _revoke(self, author, key, spare=None):
        body = Revoked(key, (self._list(author, key),), spare)
        self.revocations.append((author, self.say(author, body), body))

    def rotate(self):
        old = self.rng.choice(self.members).public
        self._revoke(self.rng.choice(self.admins), old, self.grant(old).public)

    def revoke(self):
        self._revoke(self.rng.choice(self.admins), self.rng.choice(self.members).public)

    def revoke_admin(self):
        self._revoke(self.root, self.rng.choice(self.admins).public)

    def release(self):
        for author, op_id, old in self.rng.sample(self.revocations, min(1, len(self.revocations))):
            lists = (*old.keep, self._list(author, old.key))
            self.say(author, Revoked(old.key, lists, old.spare, (op_id,)))

    def grow(self, *steps, count=30):
        for _ in range(count):
            self.rng.choice(steps)()

    def deliveries(self):
        """Ledgers that got every op, some twice, in random orders and batches, with restarts."""
        for _ in range(3):
            pending = [*self.ops, *self.rng.sample(self.ops, 4)]
            self.rng.shuffle(pending)
            with closing(connect(None, writer=True)) as db:
                ledger, self.index = None, connect(None, writer=True)
                file.prepare(self.index)
                while pending:
                    if ledger is None or self.rng.random() < 0.1:
                        ledger = Ledger(db, self.root.public, lambda: NOW_US, Functions(), INDEX)
                        ledger.open()
                    size = self.rng.choice([1, 1, 1, 8])
                    with ledger.transaction() as tx:
                        admission.admit(tx, pending[:size], "test")
                    del pending[:size]
                    if not pending or self.rng.random() < 0.3:
                        assert index.follow(self.index, Snapshot(db, ledger.control, NOW_US))
                yield ledger


def by_id(items):
    return sorted(items, key=lambda item: astuple(item)[0])


def without_staleness(view):
    return replace(view, explanations=tuple(replace(e, stale=()) for e in view.explanations))


def check_every_delivery(history):
    ops = [model.read(signed.op.op_id, signed.op.content) for signed in history.ops]
    expected, now, views = model.Model(history.root.public, ops), from_us(NOW_US), set()
    counting = [signed for signed in history.ops if signed.op.op_id in expected.ids]
    contracts = [s for s in counting if s.header.kind == "ContractSet"]
    registry = Registry(
        {s.op.op_id: msgspec.msgpack.decode(s.body, type=Contract) for s in contracts}
    )
    for ledger in history.deliveries():
        snapshot = Snapshot(ledger.db, ledger.control, NOW_US)
        assert {op_id for (op_id,) in ledger.db.execute("SELECT id FROM ops")} == expected.ids
        records = [
            to_record(to_entry(0, s.op.op_id, s.op.content), author, registry)
            for s in counting
            if s.header.namespace and (author := snapshot.trust.label(s.header.author))
        ]
        state = materialize(records, registry, now)
        for name, resolver in RANKED.items():
            view = reads.view(snapshot, ViewQuery(resolver=name), now)[0]
            assert without_staleness(view) == build_view(state, resolver)
        in_context = reads.view(snapshot, ViewQuery(resolver="latest", context={"env": "a"}), now)[
            0
        ]
        narrowed = materialize(records, registry, now, {"env": "a"})
        assert without_staleness(in_context) == build_view(narrowed, RANKED["latest"])
        assert reads.view(snapshot, ViewQuery(resolver=name, as_of=now), now)[0] == view
        views.add(msgspec.json.encode(view))
        listed = conflicts.conflicts(snapshot, ConflictsQuery())
        assert by_id(listed.items) == by_id(state.conflicts + state.disputes)
        assert listed.total == len(listed.items)
        stale = conflicts.stale(snapshot, StaleQuery())
        assert by_id(stale.items) == by_id(s for e in view.explanations for s in e.stale)
        assert stale.total == len(stale.items)
        if not contracts:
            naive = readings.Readings(expected.visible(NOW_US), expected.purged, NOW_US)
            assert readings.conflicts_in(listed) == naive.conflicts()
            assert readings.stale_in(stale.items) == naive.stale()
        ranked = ranking.rank(history.index, SearchQuery(q="x"), None, NOW_US, range(100))
        newest = {
            (claim.key, group): claim.claim_id
            for held in state.keys.values()
            for claim, group in zip(held.claims, held.groups, strict=True)
            if claim.key.subject == "x"
        }
        found = [claim_of(Reading(snapshot), handle).claim_id for handle, _ in ranked.hits]
        assert sorted(found) == sorted(newest.values())
        indexed = [ledger.db.execute(query).fetchall() for query in LISTINGS.values()]
        with ledger.transaction() as tx:
            ledgers.rebuild(tx)
        assert indexed == [ledger.db.execute(query).fetchall() for query in LISTINGS.values()]
    assert len(views) == 1


@settings(max_examples=16)
@given(st.integers(), st.booleans())
def test_links_contexts_and_staleness_are_the_same_in_any_order_and_after_a_rebuild(
    seed, contracts
):
    h = History(seed)
    steps = [*[h.reworded] * 12, *[h.link] * 5, *[h.retract] * 3, h.ban, h.purge, h.purge]
    h.grow(*steps, *[h.contract] * contracts, count=40)
    h.grow(h.revoke, h.release, *[h.reworded] * 3, count=3)
    check_every_delivery(h)


@settings(max_examples=35)
@given(st.integers())
def test_the_stores_views_equal_pure_materialize_in_any_delivery_order(seed):
    h = History(seed)
    h.grow(*[h.claim] * 6, h.retract, h.retract, h.ban, h.evidence, h.contract, h.purge)
    check_every_delivery(h)


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 92), marks=pytest.mark.long)])
def test_grants_rotations_revocations_and_releases_give_one_op_set_in_any_order(seeds):
    for h in map(History, seeds):
        trust = h.grant, h.rotate, h.rotate, h.revoke, h.release, h.release, h.revoke_admin
        h.grow(*[h.claim] * 12, h.retract, h.retract, h.contract, *trust)
        check_every_delivery(h)
