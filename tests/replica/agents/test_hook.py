"""`replica hook` and `doctor`, as real processes, and what each host says to them."""

import json
import shlex
import subprocess
import sys

import pytest

from replica import Client
from replica.agents import dialects, registering
from replica.agents.hosts import locate
from replica.agents.tool_calls import tool_caller
from replica.client import processes
from replica.daemon import background, config, homes
from replica.home import Home
from replica.lab.cluster import free_port, wait_until
from tests.support.tools import REPLICA, bytes_in, refusal, repository, run

SHOP = "host.invalid/team/shop"
ID = "0" * 52


def hook(home, event, host="claude", *options, **given):
    given = given if "conversation_id" in given else {"session_id": "s", **given}
    done = run("hook", event, "--host", host, *options, home=home, input=json.dumps(given))
    return json.loads(done.stdout)


def context(answer):
    return answer.get("hookSpecificOutput", {}).get("additionalContext", "")


@pytest.mark.parametrize(
    ("host", "given", "edits"),
    [
        ("claude", {"tool_name": "Edit", "tool_input": {"file_path": "a"}}, 1),
        ("claude", {"tool_name": "Read", "tool_input": {"file_path": "a"}}, 0),
        ("claude", {"tool_name": "TodoWrite", "tool_input": {}}, 0),
        (
            "codex",
            {
                "tool_name": "apply_patch",
                "tool_input": {"command": "*** Update File: a\n*** Add File: b\n"},
            },
            2,
        ),
        ("gemini", {"tool_name": "replace", "tool_input": {"file_path": "a"}}, 1),
        (
            "vscode",
            {
                "tool_name": "multi_replace_string_in_file",
                "tool_input": {"replacements": [{"filePath": "a"}, {"filePath": "b"}]},
            },
            2,
        ),
        ("cursor", {"tool_name": "Write", "tool_input": 7, "workspace_roots": [], "cwd": 1}, 1),
    ],
)
def test_edits_are_counted_in_each_hosts_words(host, given, edits):
    assert dialects.read(host, given).edits == edits


def test_ids_are_taken_from_our_own_tools_alone_and_a_prompt_from_the_user_alone():
    answer = [{"type": "text", "text": json.dumps({"claim_id": ID})}]
    for tool, seen in (("mcp__replica__search", [ID]), ("Read", [])):
        assert dialects.read("claude", {"tool_name": tool, "tool_response": answer}).seen == seen
    assert dialects.read("gemini", {"prompt": "<hook_context>x</hook_context>go"}).prompt == "go"


def test_both_engines_of_vs_code_are_served():
    for event, name in (("start", "additionalContext"), ("stop", "reason")):
        answer = dialects.answer("vscode", event, "text")
        assert answer[name] == answer["hookSpecificOutput"][name] == "text"


def test_a_conversation_survives_a_kill_and_no_prompt_is_kept(lab, daemon, tmp_path):
    home, cwd = lab.home("alpha").path, str(repository(tmp_path / "it's a shop", f"https://{SHOP}"))
    assert "nothing here yet" in context(hook(home, "start", cwd=cwd))
    daemon.claim(SHOP, "migrations", "run with", "make migrate")
    assert "make migrate" in context(hook(home, "prompt", cwd=cwd, prompt="run migrations zyzzyva"))
    lab.stop("alpha")
    lab.start("alpha")
    daemon.correct(SHOP, "migrations", "run with", "just migrate", "renamed")
    lab.stop("alpha", how=9)
    lab.start("alpha")
    assert 'is now "just migrate"' in context(hook(home, "prompt", cwd=cwd, prompt="thanks"))
    assert b"zyzzyva" not in bytes_in(lab.directory)


def test_under_cursor_two_sets_of_hooks_give_one_brief_and_one_request(lab, daemon):
    home, given = lab.home("alpha").path, {"conversation_id": "c", "workspace_roots": ["/"]}
    daemon.claim("memory", "tea", "is", "hot")
    first, second = (hook(home, "start", host, **given) for host in ("claude", "cursor"))
    assert ("hot" in first["additional_context"], second) == (True, {})
    for host in ("claude", "cursor"):
        hook(home, "file", host, tool_name="Write", **given)
    assert hook(home, "stop", "cursor", loop_count=1, **given) == {}
    first, second = (hook(home, "stop", host, **given) for host in ("claude", "cursor"))
    assert ("remember" in first["followup_message"], second) == (True, {})


