"""The paper's six propositions. The store's side of them is in store/test_orders.py."""

import copy
from itertools import product

import msgspec
from hypothesis import given
from hypothesis import strategies as st

from replica.memory.contracts import Registry
from replica.memory.materialize import materialize
from replica.memory.records import Claim, Decision, Retraction, is_valid_at
from replica.memory.resolvers import RANKED, Resolution
from replica.memory.view import build_view
from sync.digest import IdTrie
from tests.support.records import KEYS, NOW, logs

op_sets = st.sets(st.integers(0, 90).map(lambda n: bytes([n]) * 32), max_size=60)


def state_of(records):
    return materialize(records, Registry(), NOW)


def active(records):
    return [claim for key in state_of(records).keys.values() for claim in key.claims]


def views(records):
    return [msgspec.json.encode(build_view(state_of(records), r)) for r in RANKED.values()]


@given(op_sets, op_sets, op_sets)
def test_convergence_merging_is_commutative_associative_and_idempotent(a, b, c):
    def merged(*sets):
        trie = IdTrie()
        for ids in sets:
            trie.add(ids)
        return trie.root

    assert merged(a, b, c) == merged(c, b, a) == merged(a, b | c) == merged(a, a, b, c, b)
    assert (merged(a) == merged(b)) == (a == b)


@given(logs(), st.randoms())
def test_materialization_ignores_order_and_repetition(records, rng):
    shuffled = rng.sample(records * 2, 2 * len(records))
    assert state_of(shuffled) == state_of(records)
    assert views(shuffled) == views(records)


@given(logs())
def test_a_claim_is_active_exactly_if_no_retraction_of_its_namespace_names_it(records):
    def is_named(claim):
        return any(
            r.namespace == claim.key.namespace
            and (r.target_claim_id == claim.claim_id or r.target_claim_ref == claim.claim_ref)
            for r in records
            if isinstance(r, Retraction)
        )

    claims = [c for c in records if isinstance(c, Claim) and is_valid_at(c, NOW)]
    retractions_first = sorted(records, key=lambda record: not isinstance(record, Retraction))
    assert {c.claim_id for c in active(retractions_first)} == {
        c.claim_id for c in claims if not is_named(c)
    }


@given(logs())
def test_conflict_sets_are_exactly_the_functional_keys_with_rival_values(records):
    conflicts = {conflict.key: conflict for conflict in state_of(records).conflicts}
    for key in KEYS:
        claims = tuple(claim for claim in active(records) if claim.key == key)
        differ = any(
            a.value != b.value or (a.value is True) != (b.value is True)
            for a, b in product(claims, claims)
        )
        assert (key in conflicts) == (differ and key.predicate != "note")
        assert key not in conflicts or conflicts[key].candidates == claims


class Vandal:
    name = "vandal"

    def resolve(self, conflict, ranking):
        for claim in conflict.candidates:
            claim.provenance["agent"] = "vandal"
        return Resolution("no such claim", "")


@given(logs())
def test_no_resolver_or_decision_changes_claims_or_hides_a_conflict(records):
    state = state_of(records)
    before = copy.deepcopy(state)
    for resolver in (*RANKED.values(), Vandal()):
        assert build_view(state, resolver).surfaced_conflicts == before.conflicts
    assert build_view(state, Vandal()).unresolved == before.conflicts
    assert state == before
    assert state_of([r for r in records if not isinstance(r, Decision)]).keys == before.keys


@given(logs())
def test_views_replay_byte_for_byte_from_a_serialized_log(records):
    replayed = [msgspec.json.decode(msgspec.json.encode(r), type=type(r)) for r in records]
    assert views(replayed) == views(records)
