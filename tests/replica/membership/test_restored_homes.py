"""A home or a database from the past must cost no write, and revive no key or invitation."""

import asyncio
import shutil

import pytest

from crypto.envelope import sign
from crypto.ids import to_text
from replica import Replica
from replica.daemon.config import Config
from replica.store import admission
from replica.store.bodies import ClaimAdded
from tests.simulation.world import Disk, simulated
from tests.support.tools import KEY, claims, refusal


async def put_back_overdue(world, host, image):
    await asyncio.sleep(2000)
    await host.crash()
    host.put_back(image)
    host.config = Config(rotate_after="1000s")
    await host.start()


def is_retired(host, key):
    return not host.node.trust.members.is_active(key)


@pytest.mark.parametrize("who", [0, 1], ids=["admin", "member"])
@pytest.mark.parametrize("alone_s", [4, 4000])
@simulated
async def test_an_image_that_starts_before_its_peer_keeps_every_write(world, who, alone_s):
    hosts = await world.cluster(2)
    host, peer = hosts[who], hosts[1 - who]
    image, old = host.image(), host.keyring.member.key.public
    await host.batch(claims(20), wait_for=1)
    await peer.crash()
    await put_back_overdue(world, host, image)
    await asyncio.sleep(alone_s)
    assert f"has not pulled from {peer.name} since it started" in await host.warnings()
    await peer.start()
    await world.until(lambda: is_retired(peer, old), "the rotation")
    await world.settle()
    assert [len((await h.view()).selected) for h in hosts] == [20, 20]
    assert (await host.codes(), await peer.codes()) == (["put_back"], [])


async def an_image_whose_writes_only_an_absent_member_holds(world):
    admin, stale, holder = await world.cluster(3)
    image, old = admin.image(), admin.keyring.member.key.public
    await stale.crash()
    await admin.claim(*KEY, "acknowledged", wait_for=1)
    await holder.crash()
    await put_back_overdue(world, admin, image)
    await stale.start()
    await asyncio.sleep(600)
    assert not is_retired(admin, old)
    assert "has not pulled from host2" in await admin.warnings()
    return admin, holder, old


@simulated
async def test_a_schedule_waits_for_every_member(world):
    _, holder, old = await an_image_whose_writes_only_an_absent_member_holds(world)
    await holder.start()
    await world.until(lambda: is_retired(holder, old), "the rotation")
    assert await holder.values(*KEY) == ["acknowledged"]


@simulated
async def test_a_schedule_asks_everyone_again_once_a_purge_is_undone(world):
    admin, thief, holder = await world.cluster(3)
    await world.make_admin(thief)
    admin.config = Config(rotate_after="100s")
    await admin.restart()
    old, written = admin.keyring.member.key.public, await admin.claim(*KEY, "kept", wait_for=2)
    await asyncio.sleep(5)
    await holder.crash()
    since = world.now
    await thief.erase([written.claim_id], "spite")
    await world.settle()
    await world.revoke_admin(admin, thief, since=since, undo=["purges"])
    await asyncio.sleep(200)
    await holder.start()
    await world.until(lambda: is_retired(admin, old), "the rotation")
    await world.settle()
    assert await admin.values(*KEY) == await holder.values(*KEY) == ["kept"]


@simulated
async def test_a_schedule_goes_on_once_a_member_that_is_gone_is_revoked(world):
    admin, holder, old = await an_image_whose_writes_only_an_absent_member_holds(world)
    await admin.revoke(holder.name)
    await world.until(lambda: is_retired(admin, old), "the rotation")


@simulated
async def test_an_operator_may_go_ahead_is_warned_and_can_release_what_turns_up(world):
    admin, holder, _ = await an_image_whose_writes_only_an_absent_member_holds(world)
    assert "host2" in (await admin.rotate_key()).warnings[0]
    await holder.start()
    await asyncio.sleep(5)
    assert "1 ops by host0 are excluded" in await admin.warnings()
    await admin.release(author=admin.name)
    await world.settle()
    assert await holder.values(*KEY) == ["acknowledged"]


