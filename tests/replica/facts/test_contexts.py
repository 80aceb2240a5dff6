import pytest

from tests.support.tools import KEY, refusal

PROD, TEST = {"env": "prod"}, {"env": "test"}
EU = {**PROD, "region": "eu"}


async def test_only_claims_that_overlap_conflict(memory):
    await memory.claim(*KEY, 1, context=PROD)
    assert (await memory.claim(*KEY, 2, context=TEST)).status == "active"
    fact = await memory.get(*KEY, resolver="latest")
    assert (fact.status, fact.depends_on, fact.conflict, fact.values) == (
        "unresolved",
        ("env",),
        None,
        (),
    )
    assert (await memory.get(*KEY, context=EU)).values == (1,)
    assert (await memory.get(*KEY, context={"env": "dev"})).status == "absent"
    assert (await memory.conflicts()).total == 0

    assert (await memory.claim(*KEY, 3, context=EU)).status == "conflict"
    assert (await memory.claim(*KEY, 2, context=TEST)).status == "active"
    fact = await memory.get(*KEY, resolver="latest")
    assert (fact.status, fact.conflict.distinct_values) == ("unresolved", (1, 3))
    assert (await memory.get(*KEY, resolver="latest", context=PROD)).values == (3,)
    assert [(await memory.conflicts(context=c)).total for c in (PROD, TEST)] == [1, 0]
    hits = (await memory.search("deadline")).items
    assert {hit.claim.value: hit.disputed for hit in hits} == {1: True, 2: False, 3: True}
    assert [hit.claim.value for hit in (await memory.search("deadline", context=TEST)).items] == [2]


async def test_a_correction_retracts_rivals_in_its_own_or_a_narrower_context(memory):
    for value, context in enumerate([{}, PROD, EU, TEST, {"region": "us"}]):
        await memory.claim(*KEY, value, context=context)
    corrected = await memory.correct(*KEY, "new", "checked", context=PROD)
    assert [claim.value for claim in (await memory.get(*KEY)).claims] == [0, 3, 4, "new"]
    assert (corrected.status, "outside this context" in corrected.warnings[0]) == ("conflict", True)
    assert len((await memory.correct(*KEY, "all", "checked")).retracted) == 4


async def test_a_ref_bans_in_its_context_and_a_plain_one_in_all(memory):
    said = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True), value=1, reason="no")
    refs = {(await memory.claim(*KEY, 1, context=c)).claim_ref for c in ({}, PROD, TEST)}
    assert len(refs) == 3
    await memory.retract(**said, context=PROD)
    assert [claim.context for claim in (await memory.get(*KEY)).claims] == [{}, TEST]
    await memory.retract(**said)
    assert (await memory.claim(*KEY, 1, context=EU)).status == "suppressed"
    assert (await memory.get(*KEY)).status == "absent"


@pytest.mark.parametrize(
    ("context", "cause"),
    [
        ({str(n): "x" for n in range(9)}, "may have 8"),
        ({"env": 1}, "`context"),
        ({"env": ""}, "context.env"),
        ({"a=b": "x"}, "must not contain `=`"),
        ("env=prod", "`context`"),
    ],
)
async def test_a_bad_context_names_its_cause(memory, context, cause):
    for request in (memory.claim(*KEY, 1, context=context), memory.get(*KEY, context=context)):
        with refusal("invalid_request", cause):
            await request


def test_a_context_travels_over_the_socket(daemon):
    odd = {"env": "a=b, c&d", "région": "é"}
    daemon.claim(*KEY, 1, context=odd)
    daemon.claim(*KEY, 2, context=PROD)
    assert daemon.get(*KEY, context=odd).claims[0].context == odd
    assert [claim.value for claim in daemon.view(context=PROD).selected] == [2]


async def test_a_decision_is_made_in_a_context_and_a_view_drops_no_value(memory):
    everywhere = await memory.claim(*KEY, 1)
    for value, context in ((2, PROD), (3, TEST)):
        await memory.claim(*KEY, value, context=context)
    with refusal("invalid_request", "depends on env"):
        await memory.decide(KEY[0], "plan", select=everywhere.claim_id)
    await memory.decide(KEY[0], "plan", select=everywhere.claim_id, context=PROD)
    assert (await memory.get(*KEY, resolver="decided", scope="plan", context=PROD)).values == (1,)
    await memory.retract(everywhere.claim_id, reason="no")
    await memory.claim(*KEY, 4, context=PROD)
    view = await memory.view()
    assert (view.unresolved[0].distinct_values, view.surfaced_conflicts[0].distinct_values) == (
        (2, 3, 4),
        (2, 4),
    )
