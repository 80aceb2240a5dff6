"""Branches: speculate, then merge or discard."""

import io
import random
from contextlib import aclosing
from datetime import UTC, datetime

import pytest

from replica import Replica, ReplicaError
from replica.retention import bundles
from replica.store import ops
from replica.times import wall_clock_us
from tests.simulation import branching, model
from tests.simulation.checks import KEYS, check_reads
from tests.support.credentials import TOKEN
from tests.support.tools import KEY, claims, refusal

NS = KEY[0]


async def values(memory, key=KEY, **options):
    return sorted(claim.value for claim in (await memory.get(*key, **options)).claims)


async def signed(memory):
    return await memory._node.store.read(
        lambda s: [one.signed.op for some in ops.scan(s.db, "1") for one in some]
    )


async def agrees_with_the_model(memory):
    held = [model.read(op.op_id, op.content) for op in await signed(memory)]
    visible, purged = (
        [op for op in held if op.namespace],
        {i for op in held if op.kind == "Purged" for i in model.listed(op)},
    )
    for branch in (None, *branching.BRANCHES):
        read = await check_reads(memory, visible, purged, wall_clock_us(), branch=branch)
        listed = {e.key for e in (await memory.view(branch=branch, resolver="strict")).explanations}
        assert len(listed) == len(
            {tuple(op.id for op in read.claims(k)) for k in map(key_of, read.active)}
        )


def key_of(op):
    return op.namespace, op.body["subject"], op.body["predicate"]


async def shown(memory, branch):
    found = [await memory.get(*key, branch=branch) for key in KEYS[:4]]
    return [
        (sorted(c.claim_ref for c in f.claims), bool(f.conflict), len(f.disputes)) for f in found
    ]


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(n, marks=pytest.mark.long) for n in range(8, 200))]
)
async def test_it_agrees_with_an_independent_model_in_any_order_of_arrival(memory, other, seed):
    rng, hosts = random.Random(seed), [memory, other]
    await other.merge(memory)
    for step in range(50):
        rng.shuffle(hosts)
        host, branch, act = hosts[0], rng.choice(branching.BRANCHES), rng.random()
        try:
            if act < 0.7:
                await branching.speculate(rng, host if act < 0.3 else host.branch(branch))
            elif act < 0.8:
                await branching.finish(rng, host, branch)
            elif act < 0.85:
                before = await shown(host, branch)
                await host.merge_branch("one", branch)
                assert await shown(host, None) == before == await shown(host, branch)
            elif act < 0.9:
                before = [await shown(memory, name) for name in (None, *branching.BRANCHES)]
                await memory.compact(grace_s=0)
                assert [await shown(memory, name) for name in (None, *branching.BRANCHES)] == before
            else:
                await host.merge(hosts[1])
        except ReplicaError as error:
            if not any(words in error.message for _, words in branching.REFUSALS):
                raise
        if step % 10 == 9:
            await agrees_with_the_model(host)
    await memory.merge(other)
    async with Replica.in_memory("charlie", join=memory) as late:
        every = await signed(memory)
        rng.shuffle(every)
        for at in range(0, len(every), 7):
            bundle = bundles.heading(memory._node.trust.cluster) + bundles.lines(every[at : at + 7])
            await late._merge(io.BytesIO(bundle), strict=False)
        await agrees_with_the_model(late)
        assert (await late.branches()).items == (await memory.branches()).items
        assert (await late.verify()).ok