def test_a_frozen_daemon_costs_no_brief_and_the_next_start_names_the_cure(lab, daemon, monkeypatch):
    home = lab.home("alpha")
    daemon.claim("memory", "tea", "is", "hot")
    processes.running(home).suspend()
    try:
        assert "did not answer" in context(hook(home.path, "start"))
        monkeypatch.setattr(background, "_FROZEN_S", 0.1)
        with refusal("timeout", "stop`, and then"):
            background.start(home, print)
    finally:
        processes.running(home).resume()
    assert "hot" in context(hook(home.path, "prompt", prompt="hello"))
    assert hook(home.path, "prompt", prompt="hello") == {}
    processes.running(home).suspend()
    assert background.stop(home)


def test_a_hook_starts_a_missing_daemon_and_ends_with_0_whatever_it_is_given(user):
    home = Home.locate()
    for arguments, given in ((["stop", "--host", "claude"], "[{"), (["what", "--x"], "")):
        assert run("hook", *arguments, input=given).stderr
    assert hook(None, "prompt", prompt="hello") == {}
    wait_until(lambda: home.socket.exists() and background.answer(home), "the daemon")


def test_a_hook_loads_none_of_the_heavy_modules(tmp_path):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "replica",
        "--home",
        tmp_path,
        "hook",
        "file",
        "--host",
        "claude",
    ]
    loaded = subprocess.run(command, input="{}", capture_output=True, text=True, check=True).stderr
    assert "replica.agents.hook" in loaded
    assert not [
        n for n in ("msgspec", "typer", "asyncio", "dataclasses", "subprocess") if n in loaded
    ]


def test_doctor_finds_what_is_wrong(user):
    homes.found_cluster(home := Home.locate(), "alpha", None)
    config.set_sections(home.config, search=config.SearchConfig())
    assert "replica setup HOST" in run("doctor", code=1).stdout
    run("setup", "codex", "--by-project")
    host, shop = locate("codex", None), repository(user / "shop", f"https://{SHOP}")
    said = run("doctor", cwd=shop).stdout
    assert (said.count("hook\n"), f"the project {SHOP}" in said) == (4, True)
    program = shlex.split(registering.registered(host).hooks["start"][0])[0]
    for file in (host.servers_file, host.hooks_file):
        file.write_text(file.read_text().replace(program, "/gone/replica"))
    said = run("doctor", "codex", code=1).stdout
    assert (said.count("FAILED"), said.count("Run: replica setup codex")) == (5, 5)


@pytest.mark.own_network
def test_no_project_or_preference_reaches_a_team_unasked(user):
    shop, other = (
        repository(user / n, f"https://host.invalid/team/{n}") for n in ("shop", "other")
    )
    fact = {"subject": "tabs", "predicate": "are", "value": "fine"}

    def tools(folder):
        return tool_caller(["env", "-C", folder, *REPLICA, "mcp", "--start", "--by-project"])

    with tools(shop) as server:
        server.call("remember", {**fact, "namespace": "personal"})
        assert "fine" in server.call("search", {"q": "tabs"})
        assert "fine" in server.call("recall", {"subject": "tabs"})
        server.call("remember", fact)
    share = "share", "--listen", f"127.0.0.1:{free_port()}"
    assert f"{SHOP}, personal" in run(*share, code=1).stderr
    assert "personal" in run("invite", code=1).stderr
    run(*share, input="y\n")
    with tools(other) as server, Client() as client:
        server.call("remember", {**fact, "namespace": "personal"})
        with refusal("refused", "replica project --share"):
            server.call("remember", fact)
        assert client.namespaces().items == (SHOP, "personal")
        run("project", "--share", cwd=other)
        server.call("remember", fact)
        assert client.namespaces().total == 3
