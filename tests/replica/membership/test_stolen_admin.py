"""What the thief of an admin key leaves behind once root has revoked it."""

import asyncio

from crypto.ids import split_ids, to_text
from crypto.statements import Purged, Revoked
from replica.api import endpoints
from tests.simulation.world import Disk, simulated
from tests.support.tools import KEY, refusal

LIE = {"subject": KEY[1], "predicate": KEY[2], "value": "lie"}


async def two_admins(world, others=0):
    hosts = await world.cluster(2 + others)
    await world.make_admin(hosts[1])
    await world.settle()
    return hosts


@simulated
async def test_the_unkept_grants_of_a_stolen_admin_key_stop_counting(world):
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
async def test_the_cluster_heals_after_a_stolen_admin_key_revokes_everyone(world):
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
    assert "do not count; review them with" in await third.warnings()


@simulated
async def test_an_admin_cannot_purge_its_own_revocation(world):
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


@simulated
async def test_a_grant_or_a_purge_is_not_saved_by_being_named_as_a_keep_list(world):
    first, stolen = await two_admins(world)
    since = world.now
    intruder = await world.add("intruder", by=stolen)
    grant = stolen.node.trust.members.keys[intruder.keyring.member.key.public].grants[0]
    purge = stolen.sign("Purged", None, Purged(bytes(32)), admin=True)
    shelter = Revoked(bytes(32), keep=(grant.op_id, purge.op_id))
    await stolen.offer(purge, stolen.sign("Revoked", None, shelter, admin=True))
    await world.settle()
    await world.revoke_admin(first, stolen, since=since, undo=["purges"])
    await world.settle()
    assert not intruder.is_member
    assert not first.node.trust.purges


async def revoke_and_release_a_lie(world, first, stolen, victim):
    """Returns the time of the theft, which falls between the two."""
    await first.revoke(victim.name)
    await world.settle()
    since, lie = world.now, victim.sign("ClaimAdded", KEY[0], LIE)
    await stolen.offer(lie)
    await stolen.release([to_text(lie.op_id)])
    await world.settle()
    return since


@simulated
async def test_what_a_thief_released_goes_back_to_quarantine(world):
    first, stolen, victim = await two_admins(world, 1)
    since = await revoke_and_release_a_lie(world, first, stolen, victim)
    assert await first.values(*KEY) == ["lie"]
    preview = await first.call(endpoints.ADMIN_REVOKE, name=stolen.name, since=since)
    assert [warning.split()[0] for warning in preview.warnings] == ["releases"]
    await world.revoke_admin(first, stolen, since=since)
    await world.settle()
    assert (await first.values(*KEY), victim.is_member) == ([], False)


@simulated
async def test_a_thief_cannot_leave_a_revoked_member_spared(world):
    first, stolen, victim = await two_admins(world, 1)
    first_key = victim.keyring.member.key.public
    await victim.rotate_key()
    await first.revoke(victim.name)
    await world.settle()
    since, key = world.now, victim.keyring.member.key.public
    (cover,) = first.node.trust.members.keys[key].covers
    sparing = Revoked(first_key, spare=key, replaces=(cover.revocation.op_id,))
    await stolen.offer(stolen.sign("Revoked", None, sparing, admin=True))
    await world.settle()
    assert victim.is_member
    await world.revoke_admin(first, stolen, since=since)
    await world.settle()
    assert not victim.is_member


async def a_release_on_borrowed_lists(world):
    """The second admin revokes a member, the first releases an op, and root undoes the second."""
    first, second, victim = await two_admins(world, 1)
    await victim.claim(*KEY, "kept", wait_for=2)
    since = world.now
    await world.cut(victim)
    honest = await victim.claim(*KEY, "honest")
    await second.revoke(victim.name)
    await world.settle()
    await first.merge(victim.replica)
    await first.release([honest.claim_id])
    await world.settle()
    await world.revoke_admin(first, second, since=since, undo=["revocations"])
    await world.settle()
    return first, second, victim, since


@simulated
async def test_a_release_outlives_the_admin_whose_keep_lists_it_names(world):
    first, _, victim, _ = await a_release_on_borrowed_lists(world)
    await first.offer(victim.sign("ClaimAdded", KEY[0], LIE))
    assert await first.values(*KEY) == ["kept", "honest"]


@simulated
async def test_a_release_stays_where_nothing_else_revokes_that_member(world):
    first, second, victim, since = await a_release_on_borrowed_lists(world)
    await world.revoke_admin(second, first, since=since)
    assert not second.node.trust.members.is_active(victim.keyring.member.key.public)


@simulated
async def test_releasing_an_undone_revocation_brings_its_keep_lists_along(world):
    first, second, victim = await two_admins(world, 1)
    await victim.claim(*KEY, "kept", wait_for=2)
    since = world.now
    await second.revoke(victim.name)
    await world.settle()
    await world.revoke_admin(first, second, since=since, undo=["revocations"])
    query = "SELECT op_id FROM quarantine WHERE control_kind = 'Revoked'"
    (undone,) = first.disk.db.execute(query).fetchone()
    await world.sign_as_root(first, (await first.release([to_text(undone)])).drafts)
    await first.offer(victim.sign("ClaimAdded", KEY[0], LIE))
    assert (await first.values(*KEY), await first.reasons()) == (["kept"], ["revoked_key"])


@simulated
async def test_an_honest_release_on_top_of_a_thiefs_is_named_with_its_cure(world):
    first, stolen, victim = await two_admins(world, 1)
    await world.cut(victim)
    honest = await victim.claim(*KEY, "honest")
    since = await revoke_and_release_a_lie(world, first, stolen, victim)
    await first.merge(victim.replica)
    await first.release([honest.claim_id])
    await world.settle()
    preview = await first.call(endpoints.ADMIN_REVOKE, name=stolen.name, since=since)
    assert f"`replica member revoke {victim.name} --since TIME`" in "".join(preview.warnings)
    await world.revoke_admin(first, stolen, since=since)
    await first.revoke(victim.name, since=since)
    assert await first.values(*KEY) == []
    await first.release([honest.claim_id])
    assert await first.values(*KEY) == ["honest"]


