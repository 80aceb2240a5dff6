import asyncio
from contextlib import aclosing, suppress

import msgspec
import pytest

from replica import Replica, ReplicaError
from replica.memory.resolvers import RANKED
from replica.store import ops
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, bytes_in, claims, refusal


async def views(host):
    pages = [await host.view(resolver=name) for name in RANKED]
    return [msgspec.structs.replace(page, read=None) for page in pages]


@simulated
async def test_compaction_waits_for_the_grace_period_and_reaches_every_replica(world):
    a, b = await world.cluster(2)
    await world.cut(b)
    for value in range(10):
        await b.correct(*KEY, value, "next")
    a.skew_s = b.skew_s = 40 * 86_400
    await world.heal()
    assert (await a.compact()).ops == 0, "the grace period runs from receipt"
    a.skew_s = b.skew_s = 71 * 86_400
    await asyncio.sleep(30)
    before, plan = await views(b), await a.compact(dry_run=True)
    assert plan.kinds == {"ClaimAdded": 9, "ClaimRetracted": 8}
    assert (await a.history(*KEY)).total == 19
    await a.compact()
    await world.settle()
    assert await views(a) == await views(b) == before
    assert (await b.history(*KEY)).total == 1
    with refusal("not_admin"):
        await b.compact()


@pytest.mark.parametrize("seed", range(15))
def test_a_replica_that_returns_uncompacted_sees_what_it_would_have_without_compaction(seed):
    async def work(host, rng):
        for _ in range(12):
            seen, value = (await host.history(*KEY)).items, rng.choice("abc")
            cited = [found.evidence_id for entry in seen for found in entry.evidence][:1]
            if rng.random() < 0.2:
                quality = {"quality": rng.choice(["none", "primary"])}
                cited = [(await host.evidence(KEY[0], "page", quality)).evidence_id]
            with suppress(IndexError, ReplicaError):
                await rng.choice(
                    [
                        lambda: host.claim(*KEY, value, evidence_ids=cited),  # noqa: B023
                        lambda: host.correct(*KEY, value, "seen"),  # noqa: B023
                        lambda: host.retract(rng.choice(seen).op_id, reason="no"),  # noqa: B023
                    ]
                )()

    async def scenario(world):
        admin, away, witness = await world.cluster(3)
        await work(admin, world.rng)
        await world.settle()
        await world.cut(away, witness)
        await work(admin, world.rng)
        await work(away, world.rng)
        for host in (admin, away):
            await witness.merge(host.replica)
        assert (await admin.compact(grace_s=0)).ops
        await away.set_online(True)
        await world.settle()
        assert await views(admin) == await views(away) == await views(witness)

    simulate(scenario, seed)


async def test_erasure_never_revives_a_claim_and_says_what_still_betrays_the_value(memory):
    secret = await memory.claim(*KEY, "hunter2")
    ban = await memory.retract(namespace=KEY[0], target_claim_ref=secret.claim_ref, reason="secret")
    with refusal("refused", "would bring back"):
        await memory.erase([ban.op_id], "tidy")
    assert "hash of the value" in (await memory.erase([secret.claim_id], "secret")).warnings[0]
    assert (await memory.history(*KEY)).items == ()


@simulated
async def test_an_erased_op_does_not_come_back_from_a_copy(world):
    (a,) = await world.cluster(1)
    op = a.sign("ClaimAdded", KEY[0], {"subject": KEY[1], "predicate": KEY[2], "value": "secret"})
    await a.offer(op)
    await a.erase([(await a.get(*KEY)).claims[0].claim_id], "secret")
    await asyncio.sleep(1)
    await a.offer(op)
    assert (await a.values(*KEY), await a.reasons()) == ([], [])


@simulated
async def test_a_retraction_is_not_erased_while_its_claim_waits_in_quarantine(world):
    a, b = await world.cluster(2)
    b.skew_s = 3600
    held = await b.claim(*KEY, "early", wait_for=1)
    retraction = await a.retract(held.claim_id, namespace=KEY[0], reason="wrong")
    with refusal("refused", "would bring back"):
        await a.erase([retraction.op_id], "tidy")


