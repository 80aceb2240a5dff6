"""In a checkout, memory's branches follow git's."""

import json
from datetime import UTC, datetime

import msgspec
import pytest

from replica.agents import project_records
from replica.checkouts import landing
from replica.checkouts.checkout import Checkout
from replica.mcp.tools import Toolbox
from tests.support.checkouts import CODE, REMOTE, commit
from tests.support.tools import git, repository, run, run_json

NS = "host.invalid/team/shop"
LIMIT = {"subject": "limit", "predicate": "is"}


@pytest.fixture
def shop(tmp_path):
    commit(repository(tmp_path / "shop", REMOTE), a=CODE)
    git(tmp_path / "shop", "switch", "-qc", "fix")
    return tmp_path / "shop"


async def test_a_write_goes_to_the_layer_only_if_it_belongs_there(memory, shop):
    box = Toolbox(memory, NS, None, False, folder=shop, git_branch="fix")

    async def call(tool, **given):
        return json.loads(msgspec.json.encode(await box.call(tool, given)))

    commit(shop, a=CODE.replace("600", "900"))
    await call("remember", subject="ci", predicate="is", value="slow", sources=["a:1"])
    await call("remember", **LIMIT, value=600)
    await call("correct", **LIMIT, value=900, reason="raised", sources=["a:4"])
    await call("correct", **LIMIT, value=901, reason="miscounted")
    assert [c.value for c in (await memory.view(NS)).selected] == ["slow", 600]
    assert [f["selected"][0]["value"] for f in (await call("recall"))["facts"]] == ["slow", 901]
    assert (await call("branch"))["items"][0]["name"] == "fix"
    plan = (await call("branch", action="diff"))["plan"]
    assert (await call("branch", action="merge", plan=plan))["added"][0][
        "fact"
    ] == "limit / is: 901"


@pytest.mark.parametrize("how", ["--no-ff", "--ff-only", "--squash"])
@pytest.mark.parametrize("cites", [False, True])
def test_work_that_has_landed_is_named_squashed_or_not(shop, how, cites):
    def advice():
        return " ".join(landing.advice(Checkout.at(shop), branches, 600))

    branches = [{"name": "fix", "updated": datetime.now(UTC).isoformat(), "sources": []}]
    git(shop, "switch", "-q", "main")
    assert advice() == ""
    git(shop, "switch", "-q", "fix")
    commit(shop, a=CODE.replace("600", "900"))
    if cites:
        checkout = Checkout.at(shop)
        branches[0]["sources"] = [{"mark": checkout.mark(checkout.locate("a:4", shop))}]
    git(shop, "switch", "-q", "main")
    assert advice() == ""
    git(shop, "merge", "-q", how, "fix", "--no-edit")
    commit(shop, b="later")
    if cites:
        git(shop, "branch", "-qD", "fix")
    branches.append({"name": "stale", "updated": "2020-01-01T00:00:00Z", "sources": []})
    assert ('them: "fix".' in advice(), '`discard`: "stale".' in advice()) == (True, True)


def test_commands_and_hooks_follow_the_git_branch(lab, daemon, shop):
    home = lab.home("alpha")
    project_records.note(home, branches=True)
    where, key = {"home": home.path, "cwd": shop}, (NS, *LIMIT.values())

    def start(conversation):
        given = json.dumps({"session_id": conversation, "cwd": str(shop)})
        return run("hook", "start", "--host", "claude", "--branches", input=given, **where).stdout

    daemon.claim(*key, "600")
    commit(shop, a=CODE.replace("600", "900"))
    run("correct", *key, "900", "--reason", "raised", "--source", "a:4", **where)
    assert (run_json("get", *key, **where)["values"], daemon.get(*key).values) == (
        ["900"],
        ("600",),
    )
    assert '\\"900' in start("one")
    git(shop, "switch", "-q", "main")
    git(shop, "merge", "-q", "fix")
    assert "seems to have landed" in start("two")
    assert "1 added, 1 retracted, 0 conflicts" in run("branch", "merge", NS, "fix", **where).stdout
    assert daemon.get(*key).values == ("900",)
