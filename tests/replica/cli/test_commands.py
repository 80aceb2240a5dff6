import json
import os
import shlex
import shutil
import subprocess
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pytest

from replica import __version__
from replica.client import processes
from replica.home import Home
from replica.lab.cluster import free_port
from replica.times import to_rfc_3339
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
        made = cluster("up", *where, "--replicas", 2, "--brokers", 2)
        homes = [state["home"] for state in made["replicas"]]
        assert [b["url"] for b in run_json("broker", "list", home=homes[1])["items"]] == [
            *made["brokers"]
        ]
        states = cluster("partition", *where, "bravo")["replicas"]
        assert [state["state"] for state in states] == ["online", "offline"]
        for home, value in zip(homes, ("on", "off"), strict=True):
            run("claim", *KEY, value, home=home)
        cluster("heal", *where)
        run("sync", home=homes[0])
        for command in ("stop", "start"):  # so it is not the process that `up` made
            run(command, home=homes[1])
        assert {state["state"] for state in cluster("down", *where)["replicas"]} == {"stopped"}
        assert not any(processes.running(Home.at(Path(home))) for home in homes)
        assert [state["conflicts"] for state in cluster("up", *where)["replicas"]] == [1, 1]
    finally:
        cluster("down", *where)


def test_a_plain_get_loads_neither_typer_nor_the_daemon(daemon, replica):
    profiling = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    lines = replica(f"get {FACT}", code=4, env=profiling, fresh=True).splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "replica.client.blocking" in loaded
    assert not loaded & {"typer", "rich", "aiohttp", "replica.daemon"}


def test_help_shows_no_value_after_a_flag():
    lines = run("member", "revoke", "--help").stdout.splitlines()
    assert any("--since" in line and "TIME" in line for line in lines)
    assert not any("bool" in line.lower() for line in lines)


@pytest.fixture
def undone_thief(lab, pair, replica):
    """bravo was an admin, and its thief let a host in, set a contract and wrote a claim."""
    root = f"--root-key {lab.home('alpha').root_key}"
    replica(f"admin add {root}", on="bravo")
    pair[0].sync()
    since = to_rfc_3339(datetime.now(UTC))
    run("join", pair[1].invite().token, "--name", "intruder", home=lab.home("intruder").path)
    pair[1].set_contract("late", multi=True)
    pair[1].claim(*KEY, "honest", wait_for=1)
    replica(f"admin recover bravo {root} --since {since} --yes")
    return root


def acts_that_count(client):
    return {entry.subject for entry in client.audit().items if entry.counts} & {"intruder", "late"}


@pytest.mark.long
def test_releasing_a_hosts_writes_leaves_its_admin_acts_and_advises_no_root_key(
    pair, replica, undone_thief
):
    output = replica("quarantine release --author bravo")
    assert "Released 1 op" in output
    assert "2 ops by that host's admin key stay undone" in output
    assert "--root-key" not in output + replica("status")
    assert acts_that_count(pair[0]) == set()


def test_at_a_terminal_each_admin_act_is_shown_and_asked_about(pair, replica, undone_thief):
    terminal, keyboard = os.openpty()
    os.write(terminal, b"n\ny\n")
    output = replica(
        f"quarantine release --author bravo {undone_thief}", input=None, stdin=keyboard
    )
    os.close(terminal)
    os.close(keyboard)
    assert "the revoked admin key let intruder in" in output
    assert acts_that_count(pair[0]) == {"late"}


@pytest.mark.long
def test_a_script_is_told_which_admin_acts_it_restored(pair, replica, undone_thief):
    restored = replica(f"quarantine release --author bravo {undone_thief} --json")["admin_ops"]
    assert [op["summary"].split()[:2] for op in restored] == [["let", "intruder"], ["set", "the"]]
    assert acts_that_count(pair[0]) == {"intruder", "late"}


@pytest.mark.long
def test_with_only_a_backup_and_a_config_every_error_names_restore(lab, pair, replica, folder):
    pair[1].backup(backup := folder / "copy.db")
    (home := lab.home("new").path).mkdir()
    shutil.copy(lab.home("bravo").config, home)
    assert "`replica restore" in replica("serve", on="new", code=1)
    assert "`replica restore" in replica(f"import {backup}", on="new", code=1)
    shutil.copy(backup, home / "replica.db")
    for line in ("serve", f"join {pair[0].invite().token} --name new", "init --name new"):
        assert f"`replica restore {home}/replica.db`" in replica(line, on="new", code=1)
    assert "--token TOKEN" in replica(f"restore {home}/replica.db", on="new", code=1)
    replica(f"restore {home}/replica.db --name new --token {pair[0].invite().token}", on="new")
    lab.start("new")
    assert lab["new"].sync(2).ops == pair[0].status().ops


@pytest.mark.long
def test_a_restore_that_is_refused_changes_nothing(lab, daemon, replica, folder):
    daemon.claim(*KEY, "kept")
    daemon.backup(folder / "copy.db")
    daemon.export_bundle(folder / "all.bundle")
    assert "already running" in replica(f"restore {folder}/copy.db", code=1)
    (folder / "torn.db").write_bytes((folder / "copy.db").read_bytes()[:20_000])
    run("init", "--name", "x", "--broker", "mqtt://127.0.0.1:1", home=folder / "x")
    assert "different clusters" in replica(f"restore {folder}/copy.db", on="x", code=1)
    lab.stop("alpha")
    before = lab.home("alpha").database.read_bytes()
    for line, message in {
        "torn.db": "is damaged",
        "all.bundle": "`replica import`",
        "missing.db": "no such file",
        "copy.db --name a --new-cluster": "still has its keys",
    }.items():
        assert message in replica(f"restore {folder}/{line}", code=1)
    assert lab.home("alpha").database.read_bytes() == before


