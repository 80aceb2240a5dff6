"""Every act that has a preview does what that showed, or nothing."""

import asyncio
import subprocess

import pytest

from crypto.ids import to_text
from replica.api import endpoints
from tests.simulation.world import simulated
from tests.support.tools import KEY, REPLICA, claims, refusal


def test_whatever_has_a_dry_run_takes_a_plan_and_gives_one():
    previews = [e for e in endpoints.ALL if "dry_run" in e.request.__struct_fields__]
    assert len(previews) > 5
    for endpoint in previews:
        assert "plan" in {*endpoint.request.__struct_fields__} & {
            *endpoint.response.__struct_fields__
        }


async def test_a_compaction_spares_what_became_due_after_its_preview(memory):
    for value in "ab":
        await memory.correct(*KEY, value, "next")
    preview = await memory.compact(grace_s=0, dry_run=True)
    await memory.batch(claims(40))
    await memory.forget("bulk", reason="tidy")
    assert (await memory.compact(grace_s=0, plan=preview.plan)).ops == preview.ops == 1
    assert (await memory.compact(grace_s=0, dry_run=True)).ops == 80


async def test_the_plan_of_one_erasure_does_not_serve_another(memory):
    ids = [(await memory.claim(*KEY, value)).claim_id for value in "ab"]
    preview = await memory.erase(ids[:1], "private", dry_run=True)
    with refusal("plan_changed"):
        await memory.erase(ids, "private", plan=preview.plan)
    assert (await memory.erase(ids[:1], "private", plan=preview.plan)).ops == 1


@pytest.mark.parametrize("backdated", [False, True])
@simulated
async def test_a_revocation_refuses_if_its_key_has_signed_more(world, backdated):
    admin, member = await world.cluster(2)
    since = world.now if backdated else None
    preview = await admin.revoke(member.name, since=since, dry_run=True)
    await member.claim(*KEY, "unseen", wait_for=1)
    with refusal("plan_changed"):
        await admin.revoke(member.name, since=since, plan=preview.plan)
    preview = await admin.revoke(member.name, since=since, dry_run=True)
    await admin.restart()
    assert (await admin.revoke(member.name, since=since, plan=preview.plan)).revoked


@pytest.mark.parametrize("route", ["ADMIN_REVOKE", "ADMIN_RECOVER", "REPLACE_ROOT", "PIN_ROOT"])
@simulated
async def test_an_act_on_admins_refuses_if_they_have_changed(world, route):
    admin, other, third = await world.cluster(3)
    await world.make_admin(other)
    await world.settle()
    await asyncio.sleep(1)
    fields = {"name": other.name, "since": world.now}
    if "ROOT" in route:
        fields = {} if route == "REPLACE_ROOT" else {"root": to_text(admin.pin), "dry_run": True}
    endpoint = getattr(endpoints, route)
    plan = (await admin.call(endpoint, **fields)).plan
    assert (await admin.call(endpoint, **fields, plan=plan)).plan == plan
    await world.add("late", by=other)
    await world.make_admin(third)
    await world.settle()
    with refusal("plan_changed"):
        await admin.call(endpoint, **fields, plan=plan)


@simulated
async def test_a_drop_spares_what_reached_quarantine_after_its_preview(world):
    admin, member = await world.cluster(2)
    await admin.revoke(member.name)
    said = {"subject": "x", "predicate": "is", "value": 1}
    await admin.offer(member.sign("ClaimAdded", "one", said))
    preview = await admin.call(endpoints.DROP, author=member.name, dry_run=True)
    await admin.offer(member.sign("ClaimAdded", "one", said))
    done = await admin.call(endpoints.DROP, author=member.name, plan=preview.plan)
    assert (preview.releasable, done.dropped, len(await admin.reasons())) == (1, 1, 1)


def test_a_thief_that_keeps_writing_costs_one_more_question_and_no_more(lab, pair):
    alpha, bravo = pair
    command = [*REPLICA, "--home", lab.home("alpha").path, "member", "revoke", "bravo"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, **pipes, bufsize=0) as revoking:
        for question in (b"Revoke bravo?", b"whatever more it signs"):
            asked = b""
            while question not in asked:
                asked += (piece := revoking.stderr.read(1))
                assert piece, asked
            bravo.claim(*KEY, "again", wait_for=1)
            assert {member.status for member in alpha.status().members} == {"active"}
            revoking.stdin.write(b"y\n")
        assert b"Revoked bravo: 2 kept" in revoking.stdout.read()
