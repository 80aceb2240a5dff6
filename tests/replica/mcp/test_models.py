"""The tools as real models call them, and as real hosts convert them."""

import json

import msgspec
import pytest

from replica.mcp.server import _listing
from replica.mcp.tools import Toolbox
from tests.support.tools import refusal

CI = {"subject": "ci", "predicate": "state"}
CALLS = {
    "remember": CI | {"value": "red", "provenance": {"run": 7}, "context": ["env=prod"]},
    "recall": CI,
    "search": {"q": "red"},
    "ask": {"q": "what state is ci in?"},
    "read": CI,
    "conflicts": {},
    "history": CI,
    "decide": {"scope": "plan", "payload": {"why": "hunch"}},
    "link": {"kind": "same_subject", "a": "ci", "b": "CI", "reason": "one"},
    "judge": {"verdicts": []},
    "branch": {},
    "correct": CI | {"value": "green", "reason": "rerun"},
    "forget": CI | {"value": "green"},
    "retract": CI | {"value": "blue", "reason": "never"},
}


@pytest.fixture
def box(memory):
    return Toolbox(memory, None, None, read_only=False, default_namespace="memory")


@pytest.fixture
def call(box):
    async def call(tool, **arguments):
        return json.loads(msgspec.json.encode(await box.call(tool, arguments)))

    return call


async def test_loose_arguments_are_read_as_meant_but_a_value_is_never_converted(call, memory):
    loose = {"provenance": '{"run": 7}', "timestamp": "2026-03-25T09:30Z", "confidence": "0.5"}
    await call("remember", **CI, value="5", **loose, namespace=None, valid_until="")
    (claim,) = (await memory.get("memory", *CI.values())).claims
    assert (claim.value, claim.provenance, claim.timestamp.minute) == ("5", {"run": 7}, 30)
    for limit in (None, "5", 5.0):
        assert len((await call("recall", limit=limit, cursor=""))["facts"]) == 1
    with refusal("invalid_request", "`limit`"):
        await call("recall", limit="many")


async def test_many_notes_and_a_long_one_can_all_be_reached(call):
    notes = [f"{n} " + "é word " * 300 for n in range(30)] + ["long\n" * 9000]
    for note in notes:
        last = await call("remember", subject="api", predicate="note", value=note)
    assert "`read`" in (await call("recall", subject="api"))["facts"][0]["advice"]
    seen, text, page = [], "", {"next": 0}
    while page["next"] is not None:
        page = await call("read", subject="api", predicate="note", offset=page["next"])
        seen += [item["claim"]["value"] for item in page["items"]]
    page = {"next": 0}
    while page["next"] is not None:
        page = await call("read", claim_id=last["claim_id"], offset=page["next"])
        text += page["text"]
    assert [*seen[:-1], text] == notes


async def test_forget_lets_a_value_return_and_a_ban_says_that_it_does_not(call):
    await call("remember", **CI, value="red")
    assert (await call("forget", **CI, value="red"))["retracted"] == 1
    assert (await call("remember", **CI, value="red"))["status"] == "active"
    assert "for good" in (await call("retract", **CI, value="red", reason="r"))["warnings"][0]


async def test_a_mistyped_id_is_not_taken_for_done(call):
    known = (await call("remember", **CI, value="red"))["claim_id"]
    wrong = known[:20] + ("0" if known[20] != "0" else "1") + known[21:]
    assert "no claim" in (await call("retract", target_claim_id=wrong, reason="r"))["warnings"][0]


async def test_a_source_is_stored_and_shown(call):
    await call("remember", **CI, value="red", sources=["src/app.py:12"])
    assert (await call("history", **CI))["items"][0]["evidence"] == ["src/app.py:12"]


@pytest.mark.parametrize("namespace", [None, "project"])
def test_the_tool_list_is_small_typed_and_flat(memory, namespace):
    listing = _listing(Toolbox(memory, namespace, None, read_only=False))
    text = json.dumps(listing.model_dump(mode="json", by_alias=True, exclude_none=True))
    assert (len(text) < 12_000, "$ref" in text) == (True, False)
    fields = [f for tool in listing.tools for f in tool.input_schema["properties"].values()]
    assert all("type" in choice for field in fields for choice in field.get("anyOf", [field]))


def for_gemini(tool, arguments):
    from google.genai import _mcp_utils

    (declared,) = _mcp_utils.mcp_to_gemini_tool(tool).function_declarations
    schema = (
        declared.parameters.properties
        if declared.parameters
        else declared.parameters_json_schema["properties"]
    )
    assert schema.keys() == tool.input_schema["properties"].keys()
    return arguments


def for_openai(tool, arguments):
    """In strict mode a model sends every field. A tool that takes free objects is left lax."""
    import jsonschema
    from agents.mcp import MCPServerStdio, MCPUtil

    converted = MCPUtil.to_function_tool(tool, MCPServerStdio({"command": "unused"}), True)
    schema = converted.params_json_schema
    assert converted.strict_json_schema or not tool.annotations.read_only_hint
    jsonschema.validate(arguments, {**schema, "required": []})
    return dict.fromkeys(schema["properties"]) | arguments


