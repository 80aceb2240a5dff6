"""`replica mcp` as a real subprocess, through the SDK's client."""

import asyncio
import json
import signal
import subprocess
import sys

import mcp
import pytest

from replica.mcp.results import MAX_RESULT_BYTES
from tests.support.texts import HIDDEN, WHOLE, is_shown
from tests.support.tools import KEY, REPLICA, claims

FACT = dict(zip(("namespace", "subject", "predicate"), KEY, strict=True))
READS = {"recall", "search", "conflicts", "history", "ask", "read"}


@pytest.fixture
def connect(lab, daemon):
    def connect(*options):
        arguments = [*REPLICA[1:], "--home", str(lab.home("alpha").path), "mcp", *options]
        return mcp.Client(mcp.StdioServerParameters(command=REPLICA[0], args=arguments))

    return connect


async def call(session, tool, **arguments):
    result = await session.call_tool(tool, arguments)
    assert not result.is_error, result.content
    assert len(result.content[0].text.encode()) <= MAX_RESULT_BYTES
    return result.structured_content


async def error_of(session, tool, **arguments):
    result = await session.call_tool(tool, arguments)
    assert result.is_error
    return result.content[0].text


def rivals(holder):
    return [claim["value"] for claim in holder["conflict"]["candidates"]]


async def test_a_disputed_fact_never_appears_without_its_rivals(connect):
    async with connect() as session:
        tools = {tool.name for tool in (await session.list_tools()).tools}
        assert tools == READS | {
            "branch",
            "remember",
            "correct",
            "retract",
            "decide",
            "forget",
            "link",
            "judge",
        }
        first = await call(session, "remember", **FACT, value="monday")
        second = await call(session, "remember", **FACT, value="friday", confidence=0.2)
        (fact,) = (await call(session, "recall", **FACT))["facts"]
        (hit,) = (await call(session, "search", q="monday"))["items"]
        history = await call(session, "history", **FACT)
        listed = {"conflict": (await call(session, "conflicts"))["items"][0]}
        assert (fact["status"], hit["disputed"]) == ("resolved", True)
        for holder in (second, fact, hit, history, listed):
            assert rivals(holder) == ["monday", "friday"]
        choice = {"selected_claim_id": second["claim_id"]}
        await call(session, "decide", namespace=KEY[0], scope="plan", payload=choice)
        decided = await call(session, "recall", **FACT, resolver="decided", scope="plan")
        assert decided["facts"][0]["selected"][0]["value"] == "friday"
        await call(session, "retract", target_claim_id=first["claim_id"], reason="misread")
        assert (await call(session, "correct", **FACT, value="sunday", reason="asked"))[
            "retracted"
        ] == 1
        assert "conflict" not in (await call(session, "recall", **FACT))["facts"][0]


async def test_text_that_looks_like_json_stays_text(connect, daemon):
    values = ["null", None, "1", 1, "true", "[1]", [1], '{"a": 1}']
    async with connect() as session:
        for value in values:
            await call(session, "remember", **FACT | {"predicate": "note"}, value=value)
        recalled = (await call(session, "recall"))["facts"][0]["selected"]
    assert [claim["value"] for claim in recalled] == values
    assert list(daemon.get(*KEY[:2], "note").values) == values


@pytest.mark.long
async def test_results_are_bounded_and_paging_skips_nothing(connect, daemon):
    daemon.batch(claims(30, value="\x01" * 50_000))
    daemon.batch([{"type": "claim", **FACT, "value": f"{n} " + "é" * 5000} for n in range(300)])
    async with connect() as session:
        seen, page = [], {"next": None}
        while not seen or page["next"]:
            page = await call(session, "recall", namespace="bulk", limit=1000, cursor=page["next"])
            seen += page["facts"]
        assert len({fact["key"]["subject"] for fact in seen}) == 30
        assert all(fact["selected"][0]["truncated"] for fact in seen)
        (conflict,) = (await call(session, "conflicts"))["items"]
        assert (len(conflict["candidates"]), conflict["more_values"]) == (10, 290)
        assert (await call(session, "history", **FACT))["next"]
        assert (await call(session, "search", q="deadline"))["next"]


