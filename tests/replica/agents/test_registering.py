"""`replica setup` edits files that belong to the user."""

import json
import shlex
import tomllib
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replica.agents import commands, jsonc, registering
from replica.agents.dialects import EVENTS, HostName
from replica.agents.hosts import locate
from replica.daemon import config, homes
from replica.home import Home
from tests.support.tools import refusal, run

HOSTS = get_args(HostName)
SETTINGS = """\ufeff// mine
{
\t"theme": "dark /* no comment */", // why
\t"%s": {
\t\t"other": {"command": "x", "env": {"KEY": "s3cret"}},
\t},
\t"hooks": {"%s": [{"command": "date"}] /* last */}
}
"""
TOML = '# mine\nmodel = "o3"  # why\n\n[mcp_servers.other]\ncommand = "x"\n\n[tui]\nmouse = true\n'


def files(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def set_up(name, project=None, namespace="memory"):
    wanted = (
        commands.commands(Home.locate(), name, commands.Terms(namespace)) if namespace else None
    )
    changes = registering.plan(locate(name, project), wanted)
    for change in changes:
        registering.apply(change)
    return changes


def fill(host, newline):
    for path in (host.servers_file, host.hooks_file):
        path.parent.mkdir(parents=True, exist_ok=True)
        text = (
            TOML
            if path.suffix == ".toml"
            else SETTINGS % (host.servers_key, EVENTS[host.name]["start"])
        )
        text = text.replace('\t"theme', '\t"version": 1,\n\t"theme')
        path.write_bytes(text.replace("\n", newline).encode())


@pytest.mark.parametrize(
    ("name", "for_user", "for_project"),
    [
        ("claude", ".claude.json .claude/settings.json", ".mcp.json .claude/settings.json"),
        ("codex", ".codex/config.toml .codex/hooks.json", None),
        ("cursor", ".cursor/mcp.json .cursor/hooks.json", None),
        ("gemini", ".gemini/settings.json", None),
        (
            "vscode",
            ".config/Code/User/mcp.json .copilot/hooks/replica.json",
            ".vscode/mcp.json .github/hooks/replica.json",
        ),
    ],
)
def test_it_writes_where_each_host_reads_and_leaves_nothing_behind(
    user, tmp_path, name, for_user, for_project
):
    for project, expected in ((None, for_user), (tmp_path / "app", for_project or for_user)):
        set_up(name, project)
        assert set(files(project or user)) == set(expected.split())
        set_up(name, project, None)
        assert files(project or user) == {}


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("name", HOSTS)
def test_it_keeps_the_rest_can_run_twice_and_is_undone_byte_for_byte(user, name, newline):
    fill(host := locate(name, None), newline)
    host.servers_file.chmod(0o640)
    before = files(user)
    set_up(name, namespace="first")
    set_up(name, namespace="it's")
    assert set_up(name, namespace="it's") == []
    read = tomllib.loads if name == "codex" else jsonc.loads
    servers = read(host.servers_file.read_text())[host.servers_key]
    assert (list(servers), "it's" in servers["replica"]["args"]) == (["other", "replica"], True)
    theirs, ours = jsonc.loads(host.hooks_file.read_text())["hooks"][EVENTS[host.name]["start"]]
    command = ours["hooks"][0]["command"] if host.groups_hooks else ours["command"]
    assert (theirs, shlex.split(command)[-1]) == ({"command": "date"}, "it's")
    set_up(name, namespace=None)
    assert (files(user), host.servers_file.stat().st_mode & 0o777) == (before, 0o640)


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("claude", b'{\n"a": 1\n"b": 2}', "line 3: a comma"),
        ("claude", b'{"hooks": []}', "`hooks` is not an object"),
        ("claude", b"[]", "not an object"),
        ("claude", '{"a": 1}'.encode("utf-16"), "not UTF-8"),
        ("gemini", b'{"mcpServers": {"replica": {"command": "db-tool"}}}', "another server"),
        ("gemini", b'{"mcpServers": {"replica": {"url": "https://replica/mcp"}}}', "another"),
        ("codex", b"model = ", "line 1"),
    ],
)
def test_a_file_that_it_cannot_use_stops_every_change(user, name, content, problem):
    host = locate(name, None)
    (path := host.servers_file if name == "codex" else host.hooks_file).parent.mkdir()
    path.write_bytes(content)
    with refusal("invalid_file", problem):
        set_up(name)
    assert [*files(user).values()] == [content]


def test_a_linked_file_stays_linked_and_the_users_additions_stay(user):
    (real := user / "dotfiles.json").write_text(
        '{"mcpServers": {"replica": {"command": "replica", "args": ["mcp"], "env": {"A": "1"}}}}'
    )
    (user / ".claude.json").symlink_to(real)
    set_up("claude")
    entry = json.loads(real.read_text())["mcpServers"]["replica"]
    assert (entry["env"], "--start" in entry["args"]) == ({"A": "1"}, True)


def test_removal_keeps_the_comments_and_hooks_that_the_user_added_later(user):
    set_up("codex")
    host, theirs = locate("codex", None), '# for work\n[profiles.work]\nmodel = "y"\n'
    host.servers_file.write_text(f"{host.servers_file.read_text()}\n{theirs}")
    hooks = json.loads(host.hooks_file.read_text())
    (ours,) = groups = hooks["hooks"][EVENTS[host.name]["start"]]
    ours["matcher"] = "startup"
    groups.append({"hooks": [{"command": f"git fetch && {ours['hooks'][0]['command']}"}]})
    host.hooks_file.write_text(json.dumps(hooks))
    set_up("codex", namespace=None)
    assert host.servers_file.read_text().lstrip() == theirs
    assert (
        json.loads(host.hooks_file.read_text())["hooks"][EVENTS[host.name]["start"]] == groups[1:]
    )