def for_langchain(tool, arguments):
    from langchain_core.tools import StructuredTool
    from langchain_google_genai._function_utils import convert_to_genai_function_declarations

    adapted = StructuredTool(
        name=tool.name, description=tool.description, args_schema=tool.input_schema
    )
    (declared,) = convert_to_genai_function_declarations([adapted])[0].function_declarations
    types = {name: field.type for name, field in declared.parameters.properties.items()}
    assert types.keys() == tool.input_schema["properties"].keys()
    return {
        name: json.dumps(v) if types[name] == "STRING" and not isinstance(v, str) else v
        for name, v in arguments.items()
    }


async def test_every_tool_works_through_the_converters_of_real_frameworks(box, call, memory):
    tools = {tool.name: tool for tool in _listing(box).tools}
    assert tools.keys() == CALLS.keys()
    for convert in (for_gemini, for_openai, for_langchain):
        for name, arguments in CALLS.items():
            await call(name, **convert(tools[name], arguments | {"namespace": convert.__name__}))
        (decision,) = (await memory.decisions(convert.__name__)).items
        first = (await memory.history(convert.__name__, *CI.values())).items[0].claim
        assert (decision.payload, first.provenance, first.context) == (
            {"why": "hunch"},
            {"run": 7},
            {"env": "prod"},
        )


async def test_a_wide_forget_only_previews_until_it_is_given_its_plan(memory):
    box = Toolbox(memory, "memory", "tidier", read_only=False)
    for value in ("red", "blue"):
        await memory.claim("memory", *CI.values(), value, provenance={"agent": "scout"})
    preview = await box.call("forget", {"agent": "scout", "value": None})
    assert (preview.retracted, preview.would_retract, len(preview.present)) == (0, 2, 2)
    assert (await box.call("forget", {"agent": "scout", "plan": preview.plan})).retracted == 2
    assert (await box.call("history", CI)).items[-1].agent == "tidier"


async def test_a_writer_is_shown_its_nearest_facts_briefly_and_settles_them_in_one_call(
    call, memory
):
    old = [
        await call("remember", subject=subject, predicate="note", value=value)
        for subject, value in [
            ("tests", 'run with "go test ./..."\n' * 200),
            ("test suite", "é " * 500 + "go test needs Docker"),
            ("tests " * 80, "use the go script"),
            ("lunch", "is at noon"),
        ]
    ]
    new = await call(
        "remember", subject="tests", predicate="gotcha", value="no plain go test; Docker"
    )
    shown = {line["claim_id"]: line["fact"] for line in new["nearby"]}
    assert shown.keys() == {one["claim_id"] for one in old[:3]}
    assert "needs Docker" in shown[old[1]["claim_id"]]
    assert len(msgspec.json.encode([new["nearby"], new["advice"]]).decode()) < 800
    assert (await call("conflicts", kind="review"))["total"] == 0
    verdicts = [
        {"a": new["claim_id"], "b": one["claim_id"], "verdict": verdict, "reason": None}
        for one, verdict in zip(old, ("replaces", "contradicts", "same_value"), strict=False)
    ]
    results = (await call("judge", verdicts=json.dumps(verdicts)))["results"]
    assert [r.get("retracted") or "link_id" in r for r in results] == [1, True, True]
    assert (await memory.conflicts()).total == 1


async def test_an_agent_works_the_queue_and_a_reader_is_told_of_suspects(call, memory):
    ids = [
        (await memory.claim("memory", s, "port", n)).claim_id for s, n in (("API", 1), ("api", 2))
    ]
    (pair,) = (await call("conflicts", kind="review"))["items"]
    assert (pair["a"], pair["b"]["claim_id"]) == (
        {"claim_id": ids[1], "fact": "api / port: 2"},
        ids[0],
    )
    found, facts = await call("search", q="2"), (await call("recall", subject="api"))["facts"]
    for holder in (found["items"][0], facts[0]):
        assert holder["suspects"] == [{"claim_id": ids[0], "fact": "API / port: 1"}]
    await call("judge", verdicts={"a": ids[1], "b": ids[0], "verdict": "neither"})
    assert "suspects" not in (await call("recall", subject="api"))["facts"][0]


async def test_a_model_sees_how_many_assert_each_rival(call, memory):
    for agent, port in (("a", 8080), ("b", 8080), ("c", 8080), ("c", 8080), ("d", 9090)):
        await memory.claim("memory", *CI.values(), port, provenance={"agent": agent})
    candidates = (await call("recall"))["facts"][0]["conflict"]["candidates"]
    assert [(c["value"], c["support"]) for c in candidates] == [(8080, 3), (9090, 1)]
    assert "and 2 more) or 9090 (" in (await memory.brief()).text


async def test_a_hosts_own_field_is_ignored_and_a_misspelling_is_named(call):
    assert "warnings" not in await call("remember", **CI, value=1, wait_for_previous=True)
    assert "`zone`" in (await call("recall", zone=1))["warnings"][0]
    for name in ("subjct", "ttl", "source", "claim_id"):
        with refusal("invalid_request", f"unknown field `{name}`"):
            await call("remember", **CI, value=1, **{name: 1})


async def test_a_time_without_a_zone_is_explained(call):
    said = " ".join(
        (await call("remember", **CI, value=1, valid_from="2999-01-01 09:00"))["warnings"]
    )
    assert ("read as UTC: 2999-01-01T09:00:00Z" in said, "not valid yet" in said) == (True, True)
