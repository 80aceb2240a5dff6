"""What a token's agent did can be told, limited and undone."""

import asyncio
import subprocess
from contextlib import AsyncExitStack, aclosing
from datetime import UTC, datetime

import pytest

from replica import AsyncClient, Client
from replica.api.tokens import TokenRequest
from replica.membership import tokens
from tests.support.serving import listening
from tests.support.tools import KEY, REPLICA, refusal, run, run_json

FACT = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True))


@pytest.fixture
async def agent(memory):
    async with listening(memory) as url, AsyncExitStack() as stack:

        async def make(name, *namespaces, **terms):
            token = (await memory.create_token(name, namespaces, **terms)).token
            return await stack.enter_async_context(AsyncClient(url=url, token=token))

        yield make


async def test_history_names_the_agent_of_every_retraction_and_ban(memory, agent):
    bot = await agent("bot")
    ids = [(await memory.claim(*KEY, value)).claim_id for value in range(5)]
    await bot.retract(ids[0], reason="no")
    await bot.retract(**FACT, value=1, reason="never")
    await bot.forget(KEY[0], claim_id=ids[2], reason="no")
    await bot.keep(ids[3], [ids[4]], reason="this one")
    await bot.correct(*KEY, "new", "no")
    said = [e.retraction for e in (await memory.history(*KEY)).items if e.retraction]
    assert (len(said) >= 5, {r.provenance["agent"] for r in said}) == (True, {"bot"})


async def test_an_append_only_token_takes_back_only_its_own(memory, agent):
    bot = await agent("bot", append_only=True)
    theirs = (await memory.claim(*KEY, "theirs")).claim_id
    own = (await bot.claim(*KEY, "own")).claim_id
    retraction = {"type": "retraction", "target_claim_id": theirs, "reason": "r"}
    for attempt in (
        lambda: bot.retract(theirs, reason="r"),
        lambda: bot.batch([retraction]),
        lambda: bot.correct(*KEY, "other", "r"),
        lambda: bot.keep(own, [theirs], reason="r"),
        lambda: bot.retract(**FACT, value="theirs", reason="r"),
        lambda: bot.decide(KEY[0], "plan", select=own),
        lambda: bot.judge(KEY[0], [{"a": own, "b": theirs, "verdict": "replaces"}]),
        lambda: bot.judge(KEY[0], [{"a": own, "b": theirs, "verdict": "same_value"}]),
        lambda: bot.judge(KEY[0], [{"a": own, "b": theirs, "verdict": "neither"}]),
        lambda: bot.link(KEY[0], "many_values", KEY[2], reason="r"),
        lambda: bot.claim(KEY[0], KEY[2], "replica:many_values", {"a": KEY[2]}),
    ):
        with refusal("forbidden", "append-only"):
            await attempt()
    await bot.forget(namespace=KEY[0], subject=KEY[1], reason="r")
    assert (await memory.get(*KEY)).values == ("theirs",)
    await bot.claim("own", "a", "b", 1)
    await bot.correct("own", "a", "b", 2, "r")
    assert (await memory.get("own", "a", "b")).values == (2,)


async def test_revoking_since_withdraws_its_claims_and_restores_what_it_retracted(memory, agent):
    bot, other = await agent("bot"), await agent("bot2")
    await bot.claim("early", "a", "b", "honest")
    await memory.claim(*KEY, "true")
    since = datetime.now(UTC)
    await other.claim("late", "a", "b", "by a bot of another name")
    lie = (await bot.correct(*KEY, "a lie", "r")).claim_id
    preview = await memory.revoke_token("bot", since=since, dry_run=True)
    assert (preview.withdrawn, len(preview.restored), preview.revoked) == ((lie,), 1, False)
    await bot.retract(namespace="x", subject="y", predicate="z", value=1, reason="never")
    with refusal("plan_changed"):
        await memory.revoke_token("bot", since=since, plan=preview.plan)
    decided = (await bot.decide(KEY[0], "plan", select=lie)).decision_id
    bans, decisions = (await memory.revoke_token("bot", since=since)).warnings
    assert ("banned values" in bans, decided in decisions) == (True, True)
    with refusal("unauthorized"):
        await bot.get(*KEY)
    again = await memory.revoke_token("bot", since=since)  # as after a kill halfway
    assert (again.withdrawn, again.restored) == ((), ())
    values = {claim.value for claim in (await memory.view()).selected}
    assert values == {"honest", "true", "by a bot of another name"}


async def test_a_name_is_one_tokens_and_the_audit_lists_those_made_and_revoked(memory, tmp_path):
    with tokens.editing(file := tmp_path / "tokens") as known:
        tokens.add(known, TokenRequest("filed"), 0)
    async with listening(memory, tokens_file=file) as url:
        with refusal("refused", "has a token named"):
            await memory.create_token("filed")
        await memory.create_token("own", append_only=True)
        with tokens.editing(file) as known:
            namesake = tokens.add(known, TokenRequest("own"), 0).token
        async with AsyncClient(url=url, token=namesake) as remote:
            with refusal("unauthorized"):
                await remote.get(*KEY)
            assert [p.code for p in (await memory.status()).problems] == ["token_name_taken"]
            await memory.revoke_token("own")
            await remote.get(*KEY)
    listed = [e.summary for e in (await memory.audit(tokens=True)).items if e.kind == "token"]
    assert sorted(listed) == [
        "a file added the token filed, which may write *",
        "a file added the token own, which may write *",
        "made the token own, which may append to *",
        "revoked the token own",
    ]
    assert "token" not in {entry.kind for entry in (await memory.audit()).items}