GAPS = st.lists(st.sampled_from([" ", "\n", "\r\n", "// c }\n", "/* , */"]), max_size=2).map(
    "".join
)


@given(st.lists(GAPS, min_size=12, max_size=12), st.integers(0, 2), st.booleans())
def test_an_edit_changes_one_member_wherever_the_comments_are(gaps, size, trailing):
    members = [f'{gaps.pop()}"k{n}"{gaps.pop()}:{gaps.pop()}[{n}]{gaps.pop()}' for n in range(size)]
    text = "{" + ",".join(members) + "," * (trailing and size > 0) + gaps.pop() + "}" + gaps.pop()
    original, added = jsonc.loads(text), jsonc.add(text, (), "new", {"a": "//"})
    assert jsonc.loads(added) == original | {"new": {"a": "//"}}
    assert jsonc.remove(added, ["new"]).split() == text.split() or size == 0
    for name in original:
        assert jsonc.loads(jsonc.remove(text, [name])).keys() == original.keys() - {name}


def test_print_changes_nothing_and_a_project_gets_its_name_and_the_model(user, tmp_path):
    fill(locate("gemini", project := tmp_path / "shop"), "\n")
    printed = run("setup", "gemini", "--project", "--print", cwd=project).stdout
    assert ("namespace shop" in printed, "s3cret" in printed, files(user)) == (True, False, {})
    said = run("setup", "gemini", "--project", cwd=project).stderr
    assert ("root.key" in said, "Search by meaning is on" in said) == (True, True)
    assert config.load(Home.locate().config).search.model


def test_setup_on_a_scoped_member_refuses_a_namespace_that_it_does_not_hold(user, lab):
    lab.start_broker("embedded")
    lab.add(["alpha"])
    lab.add(["bravo"], lab["alpha"].invite(reads=["team/*"]).token)
    home = lab.home("bravo").path
    assert "only team/*, and not memory" in run("setup", "claude", home=home, code=1).stderr
    assert not files(user)
    assert "Would" in run("setup", "claude", "--namespace", "team/a", "--print", home=home).stdout


def hooks_of(host):
    return json.loads(host.hooks_file.read_text())["hooks"]


def test_running_it_again_keeps_the_users_choices(user):
    (user / "replica").mkdir()
    homes.found_cluster(Home.locate(), "alpha", None)
    config.set_sections(Home.locate().config, search=config.SearchConfig())
    run("setup", "claude", "--namespace", "team")
    host = locate("claude", None)
    servers, hooks = json.loads(host.servers_file.read_text()), hooks_of(host)
    servers["mcpServers"]["replica"]["args"].append("--read-only")
    hooks["SessionStart"][0] |= {"matcher": "startup"}
    hooks["SessionStart"][0]["hooks"][0]["timeout"] = 77
    host.servers_file.write_text(json.dumps(servers))
    host.hooks_file.write_text(json.dumps({"hooks": hooks}))
    run("setup", "claude")
    assert json.loads(host.servers_file.read_text()) == servers
    (group,) = hooks_of(host)["SessionStart"]
    assert (group["matcher"], group["hooks"][0]["timeout"]) == ("startup", 77)
    assert group["hooks"][0]["command"].endswith("--namespace team --no-capture")
    assert "Stop" not in hooks_of(host)


@pytest.mark.parametrize(
    "terms",
    [
        commands.Terms(None),
        commands.Terms("a b", False),
        commands.Terms("a", True, ("--agent", "me")),
    ],
)
@pytest.mark.parametrize("name", HOSTS)
def test_what_was_registered_is_read_back(user, name, terms):
    host = locate(name, None)
    for change in registering.plan(host, commands.commands(Home.locate(), name, terms)):
        registering.apply(change)
    found = registering.registered(host)
    assert commands.terms_of(name, found.server, found.hooks["start"]) == terms
    assert bool(found.hooks["stop"]) == terms.capture


def test_codex_is_told_which_variables_to_pass_on_and_never_their_values(user, monkeypatch):
    monkeypatch.setenv("HF_ODD", "s3cret")
    host = locate("codex", None)
    host.servers_file.parent.mkdir()
    host.servers_file.write_text(
        '[mcp_servers.replica]\ncommand = "replica"\nargs = ["mcp"]\nenv_vars = ["MINE"]\n'
    )
    wanted = commands.commands(Home.locate(), "codex", commands.Terms(None), ["MQTT_PASS"])
    for change in registering.plan(host, wanted):
        registering.apply(change)
    assert {"MINE", "HF_ODD", "MQTT_PASS", "https_proxy"} < {
        *registering.registered(host).variables
    }
    assert "s3cret" not in host.servers_file.read_text()


def test_copilots_home_is_honoured(user, monkeypatch):
    monkeypatch.setenv("COPILOT_HOME", str(user / "elsewhere"))
    set_up("vscode")
    assert "elsewhere/hooks/replica.json" in files(user)


@pytest.mark.parametrize("link", [".mcp.json", ".claude"])
def test_a_link_out_of_a_project_is_not_followed_unasked(user, link):
    (project := user / "shop").mkdir()
    (project / link).symlink_to(user / "outside")
    assert "--follow-links" in run("setup", "claude", "--project", cwd=project, code=1).stderr
    assert not files(user)
    run("setup", "claude", "--project", "--follow-links", "--print", cwd=project)