async def test_every_read_goes_through_the_branch_and_none_outside_shows_it(memory):
    plan, old = memory.branch("plan"), await memory.claim(*KEY, "monday")
    await memory.claim(NS, "launch", "day", "tuesday", derived_from=[old.claim_id])
    await memory.claim(NS, "friday", "is", "a holiday")
    before = datetime.now(UTC)
    made = await plan.correct(*KEY, "friday", "a guess", with_nearby=True)
    await plan.pin(*KEY)
    await plan.claim("new", "only", "here", 1)
    await plan.decide(NS, "launch", select=made.claim_id)
    assert (made.retracted, made.nearby[0].claim.value) == ((old.claim_id,), "a holiday")

    async def seen(reader):
        return {
            "get": await values(reader),
            "then": await values(reader, as_of=before),
            "search": [hit.claim.value for hit in (await reader.search("deadline")).items],
            "recent": [hit.claim.value for hit in (await reader.recent(NS)).items],
            "ask": (await reader.ask(NS, "what is the date of the deadline?"))
            .items[0]
            .steps[0]
            .value,
            "history": (await reader.history(*KEY)).total,
            "stale": (await reader.stale()).total,
            "namespaces": (await reader.namespaces()).items,
            "decisions": (await reader.decisions()).total,
            "brief": (await reader.brief(NS)).items[0].kind,
            "prompt": [
                i.key.subject
                for i in (await reader.brief("new", "only here", conversation="c")).items
            ],
        }

    assert [*(await seen(memory)).values()] == [
        ["monday"],
        ["monday"],
        ["monday"],
        ["a holiday", "tuesday", "monday"],
        "monday",
        1,
        0,
        (NS,),
        0,
        "other",
        [],
    ]
    assert [*(await seen(plan)).values()] == [
        ["friday"],
        ["monday"],
        ["friday"],
        ["friday", "a holiday", "tuesday"],
        "friday",
        3,
        1,
        ("new", NS),
        1,
        "pinned",
        ["only"],
    ]
    with refusal("not_found", "in a branch"):
        await memory.get_claim(made.claim_id)
    with refusal("invalid_request", "bans nothing"):
        await plan.retract(namespace=NS, target_claim_ref=old.claim_ref, reason="no")
    assert [(b.namespace, b.claims, b.withdrawn) for b in (await memory.branches()).items] == [
        ("new", 1, 0),
        (NS, 2, 1),
    ]


async def test_a_merge_overwrites_nothing_that_it_had_not_seen_and_twins_are_one_voice(
    memory, other
):
    await memory.claim(*KEY, "monday")
    await memory.branch("plan").correct(*KEY, "friday", "a guess", provenance={"agent": "a"})
    await memory.correct(*KEY, "sunday", "moved")
    await other.merge(memory)
    diff = await memory.diff_branch(NS, "plan")
    assert ([c.value for c in diff.added], diff.retracted, len(diff.conflicts)) == (
        ["friday"],
        (),
        1,
    )
    await other.merge_branch(NS, "plan", provenance={"agent": "b"})
    assert len((await memory.merge_branch(NS, "plan", plan=diff.plan)).conflicts) == 1
    await other.branch("plan").claim(NS, "late", "is", "kept")
    assert (await memory.branches()).total == 0
    await memory.merge(other)
    assert (
        (await memory.get(*KEY)).conflict.support,
        (await memory.branches()).items[0].claims,
    ) == ((1, 1), 1)
    with refusal("plan_changed"):
        await memory.merge_branch(NS, "plan", plan=diff.plan)


async def test_a_part_is_merged_with_what_it_replaced_and_the_rest_discarded(memory):
    plan = memory.branch("plan")
    await memory.claim(*KEY, "monday")
    await memory.claim(NS, "room", "is", 4)
    await plan.correct(*KEY, "thursday", "a guess")
    final = await plan.correct(*KEY, "friday", "a better one")
    drawn = await plan.claim(NS, "launch", "day", "saturday", derived_from=[final.claim_id])
    await plan.forget(NS, "room", reason="no room")
    with refusal("refused", "take that too"):
        await memory.merge_branch(NS, "plan", only=[drawn.claim_id])
    for claim in (final, drawn):
        await memory.merge_branch(NS, "plan", only=[claim.claim_id])
    assert (await values(memory), (await memory.stale()).total) == (["friday"], 0)
    assert (await memory.discard_branch(NS, "plan", "enough")).withdrawn == 1
    assert await values(plan, (NS, "room", "is")) == [4]
    assert (await memory.compact(grace_s=0)).kinds["Branched"] == 10


