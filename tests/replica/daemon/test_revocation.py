import asyncio
from functools import partial

from crypto.ids import split_ids
from crypto.statements import Purged
from replica.api import endpoints
from sync import frames
from sync.frames import Kind
from tests.simulation.checks import check_quiet
from tests.simulation.world import simulated
from tests.support.tools import KEY, claims, refusal

LIE = {"subject": KEY[1], "predicate": KEY[2], "value": "lie"}


@simulated
async def test_t2_ops_dated_before_the_revocation_are_quarantined(world):
    admin, victim = await world.cluster(2)
    await victim.claim(*KEY, "honest")
    preview = await admin.revoke(victim.name, dry_run=True)
    assert (preview.kept, preview.revoked, victim.is_member) == (1, False, True)
    await admin.revoke(victim.name)
    await admin.offer(victim.sign("ClaimAdded", KEY[0], LIE, time_us=1))
    assert (await admin.values(*KEY), await admin.reasons()) == (["honest"], ["revoked_key"])


@simulated
async def test_t3_what_a_thief_retracted_is_back_everywhere_and_watchers_hear_of_it(world):
    admin, victim, third = await world.cluster(3)
    await victim.claim(*KEY, "true", wait_for=2)
    stolen_at, thief = world.now, await victim.clone("thief")
    await thief.correct(*KEY, "lie", "stolen", wait_for=3)
    watch = third.watch(cursor=(await third.status()).cursor)
    assert (await admin.revoke(victim.name, since=stolen_at)).dropped == 2
    await world.settle()
    for host in (admin, third):
        assert await host.values(*KEY) == ["true"]
    assert {(await anext(watch)).type for _ in range(2)} == {
        "claim_withdrawn",
        "retraction_withdrawn",
    }
    await watch.aclose()
    await check_quiet(world)


@simulated
async def test_since_is_refused_by_a_database_that_is_younger(world):
    before = world.now
    await asyncio.sleep(1)
    admin, victim = await world.cluster(2)
    with refusal("refused", "database was made"):
        await admin.revoke(victim.name, since=before)


@simulated
async def test_a_revocation_made_offline_spreads_and_the_revoked_replica_says_why(world):
    admin, victim, third = await world.cluster(3)
    await world.cut(admin)
    assert "offline" in (await admin.revoke(victim.name)).warnings[0]
    await world.heal()
    with refusal("revoked", "revoked by the admin 'host0'"):
        await victim.claim(*KEY, "more")
    assert [peer.state for peer in (await third.status()).peers] == ["in_sync", "revoked"]


@simulated
async def test_a_revoked_member_can_neither_open_pushes_nor_pull_data(world):
    admin, victim, third = await world.cluster(3)
    await asyncio.sleep(5)
    session = victim.node.replication.protocol.session
    session.set_trust = lambda trust, now: None  # a thief's build ignores its own revocation
    await admin.revoke(victim.name)
    await world.settle()
    started = world.time
    await third.claim(*KEY, "new secret")
    await asyncio.sleep(120)
    assert Kind.PUSH in {frames.parse(sent.frame).kind for sent in world.network.since(started)}
    assert (await admin.values(*KEY), await victim.values(*KEY)) == (["new secret"], [])
    assert "refused" in await victim.warnings()


@simulated
async def test_t4_a_key_that_a_thief_rotated_to_dies_with_the_member(world):
    first, second, victim = await world.cluster(3)
    await world.make_admin(second)
    await world.settle()
    await world.cut(first)
    await victim.rotate_key()
    await victim.claim(*KEY, "lie", wait_for=1)
    await first.revoke(victim.name)
    await world.heal()
    assert not victim.is_member
    assert await first.values(*KEY) == await second.values(*KEY) == []


