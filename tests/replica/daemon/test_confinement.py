"""A confined token gets the same answers whether or not other namespaces exist."""

import json
import re
from contextlib import AsyncExitStack, aclosing

import aiohttp
import httpx2
import mcp
import pytest
from mcp.client.streamable_http import streamable_http_client

from replica import AsyncClient, Replica
from replica.api import endpoints, openapi
from replica.daemon.remote import confining
from tests.support.serving import listening
from tests.support.tools import claims, refusal

OURS, THEIRS = "team[a]/app", "teama/zqxjkv"
PATTERNS = ["team[a]/*", "shared"]
KEY = {"subject": "api", "predicate": "port"}
ROUTES = [(m.upper(), path) for path, ms in openapi.document()["paths"].items() for m in ms]


async def fill(memory, namespace, word):
    """Some of everything that a route can list."""
    cited = (await memory.evidence(namespace, f"{word}.md")).evidence_id
    first = await memory.claim(namespace, *KEY.values(), f"{word} 80", evidence_ids=[cited])
    second = await memory.claim(namespace, *KEY.values(), f"{word} 81")
    await memory.claim(namespace, "API", "port", f"{word} 82")
    await memory.claim(namespace, "wall", "opens", word, derived_from=[first.claim_id])
    notes = [(await memory.claim(namespace, s, "note", f"{word} {s}")).claim_id for s in "xy"]
    await memory.link(namespace, "contradicts", *notes, reason=word)
    await memory.decide(namespace, "plan", {"why": word})
    await memory.branch("plan").link(namespace, "same_subject", "x", "y", reason=word)
    tried = await memory.branch("plan").claim(
        namespace, *KEY.values(), f"{word} 83", sources=[word]
    )
    return {
        "claim": first.claim_id,
        "rival": second.claim_id,
        "evidence": cited,
        "tried": tried.claim_id,
    }


@pytest.fixture
async def world(memory):
    """Our namespace, and then one that the token must not notice."""
    async with listening(memory) as url, aiohttp.ClientSession(url) as session:
        session.headers["Authorization"] = (
            f"Bearer {(await memory.create_token('bot', PATTERNS)).token}"
        )
        yield url, session, await fill(memory, OURS, "plain")


def attempts(fields, ids):
    """Each way to aim a request with those fields: at our namespace, at theirs, or at all."""
    said = KEY | {
        "q": "what port has api? plain",
        "value": 1,
        "reason": "r",
        "scope": "plan",
        "pointer": "p",
    }
    aims = [{}, {"prefix": "team"}, {"under": "teama"}, {"about": "plain"}]
    for name in ("claim_id", "target_claim_id", "evidence_id"):
        aims += [{name: i} for whole in ids.values() for i in (whole, whole[:12], whole[:40])]
    for whole in ids.values():
        aims += ({"claim_id": ours, "rivals": [whole]} for ours in ids.values())
        aims += {"evidence_ids": [whole]}, {"derived_from": [whole]}, {"selected_claim_id": whole}
        aims += (
            {"payload": {"selected_claim_id": whole}},
            {"kind": "compatible", "a": whole, "b": "0"},
            *(
                {"verdicts": [{"a": ours, "b": whole, "verdict": "contradicts"}]}
                for ours in ids.values()
            ),
        )
    aims += {"branch": "plan"}, {"branch": "plan", "about": "plain"}
    for whole in ids.values():
        aims += {"branch": "plan", "claim_id": whole}, {"branch": "plan", "only": [whole]}
    for namespace in ({}, {"namespace": OURS}, {"namespace": THEIRS}):
        for aim in (aim for aim in aims if aim.keys() <= fields):
            given = {"reason": "r"} if "target_claim_id" in aim else said
            yield {k: v for k, v in (given | namespace | aim).items() if k in fields}


def comparable(answer):
    """Without the time of the read."""
    if isinstance(answer, str):
        return re.sub(r"\d+s ago", "lately", answer)
    if isinstance(answer, dict):
        return {k: comparable(v) for k, v in answer.items() if k != "read"}
    return [*map(comparable, answer)] if isinstance(answer, list) else answer


async def walk_routes(session, like, ids):
    """A read that is posted is walked with the other reads."""
    answers = []
    for method, path in ROUTES:
        if (
            like != ("GET" if path in endpoints.POSTED_READS else method)
            or path == endpoints.WATCH_PATH
        ):
            continue
        endpoint = next((e for e in endpoints.ALL if (e.method, e.path) == (method, path)), None)
        fields = set(endpoint.request.__struct_fields__ if endpoint else ())
        tries = [*attempts(fields, ids)]
        if wrapper := fields & {"writes", "claims"}:
            inner = attempts({*endpoints.CLAIM.request.__struct_fields__}, ids)
            tries = [dict.fromkeys(wrapper, [{"type": "claim", **one}]) for one in inner]  # noqa: RUF024
        for given in tries:
            how = {"params" if method == "GET" else "json": given}
            async with session.request(method, path, **how) as response:
                answers.append((path, given, response.status, comparable(await response.json())))
    return answers


async def walk_tools(url, session, ids, *, writing):
    answers = []
    async with (
        httpx2.AsyncClient(headers=dict(session.headers), trust_env=False) as http,
        mcp.Client(streamable_http_client(url + "/mcp", http_client=http)) as client,
    ):
        for tool in (await client.list_tools()).tools:
            if tool.annotations.read_only_hint != writing:
                tries = [*attempts(tool.input_schema["properties"].keys(), ids)]
                if tool.name == "conflicts":
                    tries += {"kind": "suspects"}, {"kind": "stale"}, {"kind": "review"}
                for given in tries:
                    result = await client.call_tool(tool.name, given)
                    said = comparable(result.structured_content) or result.content[0].text
                    answers.append((tool.name, given, 400 if result.is_error else 200, said))
    return answers


