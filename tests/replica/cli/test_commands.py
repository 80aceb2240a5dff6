import json
import os
import shlex
import subprocess
from functools import partial

import pytest

from replica import __version__
from replica.lab.cluster import free_port
from tests.support.tools import KEY, REPLICA, run, run_json

FACT = " ".join(KEY)


@pytest.fixture
def replica(lab):
    """Runs a command line on alpha, or on the replica named by `on`."""

    def replica(line, on="alpha", **options):
        done = run(*shlex.split(line), home=lab.home(on).path, **options)
        return json.loads(done.stdout) if "--json" in line.split() else done.stdout + done.stderr

    return replica


def test_a_fact_goes_from_absent_through_conflict_to_agreed(daemon, replica):
    assert "absent" in replica(f"get {FACT}", code=4)
    cited = replica("evidence project calendar://42 --meta kind=invite").strip()
    first = replica(f"claim {FACT} monday --evidence {cited} --agent planner --json")
    assert "conflict" in replica(f"claim {FACT} -5 --json-value --ttl 30d")
    shown = replica(f"get {FACT}", code=3)
    assert '"monday"  by alpha (agent planner)' in shown
    assert replica(f"get {FACT} --resolver latest --json")["values"] == [-5]
    for listing in ("view project", "search monday"):
        assert '"monday" vs -5' in replica(listing)
    assert "1 conflict." in replica("conflicts")
    replica(f"decide project launch --select {first['claim_id'][:18]}")
    assert "launch" in replica("decisions")
    assert replica(f"get {FACT} --resolver decided --scope launch --json")["values"] == ["monday"]
    assert "Retracted 2 rival claims" in replica(f"correct {FACT} friday --reason asked")
    history = replica(f"history {FACT}")
    assert "on the evidence of calendar://42 (since retracted)" in history
    assert ": asked" in history
    replica(f"retract --value {FACT} friday --reason cancelled")
    assert "suppressed" in replica(f"claim {FACT} friday")


def test_stored_text_stays_text_in_a_terminal(daemon, replica):
    hostile = "\x1b[2J\x9b\u202e[bold]\nalpha"
    daemon.claim(*KEY, hostile, provenance={"agent": hostile})
    daemon.correct(*KEY, hostile + "!", hostile)
    for line in (f"get {FACT}", f"history {FACT}", "view", "search bold"):
        output = replica(line)
        assert "[bold]" in output
        assert not {"\x1b", "\x9b", "\u202e"} & set(output)
        assert "\nalpha" not in output