@simulated
async def test_t5_unseen_honest_writes_can_be_exported_reviewed_and_released(world):
    admin, laptop, third = await world.cluster(3)
    await world.cut(laptop)
    honest = await laptop.claim(*KEY, "honest")
    await laptop.claim(*KEY, "doubtful")
    await admin.revoke(laptop.name)
    await world.heal()
    assert (await admin.merge(laptop.replica)).quarantined == 2
    detail = await admin.call(endpoints.QUARANTINE_ITEM, id=honest.claim_id)
    assert detail.content.body["value"] == "honest"
    assert (await admin.release([detail.id])).released == 1
    await world.settle()
    assert await third.values(*KEY) == ["honest"]
    assert not laptop.is_member


@simulated
async def test_t9_the_unkept_grants_of_a_stolen_admin_key_stop_counting(world):
    first, stolen = await world.cluster(2)
    await world.make_admin(stolen)
    honest = await world.add("honest", by=stolen)
    await world.settle()
    since = world.now
    intruder = await world.add("intruder", by=stolen)
    await honest.claim(*KEY, "true")
    await intruder.claim(*KEY, "lie")
    await world.settle()
    preview = await first.call(endpoints.ADMIN_REVOKE, name=stolen.name, since=since)
    assert [warning.split()[0] for warning in preview.warnings] == ["intruder"]
    await world.revoke_admin(first, stolen, since=since)
    await world.settle()
    assert await first.values(*KEY) == await honest.values(*KEY) == ["true"]
    assert (honest.is_member, intruder.is_member) == (True, False)
    with refusal("not_admin"):
        await stolen.invite()


@simulated
async def test_t12_the_cluster_heals_after_a_stolen_admin_key_revokes_everyone(world):
    hosts = first, stolen, third = await world.cluster(3)
    await world.make_admin(stolen)
    await asyncio.sleep(1)
    beginning = world.now
    await third.claim(*KEY, "true")
    await world.settle()
    since = world.now
    for host in hosts:
        await stolen.revoke(host.name, since=beginning)
    await world.settle()
    assert not any(host.is_member for host in hosts)
    assert await first.values(*KEY) == []
    preview = await first.call(endpoints.ADMIN_REVOKE, name=stolen.name, since=since)
    assert "--undo revocations" in preview.warnings[-1]
    await world.revoke_admin(first, stolen, since=since, undo=["revocations"])
    await first.claim(*KEY, "after")
    await world.settle()
    assert await third.values(*KEY) == ["true", "after"]
    assert "do not count; review them" in await third.warnings()


@simulated
async def test_t12_an_admin_cannot_purge_its_own_revocation(world):
    first, stolen = await world.cluster(2)
    await world.make_admin(stolen)
    await world.settle()
    await world.cut(stolen)
    await world.revoke_admin(first, stolen)
    packed = b"".join(first.disk.ids())
    await stolen.offer(stolen.sign("Purged", None, Purged(packed), admin=True))
    await world.heal()
    assert stolen.disk.ids() == set(split_ids(packed))
    assert not (await stolen.status()).admin


async def _cluster_with_a_prolific_victim(world, count):
    admin, slow, victim = await world.cluster(3)
    since = world.now
    await victim.batch(claims(count))
    await world.settle()
    await victim.crash()
    return admin, slow, partial(admin.revoke, victim.name, since=since)


@simulated
async def test_evicted_ops_are_not_fetched_back_from_a_peer_that_is_still_evicting(world):
    admin, slow, revoke = await _cluster_with_a_prolific_victim(world, 3000)
    async with slow.commits_stalled():
        await revoke()
        await asyncio.sleep(2)
    await world.settle()
    await check_quiet(world)
    sightings = admin.disk.db.execute("SELECT count, count(*) FROM quarantine GROUP BY count")
    assert sightings.fetchall() == [(1, 3000)]


@simulated
async def test_a_peer_that_never_takes_a_revocation_still_has_its_writes_pulled(world):
    admin, stuck, revoke = await _cluster_with_a_prolific_victim(world, 3000)
    await world.cut(admin)
    await stuck.claim(*KEY, "only here")
    await revoke()
    async with stuck.commits_stalled():
        await admin.set_online(True)
        await asyncio.sleep(10)
        assert await admin.values(*KEY) == ["only here"]
