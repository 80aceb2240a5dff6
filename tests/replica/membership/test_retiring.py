"""Members that come and go."""

import asyncio

import pytest

from replica.membership.entry import invitations
from tests.simulation.checks import check_quiet
from tests.simulation.world import Disk, simulated
from tests.support.tools import KEY, refusal

AWAY_S = 60


async def retired(admin):
    return {member.name for member in (await admin.status()).members if member.retired}


async def values(host):
    return {claim.value for claim in (await host.get(*KEY)).claims}


async def with_pod(world, **terms):
    alpha, bravo = await world.cluster(2)
    invited = await alpha.invite(**{"uses": 2, "ephemeral_s": AWAY_S} | terms)
    pod = await world.join("pod", invited.token)
    await pod.claim(*KEY, "before", wait_for=2)
    return alpha, bravo, pod, invited


@simulated
async def test_only_one_that_is_away_is_retired_and_it_returns_with_all_it_wrote(world):
    alpha, bravo, pod, _ = await with_pod(world)
    expected = {"before"}
    for turn in range(2):
        await asyncio.sleep(3 * AWAY_S)
        assert await retired(alpha) == set()
        await pod.set_online(False)
        await pod.correct(*KEY, f"meanwhile {turn}", "apart")
        await asyncio.sleep(AWAY_S + 10)
        assert (await retired(bravo), await values(bravo)) == ({"pod"}, expected)
        await pod.set_online(True)
        while not pod.node.is_retired:  # noqa: ASYNC110
            await asyncio.sleep(0.001)
        await pod.claim(*KEY, f"after {turn}")
        await asyncio.sleep(30)
        expected = {f"meanwhile {turn}", f"after {turn}"}
        for host in (alpha, bravo, pod):
            assert (await values(host), (await host.status()).warnings) == (expected, ())
    assert [m.name for m in (await alpha.status()).members].count("pod") == 1


@pytest.mark.parametrize("is_cancelled", [False, True])
@simulated
async def test_a_write_that_only_an_absent_peer_held_is_released_unasked(world, is_cancelled):
    alpha, bravo, pod, invited = await with_pod(world)
    if is_cancelled:
        await alpha.cancel_invitation(invited.id)
    await alpha.set_online(False)
    await pod.claim(*KEY, "only bravo has it", wait_for=1)
    await pod.crash()
    await bravo.crash()
    await asyncio.sleep(3 * AWAY_S)
    assert await retired(alpha) == set()  # it could not have heard the pod
    await alpha.set_online(True)
    await asyncio.sleep(2 * AWAY_S)
    assert await retired(alpha) == {"pod"}
    await bravo.start()
    await asyncio.sleep(30)
    assert await values(alpha) == await values(bravo) == {"before", "only bravo has it"}


@simulated
async def test_an_admin_that_has_just_started_waits_for_the_lasting_members(world):
    alpha, bravo, pod, _ = await with_pod(world)
    for host in (pod, bravo, alpha):
        await host.crash()
    await alpha.start()
    await asyncio.sleep(3 * AWAY_S)
    assert await retired(alpha) == set()


@pytest.mark.parametrize("ending", ["revoke", "cancel", "wait"])
@simulated
async def test_a_retired_key_can_be_ended_for_good(world, ending, monkeypatch):
    alpha, _, pod, invited = await with_pod(world)
    await pod.set_online(False)
    await pod.claim(*KEY, "by a thief")
    await asyncio.sleep(2 * AWAY_S)
    if ending == "wait":
        monkeypatch.setattr(invitations, "_RETURN_WITHIN_US", 1)
    else:
        await (alpha.revoke("pod") if ending == "revoke" else alpha.cancel_invitation(invited.id))
    await alpha.claim("secret", "a", "b", "c")
    await pod.set_online(True)
    await asyncio.sleep(AWAY_S)
    assert (await values(alpha), (await pod.view("secret")).selected) == ({"before"}, ())
    with refusal("revoked"):
        await pod.claim(*KEY, "more")


