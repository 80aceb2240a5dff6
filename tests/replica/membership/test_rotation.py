import asyncio
from contextlib import suppress
from hashlib import sha256
from itertools import count

import pytest

from crypto.ids import from_text
from replica import ReplicaError
from replica.daemon.config import Config
from replica.membership import rotation
from sync.messages import RetirePredecessor
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, refusal


async def keep_writing(host, acknowledged):
    for number in count():
        if node := host.node:
            with suppress(ReplicaError):
                written = await host.claim("load", str(number), "is", number)
                if host.node is node:
                    acknowledged.append(from_text(written.claim_id))
        await asyncio.sleep(0.002)


def stages(admin, member):
    """What each side has made durable, in the order in which a rotation gets there."""
    old = member.keyring.member.key.public
    return {
        "key made": lambda: member.keyring.waiting,
        "granted": lambda: old in admin.node.trust.members.successors,
        "grant seen": lambda: old in member.node.trust.members.successors,
        "switched": lambda: member.keyring.member.key.public != old,
        "retired": lambda: not admin.node.trust.members.is_active(old),
    }


@pytest.mark.parametrize("victim", ["admin", "member"])
@pytest.mark.parametrize("stage", ["key made", "granted", "grant seen", "switched", "retired"])
def test_a_crash_at_any_step_loses_no_write_and_locks_no_one_out(stage, victim):
    async def scenario(world):
        admin, member = await world.cluster(2)
        reached, acknowledged = stages(admin, member), []
        writing = asyncio.create_task(keep_writing(member, acknowledged))
        await asyncio.sleep(0.05)
        rotating = asyncio.create_task(member.rotate_key())
        while not reached[stage]():  # noqa: ASYNC110 - in steps finer than a frame's delay
            await asyncio.sleep(0.0001)
        await {"admin": admin, "member": member}[victim].restart()
        await world.until(reached["retired"], "the rotation to resume")
        for task in (writing, rotating):
            task.cancel()
        await asyncio.gather(writing, rotating, return_exceptions=True)
        await world.settle()
        await member.claim(*KEY, "still a member", wait_for=1)
        assert acknowledged
        assert admin.disk.ids() >= set(acknowledged)
        assert await admin.reasons() == await member.reasons() == []

    for seed in range(3):
        simulate(scenario, seed)


@simulated
async def test_without_an_admin_the_old_key_stays_until_one_returns(world):
    admin, member = await world.cluster(2)
    await world.cut(admin)
    with refusal("timeout", "no admin is online"):
        await member.rotate_key(timeout=5)
    assert "waiting for an admin" in await member.warnings()
    await member.claim(*KEY, "under the old key")
    await world.heal()
    await world.until(lambda: not member.service.rotation.in_progress, "the rotation")
    assert await admin.values(*KEY) == ["under the old key"]
    assert (await admin.get(*KEY)).claims[0].author == member.name


@simulated
async def test_rotate_after_rotates_on_schedule(world):
    admin, member = await world.cluster(2)
    member.config = Config(rotate_after="100s")
    await member.restart()
    await asyncio.sleep(350)
    (shown,) = (m for m in (await admin.status()).members if m.name == member.name)
    assert len(admin.node.trust.members.line(from_text(shown.id))) == 4
    assert (shown.status, shown.key) == ("active", (await member.status()).key)
    assert 40 < shown.key_age_s < 60


@simulated
async def test_a_clones_writes_after_a_rotation_wait_for_release(world):
    admin, member = await world.cluster(2)
    clone = await member.clone("clone")
    await world.cut(clone)
    await member.rotate_key()
    await clone.claim(*KEY, "by the clone")
    await world.heal()
    assert "another holder rotated it" in await clone.warnings()
    await admin.merge(clone.replica)
    await admin.release(author=member.name)
    await world.settle()
    assert await member.values(*KEY) == ["by the clone"]
    assert member.is_member


@simulated
async def test_a_key_rotated_by_two_holders_leaves_both_successors_dead(world):
    first, second, owner = await world.cluster(3)
    await world.make_admin(second)
    await world.settle()
    thief = await owner.clone("thief")
    await world.cut(second, thief)
    await owner.rotate_key()
    await world.cut(first, owner)
    for host in (second, thief):
        await host.set_online(True)
    await thief.rotate_key()
    await world.heal()
    assert not owner.is_member
    assert not thief.is_member
    assert "rotated twice" in await owner.warnings()
    assert "rotated by two holders" in await first.warnings()


@simulated
async def test_a_due_rotation_that_cannot_write_its_key_backs_off(world):
    (a,), attempts = await world.cluster(1), []

    def full(rank):
        attempts.append(rank)
        raise ReplicaError("storage", "the disk is full")

    a.config = Config(rotate_after="1s")
    await a.restart()
    a.keyring.prepare = full
    await asyncio.sleep(60)
    assert 0 < len(attempts) < 60


@simulated
async def test_an_admin_that_is_offline_retires_its_key_only_when_an_operator_asks(world):
    admin, _ = await world.cluster(2)
    admin.config = Config(rotate_after="100s")
    await admin.restart()
    await admin.sync()
    await world.cut(admin)
    await admin.rotate_key()
    scheduled = admin.keyring.member.key.public
    await asyncio.sleep(150)
    assert admin.keyring.member.key.public != scheduled
    assert admin.node.trust.members.is_active(scheduled)
    await world.heal()
    await world.until(lambda: not admin.node.trust.members.is_active(scheduled), "its retirement")


@simulated
async def test_a_thief_cannot_have_the_old_keys_history_left_out_of_a_rotation(world, monkeypatch):
    admin, victim = await world.cluster(2)
    await victim.claim(*KEY, "true", wait_for=1)
    nothing = RetirePredecessor(b"", sha256().digest())
    monkeypatch.setattr(rotation, "describe_ops", lambda db, key: nothing)
    await victim.rotate_key()
    assert await admin.values(*KEY) == ["true"]


@pytest.mark.parametrize("who", [0, 1], ids=["admin", "member"])
@simulated
async def test_rotations_asked_for_at_once_are_one_rotation(world, who):
    host = (await world.cluster(2))[who]
    rotations = await asyncio.gather(*(host.rotate_key() for _ in range(3)))
    assert len(set(rotations)) == 1
    kept = [op.op_id for op in host.keyring.member.grants]
    assert len(kept) == len(set(kept))