def test_watch_prints_events_as_they_come(lab, daemon):
    command = [*REPLICA, "--home", lab.home("alpha").path, "watch", "--cursor", "start"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch:
        for value in "ab":
            daemon.claim(*KEY, value)
        lines = [watch.stdout.readline() for _ in range(3)]
        watch.terminate()
    assert [line.split()[1] for line in lines] == ["claim", "claim", "conflict_opened"]


def test_the_data_commands(daemon, replica, folder):
    (folder / "in.csv").write_text("subject;predicate;value\ndeadline;date;25 March 2026\n")
    assert "--namespace" in replica(f"import {folder}/in.csv", code=1)
    piped = (folder / "in.csv").read_text()
    assert replica("import - --namespace project --json", input=piped)["added"] == 1
    replica("contract set date --normalize date")
    assert "date" in replica("contract check")
    second = daemon.claim(*KEY, "2026-03-25")
    assert second.status == "active"
    replica(f"export {folder}/all.bundle")
    assert "0 added, 5 duplicates" in replica(f"import {folder}/all.bundle --strict")
    replica(f"retract {second.claim_id[:18]} --reason repeated")
    assert "nothing was changed" in replica("compact --grace 0", input="n\n", code=1)
    assert "Purged 2 ops" in replica("compact --grace 0", input="y\n")
    replica(f"erase {daemon.get(*KEY).claims[0].claim_id} --reason private --yes")
    assert "All is well" in replica("verify")
    replica(f"backup {folder}/copy.db")
    assert (folder / "copy.db").read_bytes().startswith(b"SQLite")


def test_text_that_looks_like_an_option_goes_after_two_dashes(daemon, replica):
    replica(f"claim {FACT} -- --home")
    assert daemon.get(*KEY).values == ("--home",)


def test_no_backup_or_export_replaces_a_live_database_or_a_key(lab, daemon, replica, folder):
    home = lab.home("alpha")
    key = home.root_key.rename(folder / "offline").read_bytes()
    for line in (
        f"backup {home.database}",
        f"export {home.database}-wal",
        f"export {folder}/offline",
    ):
        assert "name another" in replica(line, code=1)
    assert (folder / "offline").read_bytes() == key


def test_the_trust_commands(lab, pair, replica, folder):
    alpha, bravo = pair
    root = f"--root-key {lab.home('alpha').root_key}"
    assert "healthy" in replica("status")
    assert "The old key is revoked" in replica("key rotate", on="bravo")
    assert "has no admin key" in replica("invite", on="bravo", code=1)
    run("init", "--name", "x", "--broker", "mqtt://127.0.0.1:1", home=folder / "x")
    wrong = replica(f"admin add --root-key {folder}/x/root.key", on="bravo", code=1)
    assert "root key of another cluster" in wrong
    added = replica(f"admin add {root} --json", on="bravo")
    assert replica(f"admin rotate {root} --json", on="bravo")["key"] != added["key"]
    assert replica("invite", on="bravo").startswith("sfi1")
    assert "In sync with bravo" in replica("sync")
    bravo.set_online(False)
    assert replica(f"admin revoke bravo {root} --yes --json")["revoked"]
    bravo.set_contract("late", multi=True)
    bravo.claim(*KEY, "unseen")
    assert "keeps 0 ops" in replica("member revoke bravo", input="y\n")
    assert replica("member list").count("revoked") == 2
    bravo.export_bundle(folder / "bravo.bundle")
    assert "quarantined as `revoked_key`" in replica(
        f"import {folder}/bravo.bundle --strict", code=1
    )
    assert replica(f"import {folder}/bravo.bundle --json")["quarantined"] == 2
    assert "2 ops in quarantine" in replica("quarantine list --author bravo")
    assert "unseen" in replica(f"quarantine show {alpha.quarantine().items[1].id[:18]}")
    terminal, keyboard = os.openpty()
    os.write(terminal, b"n\n")
    assert "nothing was changed" in replica("quarantine drop", code=1, input=None, stdin=keyboard)
    os.close(terminal)
    os.close(keyboard)
    assert "--author" in replica("quarantine release", code=2)
    assert "Released 2 ops" in replica(f"quarantine release --author bravo {root}")
    assert alpha.get(*KEY).values == ("unseen",)
    assert "Dropped 0" in replica("quarantine drop")


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("status", 1, "start one with"),
        ("serve", 1, "make one with `replica init`"),
        ("init --name a", 2, "--broker"),
        ("init --name 'a b' --broker mqtt://127.0.0.1", 1, "`name`"),
        ("init --name a --broker localhost", 1, "mqtt://"),
        ("join nonsense --name a", 1, "not an invitation"),
        (f"claim {FACT} '{{' --json-value", 2, "VALUE"),
        (f"get {FACT} --as-of 03/04/2026", 2, "ambiguous"),
        (f"correct {FACT} --dry-run --reason x", 2, "no option --dry-run"),
        ("status --home elsewhere", 2, "goes before the command"),
        ("demo --claims missing.jsonl", 1, "missing.jsonl"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_file(replica, folder, line, code, message):
    assert message in replica(line, code=code)
    assert not list(folder.iterdir())


def test_version_and_completion():
    assert run("--version").stdout == f"statefuse-replica {__version__}\n"
    asked = {"_REPLICA_COMPLETE": "complete_bash", "COMP_WORDS": "replica co", "COMP_CWORD": "1"}
    assert {"correct", "conflicts", "compact"} <= set(run(env=asked).stdout.split())


def test_the_broker_command_names_a_port_that_is_taken(lab):
    port = lab.start_broker("embedded", free_port())
    assert f"can't listen on 127.0.0.1:{port}" in run("broker", "--port", port, code=1).stderr


def test_a_test_cluster_stays_up_partitions_heals_and_comes_back(folder):
    cluster = partial(run_json, "cluster")
    where = "--dir", folder / "c"
    try:
        homes = [state["home"] for state in cluster("up", *where, "--replicas", 2)["replicas"]]
        states = cluster("partition", *where, "bravo")["replicas"]
        assert [state["state"] for state in states] == ["online", "offline"]
        for home, value in zip(homes, ("on", "off"), strict=True):
            run("claim", *KEY, value, home=home)
        cluster("heal", *where)
        run("sync", home=homes[0])
        assert {state["state"] for state in cluster("down", *where)["replicas"]} == {"stopped"}
        assert [state["conflicts"] for state in cluster("up", *where)["replicas"]] == [1, 1]
    finally:
        cluster("down", *where)


def test_a_plain_get_loads_neither_typer_nor_the_daemon(daemon, replica):
    profiling = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    lines = replica(f"get {FACT}", code=4, env=profiling).splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "replica.client.blocking" in loaded
    assert not loaded & {"typer", "rich", "aiohttp", "replica.daemon"}


def test_help_shows_no_value_after_a_flag():
    lines = run("member", "revoke", "--help").stdout.splitlines()
    assert any("--since" in line and "TIME" in line for line in lines)
    assert not any("bool" in line.lower() for line in lines)
