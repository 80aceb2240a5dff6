"""Replacing the root: by routine, after a loss, and against a thief."""

import asyncio

import pytest
from msgspec.structs import replace

from crypto.envelope import sign
from crypto.ids import to_text
from crypto.keys import SecretKey
from crypto.statements import Granted, Revoked, RootReplaced
from crypto.trust import Roots
from replica import ReplicaError
from replica.api import endpoints
from replica.root_key import new_root, pinning
from replica.store.local import trust_file
from tests.simulation.world import Disk, simulated
from tests.support.tools import KEY, refusal


async def grants_an_admin(world, root, host, name="new"):
    world.as_root(ops := [], root)("Granted", Granted(SecretKey.generate().public, name, "admin"))
    return not (await host.offer(*ops)).quarantined


async def admins(host):
    return {
        m.name for m in (await host.status()).members if (m.role, m.status) == ("admin", "active")
    }


@simulated
async def test_hosts_follow_two_handovers_also_on_their_return_and_history_is_untouched(world):
    alpha, bravo, away = await world.cluster(3)
    await bravo.claim(*KEY, "before", wait_for=2)
    history, first = await alpha.history(*KEY), world.root
    await away.crash()
    second = await world.replace_root(alpha, first)
    await world.settle()
    third = await world.replace_root(bravo, second)
    await world.make_admin(bravo)
    late = await world.join("late", (await bravo.invite()).token, by=bravo)
    for host in (alpha, bravo):
        await world.settle()
        await host.crash()
    await away.start()  # it hears only a member whose chain starts at a root that it never saw
    await world.settle()
    status = await away.status()
    assert (status.root, status.cluster) == (to_text(third.key.public), to_text(first.key.public))
    assert ((await away.history(*KEY)), late.pin) == (history, third.key.public)
    assert [await grants_an_admin(world, root, away) for root in (first, second, third)] == [
        False,
        False,
        True,
    ]


@simulated
async def test_a_retired_root_moves_no_pin_and_a_backup_rolls_none_back(world):
    alpha, bravo = await world.cluster(2)
    first, backup = world.root, Disk(world.rng, bravo.disk)
    plan = await alpha.call(endpoints.REPLACE_ROOT)
    second = await world.replace_root(alpha, first)
    await world.settle()
    await alpha.crash()
    await bravo.crash()
    bravo.disk = backup
    await bravo.start()
    await bravo.offer(*new_root(plan, first.cluster, first, world.now_us).grants)
    assert bravo.pin == second.key.public


@simulated
async def test_a_handover_that_was_lost_with_its_host_is_bridged_by_pinning(world):
    alpha, bravo, lost = await world.cluster(3)
    await world.cut(lost)
    for _ in range(2):
        root = await world.replace_root(lost, world.root, force=True)
    await lost.crash()
    await alpha._send(pinning(root))
    await asyncio.sleep(60)
    assert (alpha.pin, bravo.pin) == (root.key.public, root.cluster)
    assert "host1 pins another root" in await alpha.warnings()
    await bravo.pin_root(to_text(root.key.public))
    await bravo.claim(*KEY, "after", wait_for=1)
    await world.settle()
    assert (bravo.pin, await admins(bravo)) == (root.key.public, {"host0"})


@simulated
async def test_after_a_loss_each_host_is_pinned_and_status_names_the_others(world):
    alpha, bravo = await world.cluster(2)
    key = to_text((await world.replace_root(alpha)).key.public)
    await bravo.claim(*KEY, "meanwhile", wait_for=1)
    await asyncio.sleep(30)
    assert "host1 pins another root" in await alpha.warnings()
    assert (await bravo.replica.root()).peers == {"host0": key}
    preview = await bravo.pin_root(key, dry_run=True)
    assert (preview.admins, preview.undone, bravo.pin) == (("host0",), (), world.root.cluster)
    await bravo.pin_root(key)
    await asyncio.sleep(30)
    assert (await alpha.warnings(), await bravo.warnings()) == ("", "")


