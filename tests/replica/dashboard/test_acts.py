"""What the dashboard's buttons write."""

from replica.dashboard.acts import Act, keep, renew
from tests.support.tools import KEY, refusal


async def keeping(memory, claim_id, **more):
    conflict = (await memory.get(*KEY)).conflict
    await keep(memory, Act(claim_id, "checked", conflict.conflict_id, **more))


async def test_two_people_who_keep_opposite_sides_leave_a_conflict_and_no_blank(memory, other):
    ids = [(await memory.claim(*KEY, value)).claim_id for value in "ab"]
    await other.merge(memory)
    for replica, claim_id in zip((memory, other), ids, strict=True):
        await keeping(replica, claim_id)
    await memory.merge(other)
    assert (await memory.get(*KEY)).conflict.distinct_values == ("a", "b")


async def test_keeping_a_value_leaves_other_contexts_alone(memory):
    for value, env in (("wrong", "prod"), ("c", "test"), ("d", "test"), ("right", "prod")):
        last = await memory.claim(*KEY, value, context={"env": env})
    await keeping(memory, last.claim_id, text="[1]", is_json=True)
    assert (await memory.get(*KEY, context={"env": "prod"})).values == ([1],)
    assert (await memory.get(*KEY)).conflict.distinct_values == ("c", "d")


async def test_a_conclusion_that_still_holds_rests_on_what_replaced_its_input(memory):
    conclusion = KEY[0], "plan", "is"
    old = (await memory.claim(*KEY, "old")).claim_id
    act = Act((await memory.claim(*conclusion, "go", derived_from=[old])).claim_id, "checked")
    await memory.claim(*KEY, "rival")
    with refusal("refused", "settle that first"):
        await renew(memory, act)
    new = (await memory.correct(*KEY, "new", "so")).claim_id
    await renew(memory, act)
    fact = await memory.get(*conclusion)
    assert ([claim.derived_from for claim in fact.claims], fact.stale) == ([(new,)], ())