@simulated
async def test_an_operator_who_rotates_before_any_peer_is_heard_waits_or_says_alone(world):
    admin, peer = await world.cluster(2)
    old = admin.keyring.member.key.public
    await peer.crash()
    await admin.restart()
    with refusal("timeout", "has not pulled from host1.*--alone"):
        await admin.rotate_key(timeout=30)
    assert admin.keyring.member.key.public == old
    await admin.rotate_key(alone=True)
    assert is_retired(admin, old)


@simulated
async def test_an_image_from_before_anyone_joined_listens_before_it_retires_its_key(world):
    (admin,) = await world.cluster(1)
    image, old = admin.image(), admin.keyring.member.key.public
    peer = await world.add("peer")
    await admin.claim(*KEY, "acknowledged", wait_for=1)
    await peer.crash()
    await put_back_overdue(world, admin, image)
    await asyncio.sleep(4)
    await peer.start()
    await world.until(lambda: is_retired(peer, old), "the rotation")
    assert await peer.values(*KEY) == ["acknowledged"]


@simulated
async def test_an_image_from_before_a_rotation_does_not_fork_the_key(world):
    admin, peer = await world.cluster(2)
    image = admin.image()
    await admin.rotate_key()
    await admin.claim(*KEY, "under the new key")
    await world.settle()
    await peer.crash()
    await put_back_overdue(world, admin, image)
    await asyncio.sleep(60)
    await peer.start()
    await world.until(lambda: not admin.is_member, "it to learn of the rotation")
    assert (await peer.values(*KEY), await peer.warnings()) == (["under the new key"], "")


@pytest.mark.parametrize("with_trust_file", [True, False])
async def test_keys_that_were_retired_after_a_backup_stay_dead(tmp_path, with_trust_file):
    async with Replica.open(home := tmp_path / "home", name="alpha") as memory:
        await memory.claim(*KEY, "before")
        await memory.backup(tmp_path / "copy.db")
        keys = []
        for _ in range(2):
            keys.append(memory._node.signer.member)
            await memory.claim(*KEY, "lost with the database")
            await memory.rotate_key()
    shutil.copy(tmp_path / "copy.db", home / "replica.db")
    if not with_trust_file:
        (home / "trust.db").unlink()
    async with Replica.open(home) as memory:
        node, said = memory._node, ClaimAdded(*KEY[1:], "by a dead key")
        if not with_trust_file:
            assert not (await memory.status()).healthy
            await memory.rotate_key(alone=True)
        late = [sign(key, node.trust.cluster, 1, "ClaimAdded", KEY[0], said) for key in keys]
        assert (await memory.status()).healthy
        assert not any(node.trust.members.is_active(key.public) for key in keys)
        assert len((await node.store.write(admission.admit, late, "test")).faults) == 2
        assert (await memory.get(*KEY)).values == ("before",)


@simulated
async def test_a_member_that_was_revoked_after_a_backup_stays_out(world):
    admin, thief = await world.cluster(2)
    since = world.now
    await thief.claim(*KEY, "lie", wait_for=1)
    backup = Disk(world.rng, admin.disk)
    await thief.crash()
    await admin.revoke(thief.name, since=since)
    await admin.crash()
    admin.disk = backup
    await admin.start()
    await admin.claim(*KEY, "secret")
    await thief.start()
    await asyncio.sleep(60)
    assert (await admin.values(*KEY), await thief.values(*KEY)) == (["secret"], [])


@simulated
async def test_an_operators_rotation_replaces_the_key_in_use_while_a_schedules_is_waiting(world):
    admin, _, _ = await an_image_whose_writes_only_an_absent_member_holds(world)
    in_use = admin.keyring.member.key.public
    assert (await admin.rotate_key()).old_key == to_text(in_use)
    assert is_retired(admin, in_use)
    assert not admin.service.rotation.in_progress
