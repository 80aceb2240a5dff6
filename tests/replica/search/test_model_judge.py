"""The `[llm]` endpoint as the judge of the review queue, over real HTTP to a server on loopback."""

import asyncio
import json
import sqlite3
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from replica import Replica
from replica.search import file
from replica.search.rivals.model_judge import _spend_a_call
from tests.support.models import status_once
from tests.support.tools import refusal

NS = "ops"
HOUR_US = 3600 * 10**6


def saying(verdict):
    async def answer(pairs):
        return json.dumps(dict.fromkeys(pairs, verdict))

    return answer


@pytest.fixture
async def model():
    model = SimpleNamespace(answer=saying("contradicts"), requests=[])

    async def handle(request):
        model.requests.append(body := await request.json())
        said = await model.answer(json.loads(body["messages"][1]["content"]))
        if isinstance(said, web.Response):
            return said
        return web.json_response({"choices": [{"message": {"content": said}}]})

    async with RawTestServer(handle, host="127.0.0.1") as model.server:
        yield model


@pytest.fixture
def judging(model, tmp_path):
    @asynccontextmanager
    async def judging(settings, pairs=0):
        async with Replica.open(tmp_path, name="alpha") as memory:
            for number in range(pairs):
                await memory.claim(f"{NS}{number}", "tests", "run with", "go test")
                await memory.claim(f"{NS}{number}", "suite", "gotcha", "never go test")
            await memory.review()
        url = model.server.make_url("/v1")
        (tmp_path / "config.toml").write_text(f'[llm]\nurl = "{url}"\nmodel = "wise"\n{settings}')
        async with Replica.open(tmp_path) as memory:
            yield memory
        (tmp_path / "config.toml").write_text("")

    return judging


async def judged(memory):
    await memory.review()
    return await status_once(memory, lambda status: not status.search.to_judge)


async def test_it_is_sent_nothing_unless_the_config_says_so(judging, model):
    async with judging("", 1) as memory:
        assert ((await judged(memory)).search.to_review, model.requests) == (1, [])
    with refusal("invalid_config", "`judge_all` needs"):
        async with judging("judge_all = true"):
            pass


async def test_its_rivals_become_suspects_that_name_it_and_change_no_fact(judging, model):
    async with judging('judge = "suggest"', 3) as memory:
        status = await judged(memory)
        assert [s.judged_by for s in (await memory.suspects()).items] == ["wise"] * 3
        assert (status.conflicts, status.search.to_review, len(model.requests)) == (0, 0, 1)
        assert all(hit.suspects for hit in (await memory.search("test")).items)
        assert "tools" not in model.requests[0]


async def test_it_may_sign_disputes_but_not_again_one_that_was_undone(judging, tmp_path):
    async with judging('judge = "link"', 1) as memory:
        await judged(memory)
        (dispute,) = (await memory.conflicts()).items
        assert (await memory.get_claim(dispute.link_id)).provenance["agent"] == "wise"
        await memory.retract(dispute.link_id, reason="both hold")
    (tmp_path / "search.db").unlink()
    async with judging('judge = "link"') as memory:
        assert (await judged(memory)).conflicts == 0


@pytest.mark.parametrize(
    ("said", "left"),
    [
        ('{"1": "same_value"}', 0),
        ('{"1": "neither", "2": "contradicts", "retract": "all"}', 0),
        ('{"1": "replaces"}', 1),
        ('{"1": "contradicts"} {"1": "neither"}', 1),
        ('<think>{"1": "contradicts"}</think> I would rather not', 1),
    ],
)
async def test_a_manipulated_model_retracts_merges_and_clears_nothing(judging, model, said, left):
    async def answer(pairs):
        return said

    model.answer = answer
    async with judging('judge = "link"') as memory:
        for subject, port in (("API", 80), ("api", 81)):
            await memory.claim(NS, subject, "port", port)
        ops = (await memory.status()).ops
        status = await judged(memory)
        assert (status.ops, status.search.to_review, len(model.requests)) == (ops, left, 1)
        assert (await memory.suspects()).total == 1


async def test_a_model_that_loses_track_of_many_pairs_is_given_fewer(judging, model):
    async def answer(pairs):
        return json.dumps({"1": "contradicts"}) if len(pairs) == 1 else "too many"

    model.answer = answer
    async with judging('judge = "suggest"', 4) as memory:
        await judged(memory)
        assert (await memory.suspects()).total == 4


async def test_a_slow_or_failing_endpoint_delays_no_write_and_loses_no_pair(judging, model):
    asked, released = asyncio.Event(), asyncio.Event()

    async def answer(pairs):
        asked.set()
        await released.wait()
        return web.Response(status=500)

    model.answer = answer
    async with judging('judge = "link"', 1) as memory:
        await asked.wait()
        assert (await memory.claim(f"{NS}0", "go", "is", "used", with_nearby=True)).nearby
        released.set()
        status = await status_once(memory, lambda status: not status.healthy)
        assert ("HTTP 500" in status.warnings[0], status.search.to_review) == (True, 1)


async def test_its_budget_outlasts_a_restart(judging, model):
    settings = 'judge = "suggest"\nmax_calls_per_hour = 1'
    async with judging(settings, 9) as memory:
        await status_once(memory, lambda status: status.search.to_judge == 1)
    async with judging(settings) as memory:
        assert await memory._service.judge._step() > 3000
    assert len(model.requests) == 1


def test_a_clock_that_was_wrong_holds_calls_back_for_an_hour_at_most():
    file.prepare(db := sqlite3.connect(":memory:", isolation_level=None))
    assert _spend_a_call(db, 1000 * HOUR_US, 1) == 0
    assert [_spend_a_call(db, at * HOUR_US, 1) for at in (1, 2)] == [HOUR_US, 0]
    db.close()