@pytest.mark.long
def test_a_test_cluster_comes_back_without_its_revoked_member_and_on_another_port(folder):
    cluster, where = partial(run_json, "cluster"), ("--dir", folder / "c")
    try:
        state = cluster("up", *where, "--port", port := free_port())
        assert state["broker"].endswith(f":{port}")
        assert "cluster down" in run("cluster", "up", *where, "--port", free_port(), code=1).stderr
        cluster("partition", *where, "charlie")
        run("member", "revoke", "charlie", "--yes", home=state["replicas"][0]["home"])
        cluster("down", *where)
        state = cluster("up", *where, "--port", port := free_port())
        assert state["broker"].endswith(f":{port}")
        assert [r["state"] for r in state["replicas"]] == ["online", "online", "revoked"]
    finally:
        cluster("down", *where)


def test_a_claim_is_reclaimed_by_a_ref_over_its_normalized_value(daemon, replica, folder):
    written = daemon.claim(*KEY, "25 March 2026")
    daemon.export_bundle(folder / "all.bundle")
    daemon.set_contract(KEY[2], normalize="date", normalize_ref=True)
    ref = daemon.get(*KEY).claims[0].claim_ref
    daemon.erase([written.claim_id], "by mistake")
    assert "holds no claim" in replica(f"import {folder}/all.bundle --reclaim zz", code=1)
    for added in (1, 0):
        assert replica(f"import {folder}/all.bundle --reclaim {ref} --json")["added"] == added
    assert daemon.get(*KEY).values == ("25 March 2026",)


def test_starting_over_takes_large_claims_and_leaves_the_backup_where_it_is(lab, daemon, replica):
    for subject, spare in (("fits", 200), ("does not", 107)):
        daemon.claim("ns", subject, "is", "x" * (256 * 1024 - spare))
    (home := lab.home("new").path).mkdir()
    daemon.backup(home / "replica.db.bak")
    restored = replica(f"restore {home}/replica.db.bak --name new --new-cluster --json", on="new")
    assert (restored["reclaimed"], len(restored["warnings"])) == (1, 1)
    assert (home / "replica.db.bak").exists()


def test_links_contexts_and_conclusions_from_the_command_line(lab, daemon, tmp_path):
    home = lab.home("alpha").path
    port = run_json("claim", "ops", "API", "port", "80", "--context", "env=prod", home=home)
    rows = ["subject,predicate,value,context,derived_from", "api,port,81,env = prod; zone=a,"]
    (tmp_path / "rows.csv").write_text("\n".join([*rows, f"wall,allows,80,,{port['claim_id']}"]))
    run("import", tmp_path / "rows.csv", "--namespace", "ops", home=home)
    assert "ops / api / port" in run("get", "ops", "API", "port", home=home).stderr
    assert "zone=a" in run("suspects", "ops", home=home).stdout
    (tmp_path / "links.jsonl").write_text('{"kind": "same_subject", "a": "API", "b": "api"}')
    run("import", tmp_path / "links.jsonl", "--namespace", "ops", home=home)
    run("get", "ops", "API", "port", home=home, code=3)
    run("get", "ops", "API", "port", "--context", "zone=b", home=home)
    assert "is disputed" in run("stale", home=home).stdout
    assert "(disputed)" in run("ask", "ops", "which port has the api?", home=home).stdout
    run("link", "many_values", "ops", "port", home=home)
    assert run_json("stale", home=home)["total"] == 0
    assert "DIMENSION=VALUE" in run("view", "--context", "prod", home=home, code=2).stderr


def test_a_retired_root_key_is_refused_before_any_preview(lab, daemon, replica, folder):
    line = f"root replace --root-key {lab.home('alpha').root_key} --new-key {folder}"
    replica(f"{line}/second.key --yes")
    said = replica(f"{line}/third.key --dry-run", code=1)
    assert "root.key is not the root that this replica pins" in said
    assert "stay valid" not in said


def test_keep_and_forget_from_the_command_line(lab, daemon):
    home = lab.home("alpha").path
    first = run_json("claim", *KEY, "a", "--source", "docs/plan.md:3", home=home)["claim_id"]
    rival = daemon.claim(*KEY, "b").claim_id
    assert "Retracted 1 rival" in run("keep", first, rival, "--reason", "r", home=home).stdout
    forget = "forget", KEY[0], "--source", "docs", "--reason", "rewritten"
    assert "retracts 2 claims" in run(*forget, home=home, input="n\n", code=1).stderr
    assert daemon.get(*KEY).values == ("a",)
    assert "Retracted 2 claims" in run(*forget, home=home, input="y\n").stdout


def test_pairs_are_reviewed_and_judged(daemon, replica):
    for number, namespace in enumerate("abc"):
        ids = [
            daemon.claim(namespace, s, "port", number + len(s)).claim_id for s in ("API", "api ")
        ]
    assert "3 pairs to review" in replica("review")
    assert replica(f"nearby {ids[1]} --json")["items"][0]["claim"]["claim_id"] == ids[0]
    assert "perhaps, by" in replica("search 5 --namespace c")
    assert "Linked" in replica(f"judge c {ids[0]} {ids[1]} contradicts")
    assert "1 pair left" in replica("review --ask", input="what\n2\n")
    assert {hit.claim.key.subject for n in "ab" for hit in daemon.recent(n).items} == {
        "API",
        "api ",
    }
    assert sorted(daemon.recent(n).total for n in "ab") == [1, 2]
    for agent in "xy":
        daemon.claim("c", "API", "port", 5, provenance={"agent": agent})
    assert "5 (by 3) vs 6 (by 1)" in replica("conflicts")