async def test_erasure_leaves_neither_the_ref_nor_the_namespace_of_a_claim_in_a_batch(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        batch = await memory.batch([*claims(1), *claims(1, "users/zqxjkv")], idempotency_key="k")
        traces = b"zqxjkv", batch.results[1].claim_ref.encode()
        assert all(trace in bytes_in(tmp_path) for trace in traces)
        await memory.erase([batch.results[1].claim_id], "asked to")
        assert not any(trace in bytes_in(tmp_path) for trace in traces)


async def test_repeating_a_write_after_its_erasure_stores_nothing(memory):
    writes = [*claims(1), *claims(1, "secret")]
    batch = await memory.batch(writes, idempotency_key="k")
    await memory.erase([batch.results[1].claim_id], "asked to")
    with refusal("refused", "since been erased"):
        await memory.batch(writes, idempotency_key="k")
    assert [claim.key.namespace for claim in (await memory.view()).selected] == ["bulk"]


async def test_a_watcher_hears_of_the_erasure_of_its_namespaces_last_claim(memory):
    written = await memory.claim(*KEY, "secret")
    cursor = (await memory.status()).cursor
    await memory.erase([written.claim_id], "asked to")
    await memory.claim(*KEY, "next")
    async with aclosing(memory.watch(KEY[0], cursor=cursor)) as watch:
        event = await anext(watch)
    assert (event.type, event.op_id) == ("claim_withdrawn", written.claim_id)


@simulated
async def test_a_retraction_that_is_held_here_is_not_erased_without_its_claim(world):
    a, b = await world.cluster(2)
    written = await b.claim(*KEY, "wrong", wait_for=1)
    b.skew_s = 3600
    retraction = await b.retract(written.claim_id, reason="wrong", wait_for=1)
    with refusal("refused", "would bring back"):
        await a.erase([retraction.op_id], "tidying")


@pytest.mark.parametrize("held_by_the_admin", [True, False])
@pytest.mark.parametrize("ending", ["rotation", "revocation", "revocation since"])
@simulated
async def test_a_replica_that_missed_a_compaction_never_shows_the_claim_again(
    world, ending, held_by_the_admin
):
    admin, retractor, away = await world.cluster(3)
    await world.make_admin(retractor)
    written = await admin.claim(*KEY, "wrong", wait_for=2)
    await world.settle()
    await admin.set_online(held_by_the_admin)
    await retractor.retract(written.claim_id, reason="wrong", wait_for=1 + held_by_the_admin)
    cursor = (await away.status()).cursor
    await away.crash()
    await admin.batch(claims(2000))
    assert (await retractor.compact(grace_s=0)).ops == 2
    await world.heal()
    await world.revoke_admin(admin, retractor)
    await world.settle()
    if ending == "rotation":
        await retractor.rotate_key()
    else:
        await admin.revoke(retractor.name, since=world.now if "since" in ending else None)
    await away.start()
    while away.root != admin.root:
        assert await away.values(*KEY) == []
        await asyncio.sleep(0.001)
    async with aclosing(away.watch(KEY[0], cursor=cursor)) as watch:
        await admin.claim(*KEY, "next")
        assert (await anext(watch)).type == "claim"


@simulated
async def test_a_later_compaction_that_arrives_first_takes_the_claim_with_its_retraction(world):
    admin, away = await world.cluster(2)
    for value in "ab":
        await admin.correct(*KEY, value, "next", wait_for=1)
    await world.cut(away)
    await admin.compact(grace_s=0)
    await admin.correct(*KEY, "c", "next")
    await admin.compact(grace_s=0)
    newest = max(admin.node.trust.purges)
    await away.offer(ops.get(admin.disk.db, newest))
    assert "a" not in await away.values(*KEY)


@pytest.mark.parametrize("how", ["correction", "retraction", "ban"])
@simulated
async def test_a_revocation_names_the_honest_claims_that_a_compaction_took(world, how):
    admin, thief = await world.cluster(2)
    await thief.retract((await thief.claim(*KEY, "wrong")).claim_id, reason="honestly")
    true = await admin.claim(*KEY, "true", wait_for=1)
    await world.settle()
    since = world.now
    await thief.retract((await thief.claim(*KEY, "a lie")).claim_id, reason="second thoughts")
    if how == "correction":
        await thief.correct(*KEY, "lie", "stolen")
    else:
        target = (
            {"target_claim_ref": true.claim_ref}
            if how == "ban"
            else {"target_claim_id": true.claim_id}
        )
        await thief.retract(namespace=KEY[0], reason="stolen", **target)
    await world.settle()
    assert (await admin.revoke(thief.name, since=since, dry_run=True)).purged == ()
    await admin.compact(grace_s=0)
    preview = await admin.revoke(thief.name, since=since, dry_run=True)
    assert preview.purged == (true.claim_ref if how == "ban" else true.claim_id,)
    assert "--reclaim" in preview.warnings[-1]


async def old_evidence(world):
    admin, other = await world.cluster(2)
    cited = (await admin.evidence(KEY[0], "page")).evidence_id
    written = await admin.claim(*KEY, "old", evidence_ids=[cited])
    await admin.retract(written.claim_id, reason="outdated", wait_for=1)
    return admin, other, cited


@pytest.mark.parametrize("citing", ["an absent replica", "a claim in quarantine"])
@simulated
async def test_evidence_that_an_unseen_claim_may_cite_is_kept(world, citing):
    admin, other, cited = await old_evidence(world)
    await world.cut(other)
    await other.claim(*KEY, "new", evidence_ids=[cited])
    if citing == "a claim in quarantine":
        await admin.revoke(other.name)
        await admin.merge(other.replica)
    assert (await admin.compact(grace_s=0)).kinds == {"ClaimAdded": 1, "ClaimRetracted": 1}
    await world.heal()
    assert (await admin.get_evidence(cited)).pointer == "page"


@simulated
async def test_evidence_goes_when_every_member_is_in_reach_and_none_cites_it(world):
    admin, _, _ = await old_evidence(world)
    assert (await admin.compact(grace_s=0)).kinds["EvidenceAdded"] == 1


@pytest.mark.parametrize("how", ["retraction", "correction"])
@simulated
async def test_a_revocation_does_not_name_a_claim_that_was_honestly_retracted_too(world, how):
    admin, thief = await world.cluster(2)
    wrong = await admin.claim(*KEY, "wrong")
    await (
        admin.correct(*KEY, "right", "checked")
        if how == "correction"
        else admin.retract(wrong.claim_id, reason="no")
    )
    await world.settle()
    since = world.now
    await thief.retract(wrong.claim_id, reason="stolen", wait_for=1)
    await admin.compact(grace_s=0)
    assert (await admin.revoke(thief.name, since=since, dry_run=True)).purged == ()
