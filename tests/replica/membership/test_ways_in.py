"""Every way for a host to get in is listed, and can be closed."""

import asyncio

from tests.replica.membership.test_retiring import AWAY_S, retired, values, with_pod
from tests.simulation.world import simulated
from tests.support.tools import KEY, refusal


@simulated
async def test_a_used_up_invitation_is_listed_while_it_can_let_a_pod_back_in(world):
    alpha, _, pod, invited = await with_pod(world)
    await world.join("other", invited.token)
    assert {m.name for m in (await alpha.status()).members if m.ephemeral} == {"other", "pod"}
    (listed,) = (await alpha.invitations()).items
    assert (listed.uses_left, listed.readmits) == (0, ("other", "pod"))
    await alpha.cancel_invitation(invited.id)
    assert (await alpha.invitations()).total == 0
    await pod.crash()
    with refusal("refused", "cancelled"):
        await world.join("pod", invited.token, again=True)


@simulated
async def test_a_revoked_pods_name_stays_out_and_the_preview_names_its_invitation(world):
    alpha, _, pod, invited = await with_pod(world)
    assert f"invite cancel {invited.id}" in (await alpha.revoke("pod", dry_run=True)).warnings[-1]
    await alpha.revoke("pod")
    await pod.crash()
    for again in (False, True):
        with refusal("refused", "was revoked"):
            await world.join("pod", invited.token, again=again)
    assert (await world.join("other", invited.token)).is_member


@simulated
async def test_cancelling_ends_a_pod_that_is_away_but_not_yet_retired_and_spares_the_rest(world):
    alpha, _, pod, invited = await with_pod(world)
    other = await world.join("other", invited.token)
    await pod.set_online(False)
    await asyncio.sleep(5)
    await alpha.cancel_invitation(invited.id)
    assert await retired(alpha) == {"pod"}
    await pod.claim(*KEY, "by a thief")
    await other.set_online(False)
    await asyncio.sleep(2 * AWAY_S)
    for host in (pod, other):
        await host.set_online(True)
    await asyncio.sleep(AWAY_S)
    assert (pod.is_member, other.is_member, await values(alpha)) == (False, True, {"before"})


@simulated
async def test_a_pod_cannot_take_the_name_of_one_from_another_invitation(world):
    alpha, _, pod, _ = await with_pod(world)
    foreign = await alpha.invite(uses=2, ephemeral_s=AWAY_S)
    await pod.set_online(False)
    for away_s in (5, 2 * AWAY_S):
        await asyncio.sleep(away_s)
        with refusal("refused", "is taken"):
            await world.join("pod", foreign.token, again=True)
    await pod.set_online(True)
    await asyncio.sleep(AWAY_S)
    assert pod.is_member
