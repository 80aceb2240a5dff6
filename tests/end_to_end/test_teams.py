"""Two people share one project, with real commands, daemons, hooks and tools."""

import json
import os
import pty
import shlex
import subprocess

import pytest

from replica import Client
from replica.agents.tool_calls import tool_caller
from replica.daemon import background
from replica.daemon.lone_join import teams
from replica.home import Home
from replica.lab.cluster import free_port
from tests.support.tools import REPLICA, bytes_in, refusal, repository, run, run_json

SHOP, DIARY = "host.invalid/team/shop", "host.invalid/own/zqxjkvdiary"


class Person:
    def __init__(self, folder, name):
        self.home = Home.at(folder / name / "replica")
        self.shop = repository(folder / name / "shop", f"https://{SHOP}.git")
        self.options = {"cwd": self.shop, "env": os.environ | {"REPLICA_HOME": str(self.home.path)}}
        background.ensure(self.home, print)
        with Client(self.home.path) as own:
            own.claim(SHOP, "deploys", f"by {name}", "on thursdays", sources=["deploy.md"])
            own.claim(DIARY, "zqxjkvsubject", "is", f"zqxjkv of {name}", sources=["zqxjkv.md"])
            own.claim("personal", "editor", "is", f"zqxjkvvim of {name}")
            own.set_contract("zqxjkvpredicate", multi=True)

    @property
    def team(self):
        return self.home.holding(SHOP)

    def run(self, *arguments, **more):
        return run(*arguments, **self.options | more)

    def json(self, *arguments):
        return run_json(*arguments, **self.options)

    def hook(self, event, **given):
        given = json.dumps({"session_id": "s", "cwd": str(self.shop), **given})
        answer = json.loads(self.run("hook", event, "--host", "claude", input=given).stdout)
        return answer.get("hookSpecificOutput", {}).get("additionalContext", "")

    def tools(self):
        server = "cd", self.shop, "&&", "exec", *REPLICA, "mcp", "--by-project", "--start"
        return tool_caller(["sh", "-c", " ".join(map(str, server))], self.options["env"])


@pytest.mark.own_network
def test_a_team_gets_its_project_and_nothing_else_and_a_member_can_leave(user):
    first, second = Person(user, "first"), Person(user, "second")
    shared = first.json("share", "--project", "--listen", f"127.0.0.1:{free_port()}")
    elsewhere = repository(second.shop.with_name("other"), "https://host.invalid/other")
    words = shlex.split(shared["command"])[1:]
    assert "git config" in second.run(*words, cwd=elsewhere, code=1).stderr
    second.run("join", shared["token"], "--start")  # which must not bring everything
    assert len(first.json("view", SHOP)["selected"]) == 2
    brief = second.hook("start")
    assert ("by first" in brief, "zqxjkvvim of second" in brief) == (True, True)
    with second.tools() as tools:
        tools.call("remember", {"subject": "editor", "predicate": "rule", "value": "tabs"})
        said = {"namespace": "personal", "subject": "shell", "predicate": "is", "value": "zqxjkvsh"}
        claim_id = json.loads(tools.call("remember", said))["claim_id"]
        found = tools.call("search", {"q": "editor"})
        assert ("tabs" in found, "zqxjkvvim" in found) == (True, True)
        assert "zqxjkvsh" in tools.call("recall", {"subject": "shell"})
        assert "zqxjkvsh" in tools.call("read", {"claim_id": claim_id})
    first.run(
        "correct", SHOP, "deploys", "by first", "on mondays", "--reason", "moved", "--wait-for", 1
    )
    assert "on mondays" in second.hook("prompt", prompt="thanks")
    assert first.json("get", "personal", "editor", "is")["values"] == ["zqxjkvvim of first"]
    with Client(first.team.path) as team, refusal("not_permitted"):
        team.claim("personal", "a", "b", "c")
    homes = first.json("status")["homes"]
    assert [(home["project"], home["running"]) for home in homes] == [(None, True), (SHOP, True)]
    for person in (first, second):
        assert b"zqxjkv" not in bytes_in(person.team.path)

    assert "last admin" in first.run("leave", "--yes", code=1).stderr
    second.run("admin", "add", "--root-key", first.team.root_key)
    assert "no broker but" in first.run("leave", "--yes", code=1).stderr
    second.run("share", "--listen", f"127.0.0.1:{free_port()}")
    first.run("claim", SHOP, "last", "word", "kept")
    assert "root key" in first.run("leave", "--yes").stderr
    for person, members in ((first, 2), (second, 4)):
        status = person.json("status")
        assert (len(status["members"]), status["warnings"]) == (members, [])
        assert len(person.json("view", SHOP)["selected"]) == 4
    assert first.json("status")["brokers"] == []

    second.run("forget", SHOP, "last", "--reason", "wrong", "--yes")
    first.run("claim", SHOP, "meanwhile", "is", "new")
    first.run("join", second.json("invite")["token"], "--project", "--name", "again")
    subjects = [claim["key"]["subject"] for claim in second.json("view", SHOP)["selected"]]
    assert subjects == ["deploys", "deploys", "editor", "meanwhile"]


def test_what_stays_in_a_persons_own_home_is_named(user):
    person = Person(user, "first")
    with (
        Client(teams.found(person.home, SHOP, print).path) as team,
        Client(person.home.path) as own,
    ):
        assert f"facts of {SHOP}" in own.status().reminders[-1]
        assert "does not get that" in own.claim(SHOP, "a", "b", "c").warnings[0]
        assert own.claim(DIARY, "a", "b", "c").warnings == ()
        erased = team.erase([team.view(SHOP).selected[0].claim_id], "a secret")
        assert str(person.home.path) in erased.warnings[-1]


def test_a_teams_home_outlasts_a_lost_marker_and_a_lost_disk(user):
    person = Person(user, "first")
    team, backup = teams.found(person.home, SHOP, print), user / "backup"
    background.stop(team)
    team.project_file.unlink()
    background.ensure(person.team, print)
    assert (person.team, team.project) == (team, SHOP)
    person.run("backup", backup)
    new = Home.at(user / "new disk")
    run("restore", backup, "--name", "first", "--root-key", team.root_key, home=new.path)
    assert (background.is_made(new), [home.project for home in new.teams()]) == (False, [SHOP])


def test_a_home_for_a_team_that_was_cut_short_is_made_again(user, monkeypatch):
    person = Person(user, "first")
    with monkeypatch.context() as killed, pytest.raises(ZeroDivisionError):  # noqa: PT012
        killed.setattr("crypto.keyfile.write", lambda path, _: 1 / (path.name != "member.key"))
        teams.found(person.home, SHOP, print)
    assert person.team == person.home
    with Client(teams.found(person.home, SHOP, print).path) as team:
        assert team.namespaces().items == (SHOP,)


def test_at_a_terminal_a_join_lists_what_would_go_and_asks(lab, user):
    lab.start_broker("embedded")
    lab.add(["alpha"])
    person, (terminal, stdin) = Person(user, "first"), pty.openpty()
    os.write(terminal, b"n\n")
    command = *REPLICA, "join", lab["alpha"].invite().token, "--start"
    done = subprocess.run(
        command, stdin=stdin, capture_output=True, text=True, check=False, **person.options
    )
    for end in (terminal, stdin):
        os.close(end)
    assert (done.returncode, DIARY in done.stderr, "--project" in done.stderr) == (1, True, True)
    assert lab["alpha"].namespaces().items == ()