@simulated
async def test_an_undone_revocation_that_was_dropped_stays_away_after_a_restart(world):
    first, stolen, member = await two_admins(world, 1)
    since = world.now
    await world.cut(first)
    await member.rotate_key()
    await world.heal()
    grant = first.node.trust.members.keys[member.keyring.member.key.public].grants[0]
    await world.revoke_admin(first, stolen, since=since, undo=["revocations"])
    await world.sign_as_root(first, (await first.release([to_text(grant.op_id)])).drafts)
    await world.settle()
    assert "do not count" in await member.warnings()
    await member.call(endpoints.DROP, author=stolen.name)
    await member.restart()
    assert "do not count" not in await member.warnings()


async def recover(world, host, name, since, **options):
    plan = await host.call(endpoints.ADMIN_RECOVER, name=name, since=since, **options)
    await world.sign_as_root(host, plan.drafts)
    await host.call(endpoints.ADMIN_RECOVER, name=name, since=since, finish=True)
    await world.settle()
    return plan


@simulated
async def test_recovery_takes_the_thiefs_share_out_of_an_honest_release_and_can_be_repeated(world):
    first, stolen, victim = await two_admins(world, 1)
    await victim.claim(*KEY, "kept", wait_for=2)
    await world.cut(victim)
    honest = await victim.claim(*KEY, "honest")
    since = await revoke_and_release_a_lie(world, first, stolen, victim)
    await first.merge(victim.replica)
    await first.release([honest.claim_id])
    await world.settle()
    for _ in range(2):
        await recover(world, first, stolen.name, since)
        assert await first.values(*KEY) == ["kept", "honest"]
    assert not stolen.is_member


@simulated
async def test_recovery_keeps_this_hosts_own_rotation_and_those_that_are_vouched_for(world):
    first, stolen, vouched, doubted = await two_admins(world, 2)
    since, old = world.now, vouched.keyring.member.key.public
    first.node.signer.admin, admin_key = None, first.node.signer.admin
    for host in (first, vouched, doubted):
        await host.rotate_key()
    first.node.signer.admin = admin_key
    await first.sync(3)
    plan = await first.call(endpoints.ADMIN_RECOVER, name=stolen.name, since=since)
    assert [warning.split()[0] for warning in plan.warnings] == ["host2", "host3"]
    await recover(world, first, stolen.name, since, keep=[plan.warnings[0].split()[-1]])
    assert [host.is_member for host in (first, vouched, doubted)] == [True, True, False]
    assert not first.node.trust.members.is_active(old)


@simulated
async def test_recovery_is_refused_on_the_stolen_host_and_for_an_unknown_act(world):
    first, stolen = await two_admins(world)
    with refusal("refused", "another host"):
        await stolen.call(endpoints.ADMIN_RECOVER, name=stolen.name, since=world.now)
    with refusal("invalid_request", "exactly one act"):
        await first.call(endpoints.ADMIN_RECOVER, name=stolen.name, since=world.now, keep=["0"])
    with refusal("refused", "root has not revoked"):
        await first.call(endpoints.ADMIN_RECOVER, name=stolen.name, since=world.now, finish=True)


@simulated
async def test_lies_that_a_thief_purged_itself_do_not_count_once_that_purge_is_undone(world):
    first, stolen = await two_admins(world)
    since, lie = world.now, stolen.sign("ClaimAdded", KEY[0], LIE, time_us=world.now_us - 10**6)
    await stolen.offer(stolen.sign("Purged", None, Purged(lie.op_id), admin=True))
    await world.settle()
    await first.revoke(stolen.name, since=since)
    await world.revoke_admin(first, stolen, since=since, undo=["purges"])
    await first.offer(lie)
    assert await first.values(*KEY) == []


@simulated
async def test_recovery_from_before_the_host_joined_revokes_its_member_key_too(world):
    (first,) = await world.cluster(1)
    since, stolen = world.now, await world.add("stolen")
    await world.make_admin(stolen)
    await stolen.claim(*KEY, "lie", wait_for=1)
    await world.settle()
    await recover(world, first, stolen.name, since)
    assert (await first.values(*KEY), stolen.is_member) == ([], False)


@simulated
async def test_recovery_names_a_member_that_an_honest_release_keeps_revoked(world):
    first, stolen, victim = await two_admins(world, 1)
    since = world.now
    written = await victim.claim(*KEY, "honest", wait_for=2)
    await stolen.revoke(victim.name, since=since)
    await world.settle()
    await first.release([written.claim_id])
    plan = await recover(world, first, stolen.name, since)
    assert f"{victim.name} stays revoked" in " ".join(plan.warnings)


@simulated
async def test_recovery_works_after_the_thiefs_acts_were_dropped_and_they_stay_away(world):
    first, stolen, victim = await two_admins(world, 1)
    backup = Disk(world.rng, first.disk)
    await world.cut(victim)
    honest = await victim.claim(*KEY, "honest")
    since = await revoke_and_release_a_lie(world, first, stolen, victim)
    await first.merge(victim.replica)
    await first.release([honest.claim_id])
    await world.revoke_admin(first, stolen, since=since)
    await first.call(endpoints.DROP, author=stolen.name)
    await recover(world, first, stolen.name, since)
    assert await first.values(*KEY) == ["honest"]
    await first.crash()
    await stolen.crash()
    first.disk = backup
    await first.start()
    assert await first.reasons() == []
