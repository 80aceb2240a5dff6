import asyncio
import errno
import tempfile
from contextlib import aclosing
from datetime import UTC, datetime, timedelta

import pytest

from crypto.ids import from_text
from crypto.statements import Purged
from replica import Replica
from replica.api import endpoints
from replica.client.methods import make
from replica.daemon.config import Config, RetentionConfig
from replica.memory import compaction
from replica.retention import purging
from tests.simulation.world import simulated
from tests.support.tools import KEY, bytes_in, refusal


async def with_a_past(host, count, **options):
    about = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True), **options)
    await host.batch(
        [{**about, "type": "correction", "reason": "next", "value": n} for n in range(count)]
    )


@simulated
async def test_claims_with_a_ttl_are_checked_without_a_view_for_each(world, monkeypatch):
    (host,), made, materialize = await world.cluster(1), [], compaction.materialize
    monkeypatch.setattr(
        compaction, "materialize", lambda *given: made.append(1) or materialize(*given)
    )
    for _ in range(20):
        await with_a_past(host, 5, ttl_s=60)
    assert ((await host.compact(grace_s=0)).kinds["ClaimAdded"], len(made)) == (99, 2)


@simulated
async def test_a_ban_on_one_spelling_does_not_take_a_live_claim_of_another(world):
    (host,) = await world.cluster(1)
    banned = await host.claim(*KEY, "ALICE")
    await host.retract(target_claim_ref=banned.claim_ref, namespace=KEY[0], reason="spelling")
    await host.claim(*KEY, "Alice")
    await host.set_contract(KEY[2], normalize="text", normalize_ref=True)
    assert ((await host.compact(grace_s=0)).ops, await host.values(*KEY)) == (1, ["Alice"])


@simulated
async def test_a_ban_does_not_take_a_claim_of_another_value_that_is_yet_to_hold(world):
    (host,), tomorrow = await world.cluster(1), world.now + timedelta(days=1)
    banned = await host.claim(*KEY, None)
    await host.retract(target_claim_ref=banned.claim_ref, namespace=KEY[0], reason="never")
    await host.claim(*KEY, "soon", valid_from=tomorrow)
    assert (await host.compact(grace_s=0)).ops == 1
    assert await host.values(*KEY, valid_at=tomorrow) == ["soon"]


async def test_a_scrub_that_finds_no_room_says_so_and_is_done_later(tmp_path, monkeypatch):
    def refuse(*given, **named):
        raise OSError(errno.ENOSPC, "No space left on device")

    async with Replica.open(tmp_path, name="alpha") as memory:
        secret = await memory.claim(*KEY, "zqxjkv")
        with monkeypatch.context() as patch, refusal("storage_full", "not yet scrubbed"):
            patch.setattr(tempfile, "mkdtemp", refuse)
            await memory.erase([secret.claim_id], "a secret")
        assert await memory._service.scrubber.scrub()
        assert b"zqxjkv" not in bytes_in(tmp_path)


@simulated
async def test_watchers_hear_that_an_expired_claim_was_erased(world):
    (host,) = await world.cluster(1)
    secret = await host.claim(*KEY, "secret", ttl=1)
    await asyncio.sleep(5)
    cursor = (await host.status()).cursor
    await host.erase([secret.claim_id], "a secret")
    async with aclosing(host.watch(cursor=cursor)) as events:
        event = await asyncio.wait_for(anext(events), 5)
    assert (event.type, event.op_id) == ("claim_withdrawn", secret.claim_id)


@simulated
async def test_expired_claims_go_only_where_the_operator_says_and_after_the_grace_period(world):
    (host,) = await world.cluster(1)
    for namespace in ("status/a", "status/b", "diary"):
        await host.claim(namespace, "x", "is", "long gone", ttl=1)
        await host.claim(namespace, "x", "is", "just gone", ttl=95)
        await host.claim(namespace, "x", "is", "current", ttl=1000)
    await asyncio.sleep(100)
    assert (await host.compact(grace_s=50)).ops == 0
    assert (await host.compact(grace_s=50, expired=["status/*"])).ops == 2
    assert [(await host.history(n, "x", "is")).total for n in ("status/a", "diary")] == [2, 3]
    assert (await host.verify()).ok


