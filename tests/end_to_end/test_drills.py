import pytest

from replica.api.membership import Released
from replica.client.blocking import Client
from replica.lab import drills
from tests.support.tools import run_json


@pytest.mark.parametrize("kind", ["rotation", "theft"])
def test_a_drill_passes_with_five_replicas(kind):
    report = run_json("drill", kind, "--replicas", 5)
    assert (report["passed"], report["lost"]) == (True, 0)
    assert report["acknowledged"] > 0
    assert any(step["spread_s"] for step in report["steps"])


def failed_step(kind):
    report = drills.run_drill(kind, 3, None)
    assert not report.passed
    return report, next(step for step in report.steps if not step.ok)


def test_the_rotation_drill_fails_if_an_acknowledged_write_is_lost(monkeypatch):
    claim = Client.claim

    def forgetful(client, *arguments):
        written = claim(client, *arguments)
        if arguments[1] == "bravo-3":
            client.retract(written.claim_id, reason="lost")
        return written

    monkeypatch.setattr(Client, "claim", forgetful)
    report, step = failed_step("rotation")
    assert (report.lost, step.detail) == (1, "1 acknowledged writes are missing")


def test_the_rotation_drill_fails_if_the_key_stays(monkeypatch):
    monkeypatch.setattr(Client, "rotate_key", lambda client, timeout: client.status())
    assert failed_step("rotation")[1].detail == "the key did not change"


def test_the_theft_drill_fails_if_the_lies_are_kept(monkeypatch):
    revoke = Client.revoke

    def keeping_everything(client, name, since):
        monkeypatch.setattr(drills, "SPREAD_TIMEOUT_S", 3)
        return revoke(client, name)

    monkeypatch.setattr(Client, "revoke", keeping_everything)
    assert "the true facts" in failed_step("theft")[1].detail


def test_the_theft_drill_fails_if_honest_writes_stay_in_quarantine(monkeypatch):
    monkeypatch.setattr(Client, "release", lambda client, ids: Released(0))
    assert failed_step("theft")[0].lost > 0