def test_commands_that_write_one_file_at_once_lose_no_token(tmp_path):
    file = tmp_path / "tokens"
    with tokens.editing(file) as known:
        command = [*REPLICA, "token", "create", "second", "--file", file]
        waiting = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        with pytest.raises(subprocess.TimeoutExpired):
            waiting.wait(2)
        tokens.add(known, TokenRequest("first"), 0)
    assert waiting.wait() == 0
    assert {token.name for token in tokens.read_file(file).values()} == {"first", "second"}


async def test_a_confined_watch_is_told_of_an_erasure_in_its_own_namespace_only(memory, agent):
    bot = await agent("bot", "team/*")
    ids = [(await memory.claim(space, "a", "b", "c")).claim_id for space in ("other", "team/a")]
    async with aclosing(bot.watch(cursor="start")) as events:
        assert (await anext(events)).namespace == "team/a"
    for claim_id in ids:
        await memory.erase([claim_id], "a secret")
    await memory.claim("team/b", "a", "b", "c")
    told = []
    async with aclosing(bot.watch(cursor="start")) as events, asyncio.timeout(10):
        while (event := await anext(events)).namespace != "team/b":
            told.append(event)
    assert [event.type for event in told].count("claim_withdrawn") == 1, told


def test_a_token_that_would_cross_a_network_in_clear_is_warned_of(recwarn):
    for url in ("http://127.0.0.1:1", "http://localhost:1", "https://memory.test"):
        Client(url=url, token="x").close()
    assert not recwarn.list
    with pytest.warns(UserWarning, match="in clear"):
        Client(url="http://memory.test", token="x").close()


def test_the_command_previews_what_a_revocation_undoes(lab, daemon):
    home, since = lab.home("alpha").path, datetime.now(UTC).isoformat()
    assert run_json("token", "create", "bot", "--append-only", home=home)["append_only"]
    daemon.claim(*KEY, "a lie", provenance={"agent": "bot"})
    revoke = "token", "revoke", "bot", "--since", since
    assert "a lie" in run(*revoke, "--dry-run", home=home).stderr
    assert "Withdrew 1 claim" in run(*revoke, "--yes", home=home).stdout
    assert "revoked the token bot" in run("audit", home=home).stdout


def test_an_invitation_can_stay_out_of_the_command_line_and_the_root_key_is_recalled(lab, pair):
    admin = lab.home("alpha")
    admin.root_key.touch()
    invited = run("invite", "--uses", 3, home=admin.path)
    assert "root key is still in" in invited.stderr
    assert (pair[0].status().healthy, len(pair[0].status().reminders)) == (True, 1)
    (file := lab.directory / "token").write_text(token := invited.stdout.strip())
    for name, how in {"a": ("--token-file", file), "b": ("-",), "c": (token,)}.items():
        joined = run("join", *how, "--name", name, home=lab.home(name).path, input=token)
        assert ("can see a token" in joined.stderr) == (name == "c")


async def test_an_agent_of_the_same_name_on_another_host_is_another(memory, other, agent):
    since, bot = datetime.now(UTC), await agent("bot", append_only=True)
    theirs = (await other.claim(*KEY, "theirs", provenance={"agent": "bot"})).claim_id
    await memory.claim(*KEY, "by hand", provenance={"agent": "person"})
    await memory.merge(other)
    with refusal("forbidden", "only its own"):
        await bot.retract(theirs, reason="r")
    with refusal("not_found"):
        await memory.revoke_token("person", since=since)
    assert (await memory.revoke_token("bot", since=since)).withdrawn == ()
    preview = await memory.revoke_token("bot", since=since, filed=True, dry_run=True)
    assert (preview.withdrawn, "on all" in preview.warnings[0]) == ((theirs,), True)


async def test_a_token_is_shut_out_even_if_that_cannot_be_stored(memory, agent):
    bot, file = await agent("bot"), memory._node.store._ledger.trust_db
    await memory._node.store.run(lambda _: file.execute("PRAGMA query_only = 1"), None)
    with refusal("storage", "shut out until a restart"):
        await memory.revoke_token("bot")
    with refusal("unauthorized"):
        await bot.get(*KEY)
    await memory._node.store.run(lambda _: file.execute("PRAGMA query_only = 0"), None)
    await memory.revoke_token("bot")
    await (await agent("bot")).get(*KEY)


async def test_an_old_file_that_revives_a_token_is_a_problem(memory, tmp_path):
    tokens.add(known := {}, TokenRequest("filed"), 0)
    (file := tmp_path / "tokens").touch()
    async with listening(memory, tokens_file=file):
        for content, codes in ((known, []), ({}, []), (known, ["put_back"])):
            file.write_bytes(tokens.as_file(content))
            memory._service.tokens.follow_file()
            await memory._service.tokens.job.attempt()
            assert [problem.code for problem in (await memory.status()).problems] == codes