@simulated
async def test_an_admin_compacts_on_schedule_once_it_has_heard_a_peer(world):
    admin, member = hosts = await world.cluster(2)
    await with_a_past(admin, 10)
    await admin.claim("status", "x", "is", "busy", ttl=1, wait_for=1)
    for host in hosts:
        host.config = Config(retention=RetentionConfig("100s", "status"))
        await host.crash()
    await admin.start()
    await asyncio.sleep(200)
    assert not admin.node.trust.purges
    await member.start()
    await asyncio.sleep(5)
    assert [(await member.history(*key)).total for key in (KEY, ("status", "x", "is"))] == [1, 0]
    await with_a_past(member, 10)
    await asyncio.sleep(90)
    assert (await member.history(*KEY)).total > 1
    await asyncio.sleep(40)
    assert (await member.history(*KEY)).total == 1


@pytest.mark.parametrize("meanwhile", ["a join and a rotation", "the retractor's revocation"])
@simulated
async def test_a_plan_is_given_up_only_if_a_claim_could_be_back(world, monkeypatch, meanwhile):
    admin, member = await world.cluster(2)
    await admin.claim(*KEY, "true", wait_for=1)
    since, read = world.now, admin.node.store.read
    await member.correct(*KEY, "lie", "stolen", wait_for=1)

    async def slow_read(work, *args, **options):
        found = await read(work, *args, **options)
        if work is purging._prepare and "join" in meanwhile:
            await world.add("newcomer")
            await member.rotate_key()
        elif work is purging._prepare:
            await admin.revoke(member.name, since=since)
        return found

    monkeypatch.setattr(admin.node.store, "read", slow_read)
    if "join" in meanwhile:
        assert (await admin.compact(grace_s=0)).ops == 1
    else:
        with refusal("refused", "overtook the plan"):
            await admin.compact(grace_s=0)
        assert await admin.values(*KEY) == ["true"]


@simulated
async def test_a_newcomer_does_not_rewrite_its_file_for_purges_that_remove_nothing(world):
    (admin,) = await world.cluster(1)
    for _ in range(5):
        await admin.erase([(await admin.claim(*KEY, "secret")).claim_id], "asked to")
    await world.cut(admin)
    newcomer, statements = await world.add("newcomer"), []
    newcomer.disk.db.set_trace_callback(statements.append)
    await world.heal()
    await asyncio.sleep(5)
    assert (len(newcomer.node.trust.purges), "VACUUM" in statements) == (5, False)


async def test_erasure_scrubs_an_op_that_was_dropped_from_quarantine_before(tmp_path):
    async with (
        Replica.open(tmp_path, name="alpha") as memory,
        Replica.in_memory("bravo", join=memory) as other,
    ):
        since, secret = datetime.now(UTC), await other.claim(*KEY, "zqxjkv")
        await memory.merge(other)
        await memory.revoke("bravo", since=since)
        await memory._send(make(endpoints.DROP, author="bravo"))
        node = memory._node
        await node.store.write(node.signer.control, "Purged", Purged(from_text(secret.claim_id)))
        await memory._service.scrubber.scrub()
        assert b"zqxjkv" not in bytes_in(tmp_path)


@simulated
async def test_purged_ops_are_not_fetched_back_from_a_peer_that_is_still_purging(world):
    admin, slow = await world.cluster(2)
    await with_a_past(admin, 1000)
    await world.settle()
    async with slow.commits_stalled():
        await admin.compact(grace_s=0)
        before = admin.wire.state.bytes_received
        await asyncio.sleep(1.5)
        assert admin.wire.state.bytes_received - before < 10_000
    await world.settle()
