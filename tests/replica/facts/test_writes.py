import asyncio
from functools import reduce

import pytest

from replica import ReplicaError
from replica.api import endpoints
from tests.simulation.world import simulated
from tests.support.tools import KEY, claims, refusal

VALUE_OF = {"namespace": KEY[0], "subject": KEY[1], "predicate": KEY[2]}


async def test_a_value_can_be_corrected_and_corrected_back(memory):
    await memory.claim(*KEY, "a")
    await memory.correct(*KEY, "b", "elected")
    back = await memory.correct(*KEY, "a", "elected again")
    fact, history = await memory.get(*KEY), (await memory.history(*KEY)).items
    assert (fact.status, fact.values, len(back.retracted)) == ("agreed", ("a",), 1)
    assert [entry.claim.value for entry in history if entry.claim] == ["a", "b", "a"]
    assert [e.retraction.reason for e in history if e.retraction] == ["elected", "elected again"]


async def test_a_correction_does_not_hide_a_claim_that_it_had_not_seen(memory, other):
    await other.claim(*KEY, "unseen")
    await memory.claim(*KEY, "old")
    await memory.correct(*KEY, "new", "checked")
    await memory.merge(other)
    assert (await memory.get(*KEY)).conflict.distinct_values == ("unseen", "new")


async def test_a_retraction_waits_for_a_target_that_is_yet_to_come(memory, other):
    written = await other.claim(*KEY, "late")
    await memory.retract(written.claim_id, namespace=KEY[0], reason="told by phone")
    await memory.merge(other)
    assert (await memory.get(*KEY)).status == "absent"


async def test_a_value_that_is_retracted_for_good_suppresses_later_claims(memory):
    await memory.claim(*KEY, "kept")
    await memory.retract(**VALUE_OF, value=1, reason="never")
    again = await memory.correct(*KEY, 1.0, "try")
    assert (again.status, again.retracted, len(again.warnings)) == ("suppressed", (), 1)
    assert (await memory.get(*KEY)).values == ("kept",)


async def test_a_batch_is_all_or_nothing(memory):
    bad = {"type": "retraction", "target_claim_id": "zzz", "reason": "no"}
    with refusal("not_found", r"writes\[3\]"):
        await memory.batch([*claims(3), bad])
    assert (await memory.view()).selected == ()


async def test_corrections_in_one_batch_see_each_other(memory):
    fix = {"type": "correction", **VALUE_OF, "reason": "next"}
    await memory.batch([{**fix, "value": number} for number in range(5)])
    assert [claim.value for claim in (await memory.get(*KEY)).claims] == [4]


async def test_a_bad_write_does_not_cost_those_committed_with_it(memory):
    writes = [memory.claim(*KEY, "x" * size) for size in (1, 300_000, 2)]
    first, second, third = await asyncio.gather(*writes, return_exceptions=True)
    assert second.code == "too_large"
    assert [c.claim_id for c in (await memory.get(*KEY)).claims] == [first.claim_id, third.claim_id]


async def test_a_write_repeated_under_one_key_is_stored_once(memory):
    answers = await asyncio.gather(*(memory.claim(*KEY, 1, idempotency_key="k") for _ in range(5)))
    assert len(set(answers)) == len((await memory.get(*KEY)).claims) == 1
    with refusal("idempotency_mismatch"):
        await memory.claim(*KEY, 2, idempotency_key="k")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subject": "x" * 513}, "`subject` must be 1 to 512 bytes"),
        ({"namespace": "a\nb"}, "`namespace` must not contain control"),
        ({"value": reduce(lambda inner, _: [inner], range(33), 0)}, "nested more than 32"),
        ({"value": float("inf")}, "not finite"),
        ({"value": 2**64}, "64 bits"),
        ({"value": "\ud800"}, "not valid Unicode"),
        ({"confidence": 1.5}, "`confidence`"),
        ({"timestamp": "2999-01-01T00:00:00Z"}, "5 minutes"),
        ({"timestamp": "2026-01-01T00:00:00"}, "`timestamp`"),
        ({"evidence_ids": ["not an id"]}, "`evidence_ids`"),
        ({"ttl": -1}, "`ttl_s`"),
        ({"colour": "red"}, "unknown field `colour`"),
    ],
)
async def test_a_bad_claim_names_its_field_and_writes_nothing(memory, change, message):
    before = (await memory.status()).digest
    with refusal("invalid_request", message):
        await memory.claim(**{**VALUE_OF, "value": 1, **change})
    assert (await memory.status()).digest == before


async def test_a_claim_with_a_ttl_can_be_repeated_under_its_idempotency_key(memory):
    first = await memory.claim(*KEY, 1, ttl=60, idempotency_key="k")
    assert await memory.claim(*KEY, 1, ttl=60, idempotency_key="k") == first
    (claim,) = (await memory.get(*KEY)).claims
    assert 59 < (claim.valid_until - claim.timestamp).total_seconds() < 61
    with refusal("invalid_request", "year 10000"):
        await memory.claim(*KEY, 1, ttl=1e9, valid_from="9999-01-01T00:00:00Z")


@simulated
async def test_an_import_knows_a_claim_whose_provenance_is_empty_and_refuses_a_bare_ttl(world):
    (a,) = await world.cluster(1)
    row = {"subject": KEY[1], "predicate": KEY[2], "value": 1}
    await a.offer(a.sign("ClaimAdded", KEY[0], row | {"provenance": {}}))
    row["namespace"] = KEY[0]
    assert (await a.call(endpoints.IMPORT, claims=[row])).duplicates == 1
    with refusal("invalid_request", "needs `valid_from`"):
        await a.call(endpoints.IMPORT, claims=[row | {"ttl_s": 60}])


async def test_a_conditional_retraction_refuses_its_batch_once_the_claim_has_gone(memory):
    old = await memory.claim(*KEY, "a")
    await memory.retract(old.claim_id, reason="first", if_active=True)
    again = {"type": "retraction", "target_claim_id": old.claim_id, "reason": "second"}
    with pytest.raises(ReplicaError) as caught:
        await memory.batch([*claims(1), again | {"if_active": True}])
    assert (caught.value.code, (await memory.view()).selected) == ("not_active", ())