@pytest.mark.parametrize("takes_over", [False, True])
@simulated
async def test_a_thief_who_locked_everyone_out_is_undone_and_nothing_is_lost(world, takes_over):
    alpha, bravo = await world.cluster(2)
    await bravo.claim(*KEY, "true", wait_for=1)
    since, root = world.now, world.root
    if takes_over:
        root = await world.replace_root(alpha, root, by_thief=True)
    assert await grants_an_admin(world, root, alpha, "thief")
    world.as_root(ops := [], root)("Revoked", Revoked(alpha.keyring.admin.key.public))
    await alpha.offer(*ops)
    await world.settle()
    assert (bravo.is_member, await bravo.values(*KEY)) == (False, [])
    plan = await alpha.call(endpoints.REPLACE_ROOT, since=since)
    assert (plan.admins, len(plan.undone)) == (("host0",), 2 + takes_over)
    await bravo.pin_root(to_text((await world.replace_root(alpha, since=since)).key.public))
    await bravo.claim(*KEY, "after", wait_for=1)
    for host in (alpha, bravo):
        assert (await host.values(*KEY), await admins(host)) == (["true", "after"], {"host0"})
        assert not await grants_an_admin(world, root, host)


@simulated
async def test_an_act_of_the_owners_after_the_theft_can_be_kept(world):
    (alpha,) = await world.cluster(1)
    since = world.now
    for name in ("ours", "theirs"):
        await grants_an_admin(world, world.root, alpha, name)
    undone = (await alpha.call(endpoints.REPLACE_ROOT, since=since)).undone
    await world.replace_root(alpha, since=since, keep=[undone[0].op_id])
    assert await admins(alpha) == {"host0", "ours"}


@simulated
async def test_a_mistyped_pin_is_warned_of_and_loses_nothing(world):
    (alpha,) = await world.cluster(1)
    await alpha.claim(*KEY, 1)
    with refusal("invalid_request", "whole public key"):
        await alpha.pin_root("abc")
    own = await alpha.pin_root((await alpha.status()).key, dry_run=True)
    assert "also granted to host0" in own.warnings[0]
    assert (
        "no statement" in (await alpha.pin_root(to_text(SecretKey.generate().public))).warnings[0]
    )
    with pytest.raises(ReplicaError, match="mistyped"):
        await alpha.claim(*KEY, 2)
    await alpha.restart()
    await alpha.pin_root(to_text(world.root.cluster))
    assert await alpha.values(*KEY) == [1]


@simulated
async def test_an_order_rotates_every_key_once_and_an_absent_members_on_its_return(world):
    alpha, bravo, scoped, away = hosts = await world.cluster(4, [(KEY[0],), (KEY[0],)])
    await away.claim(*KEY, "kept", wait_for=3)
    await away.crash()
    old = [host.keyring.member.key.public for host in hosts]
    with refusal("not_admin"):
        await bravo.rotate_all()
    ordered = await alpha.rotate_all()
    assert (ordered.rotated, ordered.pending) == (("host0", "host1", "host2"), ("host3",))
    await away.start()
    await asyncio.sleep(120)
    members = alpha.node.trust.members
    assert [(members.is_active(key), len(members.line(key))) for key in old] == [(False, 2)] * 4
    assert (await scoped.values(*KEY), away.reads, await alpha.warnings()) == (
        ["kept"],
        (KEY[0],),
        "",
    )


@simulated
async def test_a_thief_cannot_bar_the_new_root_by_granting_its_key(world):
    alpha, bravo = await world.cluster(2)
    stolen, token = world.root, (await alpha.invite()).token
    key = (await world.replace_root(alpha)).key.public
    world.as_root(ops := [], stolen)("Granted", Granted(key, "ops", "admin"))
    await bravo.offer(*ops)
    await bravo.pin_root(to_text(key))
    assert (bravo.pin, await admins(bravo)) == (key, {"host0"})
    with refusal("refused", "expired"):
        await world.join("ghost", token)


