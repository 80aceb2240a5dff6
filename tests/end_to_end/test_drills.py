import json

import pytest

from replica.api.membership import Released
from replica.client.blocking import Client
from replica.lab import broker_drill, drills
from replica.lab.inspection import view_hash
from replica.lab.live_drill import LiveDrill
from tests.support.tools import KEY, run, run_json


@pytest.mark.parametrize(
    ("kind", "replicas"),
    [
        ("root", 3),
        ("brokers", 3),
        *(pytest.param(kind, 5, marks=pytest.mark.long) for kind in ("rotation", "theft")),
    ],
)
def test_a_drill_passes_and_writes_its_report(kind, replicas, tmp_path):
    report = run_json(
        "drill", kind, "--replicas", replicas, "--report", file := tmp_path / "r.json"
    )
    assert json.loads(file.read_text()) == report
    assert (report["passed"], report["lost"]) == (True, 0)
    assert report["acknowledged"] > 0
    assert any(step["spread_s"] for step in report["steps"])


def test_a_live_drill_asks_first_and_leaves_only_a_new_key(lab, pair, monkeypatch):
    (alpha, bravo), home = pair, lab.home("bravo").path
    alpha.claim(*KEY, "real", wait_for=1)
    before, view = bravo.status(), view_hash(alpha)
    asked = run("drill", "rotation", "--live", home=home, code=1).stderr
    assert ("real rotation" in asked, bravo.status().digest) == (True, before.digest)
    report = run_json("drill", "rotation", "--live", "--yes", home=home)
    assert (report["passed"], report["live"], report["replicas"]) == (True, True, 2)
    lab.sync()
    assert (view_hash(alpha), bravo.status().key != before.key) == (view, True)
    monkeypatch.setattr(Client, "rotate_key", lambda client, timeout: client.status())
    failed = LiveDrill(bravo).run()
    assert (failed.passed, failed.steps[-1].ok, view_hash(bravo)) == (False, True, view)


@pytest.mark.long
def test_the_root_drill_fails_if_a_host_keeps_the_thiefs_root(monkeypatch):
    monkeypatch.setattr(
        Client, "pin_root", lambda *_: monkeypatch.setattr(drills, "SPREAD_TIMEOUT_S", 2)
    )
    assert "pin it on each host" in failed_step("root")[1].name


def failed_step(kind):
    report = drills.run_drill(kind, 3, None)
    assert not report.passed
    return report, next(step for step in report.steps if not step.ok)


@pytest.mark.long
def test_the_rotation_drill_fails_if_an_acknowledged_write_is_lost(monkeypatch):
    claim = Client.claim

    def forgetful(client, *arguments, **options):
        written = claim(client, *arguments, **options)
        if arguments[1] == "bravo-3":
            client.retract(written.claim_id, reason="lost")
        return written

    monkeypatch.setattr(Client, "claim", forgetful)
    report, step = failed_step("rotation")
    assert (report.lost, step.detail) == (1, "1 acknowledged writes are missing")


@pytest.mark.long
def test_the_rotation_drill_fails_if_the_key_stays(monkeypatch):
    monkeypatch.setattr(Client, "rotate_key", lambda client, timeout: client.status())
    assert failed_step("rotation")[1].detail == "the key did not change"


@pytest.mark.long
def test_the_theft_drill_fails_if_the_lies_are_kept(monkeypatch):
    revoke = Client.revoke

    def keeping_everything(client, name, since):
        monkeypatch.setattr(drills, "SPREAD_TIMEOUT_S", 3)
        return revoke(client, name)

    monkeypatch.setattr(Client, "revoke", keeping_everything)
    assert "the true facts" in failed_step("theft")[1].detail


@pytest.mark.long
def test_the_theft_drill_fails_if_honest_writes_stay_in_quarantine(monkeypatch):
    monkeypatch.setattr(Client, "release", lambda client, ids: Released(0))
    assert failed_step("theft")[0].lost > 0


@pytest.mark.long
def test_the_broker_drill_fails_if_a_broker_is_not_taken_up(monkeypatch):
    monkeypatch.setattr(broker_drill, "SPREAD_TIMEOUT_S", 2)
    monkeypatch.setattr(Client, "add_broker", lambda client, url: None)
    assert not broker_drill.run_drill(3).passed
