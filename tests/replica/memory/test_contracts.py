from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replica.memory import checker, compaction
from replica.memory.contracts import Contract, Functions, Registry, take_samples
from replica.memory.materialize import materialize
from replica.memory.records import Claim, Retraction, id_of
from replica.memory.resolvers import RANKED
from replica.memory.values import ref_to_text
from replica.memory.view import build_view
from tests.support.records import KEY, NOW, VALUES, claim, logs, retraction

_calls = count()


@pytest.mark.parametrize(
    ("normalize", "equal", "fault"),
    [
        (lambda value: next(_calls), None, "unstable"),
        (lambda value: value + 1, None, "not idempotent"),
        (None, lambda a, b: a != b, "not reflexive"),
        (None, lambda a, b: a <= b, "not symmetric"),
        (None, lambda a, b: abs(a - b) <= 1, "not transitive"),
        (None, lambda a, b: a / 0, "raised ZeroDivisionError"),
    ],
)
def test_the_checker_names_the_law_that_a_function_breaks(normalize, equal, fault):
    assert fault in next(checker.faults([1, 2, 3], normalize, equal))


def test_the_checker_passes_sound_functions():
    assert not list(checker.faults([-1, 2, 3], abs, lambda a, b: a % 2 == b % 2))


@pytest.mark.parametrize(
    ("installed", "why"), [({}, "not installed"), ({"n": str}, "other results")]
)
def test_a_replica_that_cannot_honour_a_contract_leaves_its_keys_unresolved(installed, why):
    contract = Contract("is", 1, normalize="n", samples=take_samples(["A"], str.lower, None))
    state = materialize([claim("1", "a")], Registry({b"1": contract}, Functions(installed)), NOW)
    view = build_view(state, RANKED["heuristic"])
    assert (view.selected, len(view.unresolved)) == ((), 1)
    assert why in view.explanations[0].reason


def test_the_highest_version_and_then_op_id_holds():
    contracts = {b"3": Contract("is", 1), b"1": Contract("is", 2), b"2": Contract("is", 2, True)}
    assert Registry(contracts)["is"].contract.multi


contracts = st.builds(
    Contract,
    st.just("is"),
    st.integers(1, 3),
    st.booleans(),
    st.sampled_from([None, "text", "number"]),
    normalize_ref=st.booleans(),
)


@given(st.lists(st.tuples(contracts, st.sampled_from(VALUES) | st.none()), max_size=6))
def test_no_contract_change_revives_or_kills_a_claim(changes):
    records, history = [claim(f"c{n}", value) for n, value in enumerate(VALUES)], {}

    def active():
        keys = materialize(records, Registry(history), NOW).keys
        return [found.claim_id for key in keys.values() for found in key.claims]

    for number, (contract, banned) in enumerate(changes):
        before = active()
        history[bytes([number])] = contract
        assert active() == before
        if banned is not None:
            rule = Registry(history)["is"]
            ref = ref_to_text(rule.shown_ref(rule.refs(KEY, banned)))
            records.append(retraction(f"r{number}", target_claim_ref=ref))


@settings(max_examples=300)
@given(logs(), st.data())
def test_compaction_changes_no_view_even_after_unseen_writes_are_merged(records, data):
    seen = [record for record in records if data.draw(st.integers(0, 3))]
    aged = {r.op_id for r in seen if isinstance(r, Retraction) and data.draw(st.integers(0, 3))}
    groups = compaction.removable(seen, Registry(), aged, lambda op_id: False)
    purged = {op_id for group in groups for op_id in group}
    assert all(any(isinstance(r, Claim) and r.claim_id == g[0] for r in seen) for g in groups)
    for log in (seen, records):
        whole = materialize(log, Registry(), NOW)
        compacted = materialize([r for r in log if id_of(r) not in purged], Registry(), NOW)
        assert compacted.keys == whole.keys
        for resolver in RANKED.values():
            assert build_view(compacted, resolver) == build_view(whole, resolver)


def test_the_equivalence_check_notices_a_revived_claim():
    before = [claim("1", "a"), retraction("r", target_claim_id="1")]
    assert compaction.is_equivalent(before, [], Registry(), NOW)
    assert not compaction.is_equivalent(before, before[:1], Registry(), NOW)
