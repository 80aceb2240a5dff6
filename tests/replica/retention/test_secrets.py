"""A secret is flagged or refused, masked in prompts, and erased if its author asks."""

import shlex
from contextlib import asynccontextmanager

import pytest

from crypto.ids import from_text
from replica import Replica
from replica.daemon import config, homes
from replica.home import Home
from replica.mcp.tools import Toolbox
from replica.retention import erasure_requests
from replica.store.bodies import ClaimRetracted
from tests.support.credentials import TOKEN
from tests.support.models import status_once
from tests.support.tools import KEY, bytes_in, claims, refusal, run

ASKED = "erasure_requested"


@asynccontextmanager
async def replica(folder, **secrets):
    homes.found_cluster(home := Home.at(folder), "alpha", None)
    config.set_sections(home.config, secrets=config.SecretsConfig(**secrets))
    async with Replica.open(folder) as memory:
        yield memory


async def problem(memory):
    return next((p for p in (await memory.status()).problems if p.code == ASKED), None)


async def test_by_default_it_is_stored_with_a_warning_masked_and_listed(memory):
    said = await memory.claim(*KEY, f"{'long ' * 55}{TOKEN}")
    batch = await memory.batch([*claims(1), *claims(1, value=TOKEN)])
    assert [len(one.warnings) for one in (said, *batch.results)] == [1, 0, 1]
    told = await memory.brief(conversation="c")
    await memory.forget(*KEY, reason=f"it was {TOKEN}")
    listed = await memory.secrets(KEY[0])
    shown = f"{said.warnings}{told}{await memory.brief(conversation='c')}{listed}"
    assert (TOKEN[:9] in shown, "[secret]" in shown) == (False, True)
    assert [(s.claim_id, s.active) for s in listed.items] == [(said.claim_id, False)]


async def test_refuse_covers_every_way_to_store_text_and_no_way_to_withdraw_it(tmp_path):
    async with replica(tmp_path, policy="refuse") as memory:
        plain = (await memory.claim(*KEY, 1)).claim_id
        for write in (
            memory.claim(*KEY, {"nested": [TOKEN]}),
            memory.claim(KEY[0], TOKEN, "is", 1),
            memory.claim(*KEY, 1, sources=[f"https://host.invalid/?k={TOKEN}"]),
            memory.correct(*KEY, 2, TOKEN),
            memory.keep(plain, [], "r", value=TOKEN, renew=True),
            memory.evidence(KEY[0], "x", {"k": TOKEN}),
            memory.decide(KEY[0], "plan", {"k": TOKEN}),
            memory.batch(claims(2, value=TOKEN)),
        ):
            with refusal("secret"):
                await write
        await memory.forget(*KEY, TOKEN, reason="leaked")
    assert TOKEN.encode() not in bytes_in(tmp_path)


@pytest.mark.parametrize("policy", ["warn", "allow"])
async def test_a_new_mcp_server_refuses_unless_the_policy_allows(tmp_path, policy):
    async with replica(tmp_path, policy=policy) as memory:
        box = Toolbox(memory, "n", None, False, refuses_secrets=True)
        write = box.call("remember", {"subject": "ci", "predicate": "uses", "value": TOKEN})
        if policy == "allow":
            assert ((await write).warnings, TOKEN in (await memory.brief()).text) == ((), True)
        else:
            with refusal("secret", "GitHub Token in `value`"):
                await write


async def test_an_admin_sees_a_request_for_a_members_own_claim_and_for_no_other(memory, other):
    theirs = await memory.claim(*KEY, "the admin's")
    await other.merge(memory)
    forged = ClaimRetracted("forged", from_text(theirs.claim_id), erase=True)
    await other._node.store.write(other._node.signer.data, KEY[0], forged)
    own = await other.claim(*KEY, TOKEN, provenance={"agent": "claude"})
    by_another = await other.forget(*KEY, reason="r", erase=True, provenance={"agent": "codex"})
    assert "only withdrawn" in by_another.warnings[0]
    await memory.merge(other)
    assert await problem(memory) is None
    assert (await other.forget(*KEY, reason=f"it was {TOKEN}", erase=True)).retracted == (
        own.claim_id,
    )
    assert (await other.forget(*KEY, reason="again", erase=True)).retracted == ()
    await memory.merge(other)
    assert ((await problem(memory)).fix.split()[:4], await problem(other)) == (
        ["replica", "erase", own.claim_id, "--reason"],
        None,
    )
    assert (await memory.verify()).ok
    assert (await memory.erase([own.claim_id], "asked")).repeats == ()
    assert await problem(memory) is None


async def test_a_request_can_be_declined_and_the_next_is_shown(memory):
    for value in ("first", "second"):
        await memory.claim(*KEY, value)
        await memory.forget(*KEY, value, reason="private", erase=True)
        assert "of 1 of" in (await problem(memory)).message
        await memory.dismiss(ASKED)
        assert await problem(memory) is None


async def test_unattended_erasure_keeps_to_fresh_claims_and_to_its_allowance(tmp_path, monkeypatch):
    monkeypatch.setattr(erasure_requests, "_LOOK_AGAIN_S", 0)
    monkeypatch.setattr("replica.node.when_to_retire_or_purge.SETTLE_S", 0)
    async with replica(tmp_path, erase_on_request=True) as memory:
        await memory.batch(claims(erasure_requests.MOST_A_DAY + 3, value=TOKEN))
        monkeypatch.setattr(erasure_requests, "_DAY_US", 0)
        await memory.forget("bulk", reason="leaked", erase=True)
        assert await memory._node.store.read(erasure_requests._due) == []
        monkeypatch.undo()
        await memory.claim(*KEY, "which wakes the job")
        await status_once(memory, lambda status: "of 3 of" in str(status.warnings))
        assert await memory._node.store.read(erasure_requests._due) == []


def test_the_commands_list_a_secret_and_have_it_erased(lab, daemon):
    home, made = lab.home("alpha").path, daemon.claim(*KEY, TOKEN)
    listed = run("secrets", home=home).stdout
    assert ("GitHub Token" in listed, TOKEN in listed) == (True, False)
    run(
        "forget", KEY[0], "--claim", made.claim_id, "--erase", "--reason", "leaked", "-y", home=home
    )
    run(*shlex.split(daemon.status().problems[0].fix)[1:], "-y", home=home)
    assert (daemon.status().healthy, TOKEN.encode() in bytes_in(home)) == (True, False)