def test_every_route_declares_who_may_use_it():
    assert {
        route: endpoints.REACH.get(route) for route in ROUTES if not endpoints.REACH.get(route)
    } == {}
    assert {e.reach for e in endpoints.ALL if e.kind == "admin"} == {"never"}


async def test_a_route_that_declares_nothing_is_closed(world, monkeypatch):
    monkeypatch.setitem(endpoints.REACH, ("GET", "/v1/view"), None)
    assert (await world[1].get("/v1/view")).status == 403


async def test_no_read_changes_when_another_namespace_is_filled(world, memory):
    url, session, _ = world
    async with Replica.in_memory("bravo", join=memory) as elsewhere:
        ids = await fill(elsewhere, THEIRS, "zqxjkv plain")
        await elsewhere.batch(claims(30, THEIRS, "plain port"))

        async def read():
            return await walk_routes(session, "GET", ids) + await walk_tools(
                url, session, ids, writing=False
            )

        before = await read()
        await memory.merge(elsewhere)
    assert [(b, a) for b, a in zip(before, await read(), strict=True) if a != b] == []
    served = {
        name for name, _, status, answer in before if status == 200 and "plain" in str(answer)
    }
    lists = "view conflicts search recent suspects review stale decisions history paths fact brief"
    assert served >= {"recall", "search", "ask", *(f"/v1/{name}" for name in lists.split())}


async def test_the_walk_sees_a_count_that_leaks(world, memory, monkeypatch):
    monkeypatch.setattr(
        "replica.facts.conflicts.count",
        lambda s, _: len(s.db.execute("SELECT 1 FROM keys").fetchall()),
    )
    before = await walk_routes(world[1], "GET", {})
    await memory.claim(THEIRS, "a", "b", "c")
    assert await walk_routes(world[1], "GET", {}) != before


async def test_a_list_that_ignores_the_patterns_is_not_sent(world, memory, monkeypatch):
    monkeypatch.setattr("replica.facts.history.in_namespaces", lambda *_: ("1", []))
    await memory.decide(THEIRS, "plan", {"a": 1})
    assert (await world[1].get("/v1/decisions")).status == 500


async def test_no_write_reaches_or_shows_another_namespace(world, memory):
    url, session, _ = world
    ids = await fill(memory, THEIRS, "zqxjkv")
    await memory.claim(OURS, *KEY.values(), "cites", evidence_ids=[ids["evidence"]])
    before, cursor = await memory.view(THEIRS), (await memory.status()).cursor
    whole = {"claim": ids["claim"], "evidence": ids["evidence"]}
    answers = await walk_routes(session, "POST", whole) + await walk_tools(
        url, session, whole, writing=True
    )
    answers += await walk_routes(session, "GET", {})
    assert "zqxjkv" not in json.dumps([answer for *_, answer in answers])
    assert [
        given
        for _, given, status, _ in answers
        if status == 200 and any(i[:40] in str(given) for i in ids.values())
    ] == []
    assert (await memory.view(THEIRS)).selected == before.selected
    await memory.claim("end", "a", "b", "c")
    written = []
    async with aclosing(memory.watch(cursor=cursor)) as events:
        while (event := await anext(events)).namespace != "end":
            written.append(event)
    assert {(e.namespace, e.claim.provenance["agent"]) for e in written if e.claim} == {
        (OURS, "bot")
    }


async def test_a_watch_tells_nothing_of_other_writes_and_can_resume(world, memory):
    url, session, _ = world
    async with session.get("/v1/watch") as response:
        cursor = (await response.content.readuntil(b"\n\n")).split()[1].decode()
        await memory.batch(claims(100, THEIRS))
        await memory.claim("shared", "a", "b", "c")
        assert b'"shared"' in await response.content.readuntil(b"\n\n")
    assert (await memory.status()).cursor.partition("-")[0] not in cursor
    async with (
        AsyncClient(url=url, token=session.headers["Authorization"].split()[1]) as remote,
        aclosing(remote.watch(cursor=cursor)) as events,
    ):
        assert (await anext(events)).namespace == "shared"
        first = await remote.suspects(limit=1)
        assert len(first.next) > confining._CURSOR_CHARS
        assert (await remote.suspects(limit=1, cursor=first.next)).items != first.items


async def test_each_token_has_its_own_rights_and_idempotency_keys(memory):
    async with listening(memory) as url, AsyncExitStack() as stack:

        async def client(name, **terms):
            token = (await memory.create_token(name, **terms)).token
            return await stack.enter_async_context(AsyncClient(url=url, token=token))

        one, two, reader = (
            await client("one"),
            await client("two"),
            await client("r", read_only=True),
        )
        for value, writer in enumerate((one, two)):
            await writer.claim(
                "n", "s", "p", value, provenance={"agent": "boss"}, idempotency_key="k"
            )
        assert [c.provenance["agent"] for c in (await reader.get("n", "s", "p")).claims] == [
            "one",
            "two",
        ]
        assert (await reader.status()).ops == (await one.status()).ops
        scraper = await client("prometheus", metrics=True)
        for denied in (
            reader.claim("n", "s", "p", 3),
            one.invite(),
            one.create_token("x"),
            scraper.view(),
        ):
            with refusal("forbidden"):
                await denied
