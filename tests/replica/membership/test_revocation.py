import asyncio
from functools import partial

from msgspec.structs import replace

from replica.api import endpoints
from sync import frames, limits
from sync.frames import Kind
from sync.messages import Ping
from tests.simulation.checks import check_quiet
from tests.simulation.world import simulated
from tests.support.tools import KEY, claims, refusal

LIE = {"subject": KEY[1], "predicate": KEY[2], "value": "lie"}


@simulated
async def test_ops_dated_before_the_revocation_are_quarantined(world):
    admin, victim = await world.cluster(2)
    await victim.claim(*KEY, "honest", wait_for=1)
    preview = await admin.revoke(victim.name, dry_run=True)
    assert (preview.kept, preview.revoked, victim.is_member) == (1, False, True)
    await admin.revoke(victim.name)
    await admin.offer(victim.sign("ClaimAdded", KEY[0], LIE, time_us=1))
    assert (await admin.values(*KEY), await admin.reasons()) == (["honest"], ["revoked_key"])


@simulated
async def test_what_a_thief_retracted_is_back_everywhere_and_watchers_hear_of_it(world):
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
async def test_a_key_that_a_thief_rotated_to_dies_with_the_member(world):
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
async def test_unseen_honest_writes_can_be_exported_reviewed_and_released(world):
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


@simulated
async def test_a_second_revocation_pulls_first_from_a_peer_that_is_still_evicting(
    world, monkeypatch
):
    monkeypatch.setattr(limits, "EVICTION_S_PER_OP", 1.0)
    admin, slow, revoke = await _cluster_with_a_prolific_victim(world, 100)
    leaver = await world.add("leaver")
    await world.settle()
    await world.cut(admin)
    await leaver.claim(*KEY, "honest", wait_for=1)
    await leaver.crash()
    await revoke()
    async with slow.commits_stalled():
        await admin.set_online(True)
        await asyncio.sleep(0.5)
        assert (await admin.revoke(leaver.name)).warnings == ()
    assert await admin.values(*KEY) == ["honest"]


def stall_pulls(host):
    """It shows roots that nobody has, stays present, and answers no request."""
    protocol = host.node.replication.protocol
    answer, state = protocol._answer, protocol.session._state
    protocol._answer = lambda peer, asked, now: isinstance(asked, Ping) and answer(peer, asked, now)
    protocol.session._state = lambda peer: replace(state(peer), roots=(b"x" * 32, b"x" * 32))


@simulated
async def test_ever_new_runs_of_a_revoked_key_do_not_keep_members_from_being_pulled(world):
    admin, honest, victim = await world.cluster(3)
    await world.cut(honest)
    await honest.claim(*KEY, "pulled before")
    await world.heal()
    await admin.revoke(victim.name)
    await world.settle()
    await world.cut(honest)
    await honest.claim(*KEY, "pulled meanwhile")
    for number in range(12):
        stall_pulls(await victim.clone(f"run{number}"))
        await honest.set_online(number >= 4)
        await asyncio.sleep(5)
    assert await admin.values(*KEY) == ["pulled before", "pulled meanwhile"]


@simulated
async def test_a_revoked_key_that_streams_junk_does_not_hold_a_pull_open(world):
    admin, victim = await world.cluster(2)
    await admin.revoke(victim.name)
    await world.settle()
    stall_pulls(victim)
    puller = admin.node.replication.protocol.puller
    await world.until(lambda: puller.current, "a pull from the revoked key")
    pull = puller.current
    pull.unadmitted, pull.expire = 1, lambda now: None  # as if its next answer were always in
    pull._pending.clear()
    await world.until(lambda: puller.current is not pull, "the pull to be given up", timeout=60)


@simulated
async def test_a_revoked_members_ops_are_found_and_dropped_after_its_name_is_reused(world):
    admin, _, revoke = await _cluster_with_a_prolific_victim(world, 3)
    await revoke()
    await admin.offer(admin.sign("FromTheFuture", "ns", {}))
    await world.add("host2")
    (author,) = {item.author for item in (await admin.quarantine(author="host2")).items}
    assert author.startswith("host2~")
    for name, dropped in (("host2", 0), (admin.name, 0), (author, 3)):
        assert (await admin.call(endpoints.DROP, author=name)).dropped == dropped
    assert await admin.reasons() == ["unsupported"]