@pytest.mark.parametrize("ephemeral_s", [None, AWAY_S])
@simulated
async def test_a_pod_that_lost_its_volume_takes_its_name_again_but_not_a_live_ones(
    world, ephemeral_s
):
    alpha, _, pod, invited = await with_pod(world, ephemeral_s=ephemeral_s)
    await world.join("other", invited.token)
    with refusal("refused", "is taken"):
        await world.join("pod", invited.token, again=True)
    for _ in range(2):
        await pod.crash()
        pod = await world.join("pod", invited.token, again=True)
    await pod.sync(3)
    assert (await values(pod), (await pod.status()).name) == ({"before"}, "pod")
    await pod.crash()
    with refusal("refused", "is taken"):
        await world.join("pod", (await alpha.invite()).token, again=True)
    await alpha.revoke("other")
    with refusal("refused", "used up"):
        await world.join("other", invited.token, again=True)


@simulated
async def test_readiness_waits_for_the_first_catch_up_and_outlasts_the_broker(world):
    alpha, _, pod, invited = await with_pod(world)
    new = await world.join("new", invited.token)
    with refusal("not_ready", "caught up"):
        await new.ready()
    await asyncio.sleep(10)
    await new.set_online(False)
    await new.crash()
    await new.start()
    await new.set_online(False)
    assert (await new.ready()).status == "ok"
    with refusal("not_ready", "broker"):
        await new.ready(connected=True)
    await alpha.revoke("pod")
    await asyncio.sleep(5)
    with refusal("not_ready", "key"):
        await pod.ready()


@simulated
async def test_an_old_volume_is_not_let_in_beside_its_namesake_nor_once_the_name_is_revoked(world):
    alpha, _, old, invited = await with_pod(world, ephemeral_s=None)
    await world.join("other", invited.token)
    await old.set_online(False)
    await old.claim(*KEY, "unsent")
    new = await world.join("pod", invited.token, again=True)
    world.hosts["old"] = old
    await old.set_online(True)
    await asyncio.sleep(30)
    assert (old.is_member, await values(alpha)) == (False, {"before", "unsent"})
    await alpha.revoke("pod")
    await new.crash()
    await old.restart()
    await asyncio.sleep(30)
    assert not old.is_member
    with refusal("refused", "used up"):
        await world.join("pod", invited.token, again=True)


@simulated
async def test_two_admins_do_not_wait_for_each_others_pods(world):
    alpha, bravo, pod, _ = await with_pod(world)
    await world.make_admin(bravo)
    other = await world.join("other", (await bravo.invite(ephemeral_s=AWAY_S)).token, by=bravo)
    await world.settle()
    for host in (pod, other):
        await host.crash()
    for host in (alpha, bravo):
        await host.restart()
    await asyncio.sleep(3 * AWAY_S)
    assert await retired(alpha) == {"pod", "other"}


@simulated
async def test_a_pods_write_is_not_replicated_while_only_pods_hold_it(world):
    alpha, bravo, pod, invited = await with_pod(world)
    other = await world.join("other", invited.token)
    await pod.sync(3)
    await world.cut(alpha, bravo)
    with refusal("not_replicated", "only ephemeral members"):
        await pod.claim(*KEY, "fleeting", wait_for=1)
    assert "fleeting" in await values(other)


@simulated
async def test_an_admin_that_cannot_catch_up_does_not_keep_pulling_to_retire_a_pod(world):
    alpha, bravo, pod, _ = await with_pod(world)
    for host in (pod, alpha, bravo):
        await host.crash()
    for host in (alpha, bravo):
        host.disk = Disk(world.rng)
        await host.start()
    await asyncio.sleep(AWAY_S)
    await check_quiet(world)
    assert await retired(alpha) == set()


@simulated
async def test_nor_does_an_admin_whose_own_member_key_is_revoked(world):
    alpha, _, pod, _ = await with_pod(world)
    await alpha.revoke(alpha.name)
    await pod.crash()
    await asyncio.sleep(AWAY_S)
    await check_quiet(world)
    assert await retired(alpha) == set()