async def test_compaction_keeps_a_branchs_grounds(memory):
    old = await memory.claim(*KEY, "monday", sources=["https://host.invalid"])
    cited = (await memory.get_claim(old.claim_id)).evidence_ids
    await memory.branch("plan").claim(NS, "launch", "day", 1, derived_from=[old.claim_id])
    await memory.correct(*KEY, "friday", "moved")
    gone = await memory.claim(NS, "room", "is", 4, sources=["https://other.invalid"])
    await memory.branch("plan").claim(
        NS, "b", "is", 1, evidence_ids=(await memory.get_claim(gone.claim_id)).evidence_ids
    )
    await memory.forget(NS, "room", reason="gone")
    assert (await memory.compact(grace_s=0)).kinds == {"ClaimAdded": 1, "ClaimRetracted": 1}
    assert (await memory.stale(branch="plan")).items[0].because[0].why == "retracted"
    assert await memory.get_evidence(cited[0])


@pytest.mark.parametrize("named", ["original", "copy"])
async def test_erasure_takes_merged_copies_and_a_revocation_lists_them(memory, other, named):
    since = datetime.now(UTC)
    await other.merge(memory)
    made = await other.branch("plan").claim(*KEY, TOKEN)
    await memory.merge(other)
    assert (await memory.secrets()).items[0].branch == "plan"
    (copy,) = (await memory.merge_branch(NS, "plan")).added
    assert (await memory.revoke("bravo", since=since, dry_run=True)).merged == (copy.claim_id,)
    await memory.erase([(made if named == "original" else copy).claim_id], "a secret")
    assert not [op for op in await signed(memory) if TOKEN.encode() in op.content]


async def test_a_watcher_hears_of_its_own_branch_alone(memory):
    cursor = (await memory.status()).cursor
    await memory.claim(*KEY, "monday")
    async with (
        aclosing(memory.watch(NS, cursor=cursor)) as outside,
        aclosing(memory.branch("plan").watch(NS, cursor=cursor)) as inside,
    ):

        async def hear(events, count):
            heard = [await anext(events) for _ in range(count)]
            return [event.claim.value if event.claim else event.type for event in heard]

        assert await hear(outside, 1) == await hear(inside, 1) == ["monday"]
        await memory.branch("other").claim(*KEY, "never")
        await memory.branch("plan").claim(*KEY, "friday")
        assert await hear(inside, 2) == ["friday", "conflict_opened"]
        await memory.forget(*KEY, reason="gone")
        assert await hear(inside, 2) == ["retraction", "conflict_closed"]
        assert await hear(outside, 1) == ["retraction"]


async def test_starting_a_branch_copies_nothing_and_a_batch_is_in_one(memory):
    await memory.batch(claims(50, NS))
    ops_before = (await memory.status()).ops
    await memory.branch("plan").batch(claims(2, NS, "other"))
    assert (await memory.status()).ops == ops_before + 2
    first = await memory.view(NS, branch="plan", limit=30)
    assert (
        len(
            first.explanations
            + (await memory.view(NS, branch="plan", cursor=first.next)).explanations
        )
        == 50
    )
    with refusal("invalid_request", "one `branch`"):
        await memory.batch([{**claims(1)[0], "branch": "plan"}, *claims(1)])


async def test_a_merge_that_had_not_heard_of_an_erasure_is_named_to_the_admin(memory, other):
    made = await memory.branch("plan").claim(*KEY, "private")
    await other.merge(memory)
    await memory.erase([made.claim_id], "a secret")
    (copy,) = (await other.merge_branch(NS, "plan")).added
    await memory.merge(other)
    assert copy.claim_id in (await memory.status()).problems[0].fix
    await memory.erase([copy.claim_id], "a secret")
    assert ((await memory.status()).healthy, (await memory.verify()).ok) == (True, True)


async def test_withdrawing_the_claim_that_joined_two_values_lists_their_conflict(memory):
    joining = await memory.claim(*KEY, "c", context={"env": "a", "zone": "1"})
    rival = await memory.claim(*KEY, "d", context={"env": "a"})
    await memory.claim(*KEY, "c", context={"env": "a"})
    await memory.link(NS, "same_value", joining.claim_id, rival.claim_id, reason="one value")
    plan = memory.branch("plan")
    await plan.retract(joining.claim_id, reason="no")
    assert ((await memory.conflicts()).total, (await plan.conflicts()).total) == (0, 1)
