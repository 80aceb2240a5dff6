"""Sources, from the writer's checkout to each way of reading."""

import json

import msgspec
import pytest

from replica.mcp.tools import Toolbox
from tests.support.checkouts import CODE, REMOTE, commit
from tests.support.tools import repository, run, run_json

NS = "host.invalid/team/shop"
LIMIT = NS, "rate limit", "is"


@pytest.fixture
def shop(tmp_path, monkeypatch):
    (repository(tmp_path / "shop", REMOTE) / "src").mkdir()
    commit(tmp_path / "shop", **{"src/a.py": CODE})
    monkeypatch.chdir(tmp_path / "shop/src")
    return tmp_path / "shop"


def edit(shop):
    (shop / "src/a.py").write_text(CODE.replace("600", "600 + 0"))


def states(answer):
    return [(one.source, one.state, bool(one.via)) for one in answer.sources]


async def test_every_read_says_that_lines_have_changed_until_they_are_confirmed(memory, shop):
    made = await memory.claim(*LIMIT, 600, sources=["a.py:4", "https://host.invalid:8"])
    drawn = await memory.claim(NS, "batch", "size", 10, derived_from=[made.claim_id])
    await memory.claim(NS, "job", "takes", "an hour", derived_from=[drawn.claim_id])
    await memory.claim(*LIMIT, 600)
    url = "https://host.invalid:8", "unknown", False
    assert states(await memory.get(*LIMIT)) == [("src/a.py:4", "holds", False), url]
    edit(shop)
    assert states((await memory.search("rate limit")).items[0])[0] == (
        "src/a.py:4",
        "changed",
        False,
    )
    assert states(await memory.get(NS, "job", "takes")) == [("src/a.py:4", "changed", True)]
    assert [one.state for one in (await memory.cites("src")).items] == ["changed"] * 3
    assert (await memory.cites("sr")).items == ()
    assert (await memory.brief(NS)).text.count('"src/a.py:4" has changed') == 3
    for budget in range(150, 500, 7):
        assert len((await memory.brief(NS, budget=budget)).text) < budget
    for folder, is_told in ((shop, True), (None, False)):
        box = Toolbox(memory, NS, None, False, folder=folder)
        for tool, given in (("recall", {"subject": "batch"}), ("search", {"q": "limit"})):
            assert (
                b"source has changed" in msgspec.json.encode(await box.call(tool, given))
            ) == is_told
    await memory.claim(*LIMIT, 600, sources=[f"{shop}/src/a.py#L4-L5"])
    assert {(one.source, one.state) for one in (await memory.cites()).items} == {
        ("src/a.py:4-5", "holds")
    }
    (shop / "src/a.py").unlink()
    (shop / "b.py").write_text("LIMIT = 600")
    await memory.correct(*LIMIT, 600, "it moved", sources=["b.py:1"])
    assert states(await memory.get(NS, "job", "takes")) == [("b.py:1", "holds", True)]
    assert (await memory.verify()).ok


async def test_a_source_that_cannot_be_marked_is_kept_and_a_forged_mark_is_harmless(
    memory, other, shop
):
    made = await memory.claim(*LIMIT, 600, sources=["a.py:99", "no.py:1", "TICKET-7"])
    assert len(made.warnings) == 2
    await other.merge(memory)
    forged = await other.evidence(NS, "src/a.py:1", {"replica:file": {"path": 7}})
    hidden = await other.evidence("elsewhere", "private.py")
    await other.claim(*LIMIT, 600, evidence_ids=[forged.evidence_id, hidden.evidence_id])
    await memory.merge(other)
    assert {(one.source, one.state) for one in (await memory.get(*LIMIT)).sources} == {
        (source, "unknown") for source in ("a.py:99", "no.py:1", "TICKET-7", "src/a.py:1")
    }
    first = await memory.cites(limit=3)
    assert len(first.items + (await memory.cites(cursor=first.next)).items) == 4
    await memory.erase([forged.evidence_id], "private")
    assert (await memory.cites("src")).items == ()


def test_hooks_and_commands_follow_an_edit(lab, daemon, shop):
    home = lab.home("alpha").path

    def hook(event, conversation="s", **given):
        given = json.dumps({"session_id": conversation, "cwd": str(shop), **given})
        said = json.loads(run("hook", event, "--host", "claude", home=home, input=given).stdout)
        return said.get("hookSpecificOutput", {}).get("additionalContext", "")

    made = run_json("claim", *LIMIT, "600", "--source", "a.py:4", home=home)["claim_id"]
    file = {"tool_input": {"file_path": str(shop / "src/a.py")}}
    assert 'About that file:\n- "rate limit"' in hook("file", tool_name="Read", **file)
    (shop / "src/a.py").write_text("# top\n" + CODE)
    assert hook("file", tool_name="Edit", **file) == ""
    (item,) = run_json("check", home=home)["items"]
    assert (item["claim"]["claim_id"], item["state"], item["now_at"]) == (
        made,
        "holds",
        "src/a.py:5",
    )
    edit(shop)
    asked = hook("file", tool_name="Edit", **file)
    assert ("`correct`" in asked, made in asked, hook("file", tool_name="Edit", **file)) == (
        True,
        True,
        "",
    )
    assert "has changed" in hook("prompt", "another", prompt="the rate limit")
    for command, code in ((["check", NS], 3), (["cites", "."], 0), (["get", *LIMIT], 0)):
        assert "src/a.py:4 changed" in run(*command, home=home, code=code).stdout
    assert "1 unknown" in run("check", home=home, cwd="/").stdout