async def test_namespace_and_agent_confine_it(connect, daemon):
    secret = daemon.claim("private", "x", "is", "classified")
    cited = daemon.evidence("private", "classified://source").evidence_id
    async with connect("--namespace", KEY[0], "--agent", "planner") as session:
        about = {"subject": KEY[1], "predicate": KEY[2]}
        forged = {"provenance": {"agent": "someone else"}, "evidence_ids": [cited]}
        await call(session, "remember", **about, value=1, **forged)
        assert "confined" in await error_of(session, "recall", namespace="private")
        target = {"target_claim_id": secret.claim_id, "reason": "no"}
        assert "private" not in await error_of(session, "retract", **target)
        assert "`confidence`" in await error_of(session, "remember", **about, value=1, confidence=9)
        for tool, arguments in {
            "recall": {},
            "search": {"q": "classified"},
            "history": about,
        }.items():
            assert "classified" not in str(await call(session, tool, **arguments))
    assert daemon.get(*KEY).claims[0].provenance == {"agent": "planner"}
    assert daemon.get("private", "x", "is").status == "agreed"


async def test_read_only_offers_and_takes_no_write(connect, daemon):
    async with connect("--read-only") as session:
        assert {tool.name for tool in (await session.list_tools()).tools} == READS
        assert "read-only" in await error_of(session, "remember", **FACT, value=1)
    assert daemon.get(*KEY).status == "absent"


async def test_a_write_during_a_restart_of_the_daemon_is_stored_once(connect, lab, daemon):
    async with connect() as session:
        await call(session, "recall")
        lab.stop("alpha", how=signal.SIGKILL)
        await asyncio.gather(
            call(session, "remember", **FACT, value=1), asyncio.to_thread(lab.start, "alpha")
        )
    assert len(daemon.get(*KEY).claims) == 1


@pytest.mark.parametrize(
    ("extra", "program"),
    [
        ("mcp", "sys.argv[1:] = ['mcp']; import replica.__main__"),
        ("langgraph", "import replica.integrations.langgraph"),
    ],
)
def test_a_missing_extra_says_what_to_install(extra, program):
    command = [sys.executable, "-c", f"import sys; sys.modules[{extra!r}] = None; {program}"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert f"pip install '.[{extra}]'" in done.stderr.splitlines()[-1]


async def test_a_model_is_shown_a_look_alike_and_what_to_call_next(connect):
    note = {"subject": "api", "predicate": "note"}
    async with connect("--namespace", "ops") as session:
        first = await call(session, "remember", **note, value="The API listens on port 8080")
        rule = {"subject": "firewall", "predicate": "allows", "value": 8080}
        await call(
            session, "remember", **rule, derived_from=[first["claim_id"]], context=["env=prod"]
        )
        second = await call(session, "remember", **note, value="The API listens on port 9090")
        assert second["similar"][0]["claim"]["claim_id"] == first["claim_id"]
        assert "`judge`" in second["advice"]
        assert (await call(session, "conflicts", kind="suspects"))["total"] == 1
        ends = {"a": first["claim_id"], "b": second["claim_id"]}
        await call(session, "link", kind="contradicts", **ends, reason="one port")
        (fact,) = (await call(session, "recall", **note))["facts"]
        assert (fact["status"], len(fact["disputes"][0]["candidates"])) == ("unresolved", 2)
        await call(session, "forget", **note, value="The API listens on port 8080")
        (stale,) = (await call(session, "conflicts", kind="stale"))["items"]
        assert (stale["value"], stale["because"][0]["why"]) == (8080, "retracted")
        (path,) = (await call(session, "ask", q="what does the firewall allow?"))["items"]
        assert path["steps"][0]["stale"]
        assert (await call(session, "recall", subject="firewall", context={"env": "test"}))[
            "facts"
        ] == []
        assert (await call(session, "recall", subject="Firewall"))["near"][0]["values"] == [8080]


async def test_the_advice_on_a_conflict_offers_many_values(connect):
    about = {"namespace": "ops", "subject": "api", "predicate": "depends_on"}
    async with connect() as session:
        await call(session, "remember", **about, value="redis")
        assert (
            "many_values"
            in (await call(session, "remember", **about, value="pg"))["conflict"]["advice"]
        )
        await call(
            session, "link", namespace="ops", kind="many_values", a="depends_on", reason="both"
        )
        assert (await call(session, "recall", **about))["facts"][0]["status"] == "agreed"


async def test_invisible_text_reaches_a_model_as_escapes(connect, daemon):
    daemon.claim(*KEY, " ".join([*HIDDEN, *WHOLE]))
    async with connect() as session:
        for tool, arguments in (("recall", FACT), ("history", FACT), ("search", {"q": KEY[1]})):
            result = await session.call_tool(tool, arguments)
            assert is_shown(result.content[0].text), tool
            assert is_shown(json.dumps(result.structured_content, ensure_ascii=False)), tool