@simulated
async def test_members_that_rotated_under_a_thiefs_admin_are_readmitted_with_their_writes(world):
    alpha, thief, scoped = await world.cluster(3, [(KEY[0],)])
    since = world.now
    await world.make_admin(thief)
    await world.settle()
    await alpha.crash()
    for value in "ab":
        await scoped.rotate_key()
        await scoped.claim(*KEY, value, wait_for=1)
    await alpha.start()
    await world.settle()
    root = await world.replace_root(alpha, since=since)
    for host in (thief, scoped):
        await host.pin_root(to_text(root.key.public))
    key = (await scoped.status()).key
    assert (f"readmit {key}" in await scoped.warnings(), await alpha.values(*KEY)) == (True, [])
    with refusal("not_found"):
        await alpha.readmit(key[:10])
    done = await alpha.readmit(key)
    await asyncio.sleep(60)
    await scoped.claim(*KEY, "c", wait_for=1)
    assert (len(done.keys), done.reads, await alpha.values(*KEY)) == (2, (KEY[0],), ["a", "b", "c"])


@simulated
async def test_a_host_that_is_cut_off_does_not_draft_a_root_unasked(world):
    alpha, _, away = await world.cluster(3)
    await away.crash()
    assert "out of reach: host2" in (await alpha.call(endpoints.REPLACE_ROOT)).warnings[-1]
    await world.cut(alpha)
    with refusal("refused", "no other member is in reach"):
        await alpha.call(endpoints.REPLACE_ROOT)
    assert (await alpha.call(endpoints.REPLACE_ROOT, force=True)).ids


@simulated
async def test_an_act_under_a_later_root_can_be_kept(world):
    (alpha,) = await world.cluster(1)
    since = world.now
    await grants_an_admin(world, await world.replace_root(alpha, world.root), alpha, "ours")
    ours = (await alpha.call(endpoints.REPLACE_ROOT, since=since)).undone[-1]
    await world.replace_root(alpha, since=since, keep=[ours.op_id])
    assert await admins(alpha) == {"host0", "ours"}


@simulated
async def test_a_returning_host_finds_its_pinned_root_through_a_chain_that_it_never_saw(world):
    alpha, bravo, away = await world.cluster(3)
    await away.crash()
    await bravo.pin_root(to_text((await world.replace_root(alpha)).key.public))
    await world.make_admin(bravo)
    late = await world.add("late", by=bravo)
    await world.settle()
    third = await world.replace_root(alpha, world.root)
    await late.claim(*KEY, "new")
    await world.settle()
    for host in (alpha, bravo):
        await host.crash()
    await away.start()
    await away.pin_root(to_text(third.key.public))
    await world.settle()
    assert await away.values(*KEY) == ["new"]


@simulated
async def test_a_backup_brings_no_pin_and_a_missed_write_takes_none_away(world):
    alpha, bravo = await world.cluster(2)
    first = world.root
    await world.replace_root(alpha)
    await bravo.crash()
    bravo.disk = Disk(world.rng, alpha.disk)
    await bravo.start()
    assert bravo.pin == first.cluster
    second = world.root
    await asyncio.sleep(5)
    third = await world.replace_root(alpha, second)
    plan = await alpha.call(endpoints.REPLACE_ROOT)
    late = new_root(replace(plan, earlier=plan.earlier[:2]), first.cluster, second, 1)
    await alpha.offer(*late.grants)
    await alpha.crash()
    alpha.trust_db.execute("DELETE FROM pins WHERE key = ?", (third.key.public,))
    await alpha.start()
    assert alpha.pin == trust_file.pinned(alpha.trust_db, first.cluster).key == third.key.public


@simulated
async def test_junk_statements_in_quarantine_are_not_checked_again(world, monkeypatch):
    (alpha,) = await world.cluster(1)
    cluster, checked = world.root.cluster, []
    body = RootReplaced(b"", (cluster,), bytes(64))
    junk = [
        sign(SecretKey.generate(), cluster, 1, "RootReplaced", None, body).op for _ in range(20)
    ]
    await alpha.offer(*junk[1:])
    monkeypatch.setattr(Roots, "hands_over_to", lambda _, said: checked.append(said))
    await alpha.offer(junk[0])
    assert len(checked) == 1
