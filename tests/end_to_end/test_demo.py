import os
import signal
import subprocess

import psutil
import pytest

from replica.client.blocking import Client
from replica.lab import demo
from tests.support.tools import REPLICA, ROOT, need, refusal, run


@pytest.mark.parametrize(
    "broker", [pytest.param("Mosquitto", marks=pytest.mark.long), "the embedded broker"]
)
def test_the_demo_passes_on_either_broker_and_leaves_no_file(folder, tmp_path, broker):
    if broker == "Mosquitto":
        (tmp_path / "mosquitto").symlink_to(need("mosquitto"))
    rows = [f"s{n // 2},is,{n}" for n in range(60)]
    (tmp_path / "claims.csv").write_text("\n".join(["subject,predicate,value", *rows]))
    environment = {**os.environ, "PATH": str(tmp_path), "TMPDIR": str(folder)}
    output = run("demo", "--claims", tmp_path / "claims.csv", env=environment).stdout
    assert broker in output
    assert output.count(", 30 conflicts") == 3
    assert not list(folder.iterdir())


def test_ctrl_c_leaves_no_process_or_file(folder):
    environment = {**os.environ, "TMPDIR": str(folder)}
    with subprocess.Popen([*REPLICA, "demo"], stdout=subprocess.PIPE, env=environment) as process:
        next(line for line in process.stdout if b" pid " in line)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert process.returncode != 0
    assert len(children) == 4
    assert not any(child.is_running() for child in children)
    assert not list(folder.iterdir())


def test_the_demo_fails_if_a_replica_does_not_show_what_it_should(monkeypatch):
    monkeypatch.setattr(Client, "correct", lambda *arguments: None)
    with refusal("mismatch", "alpha to agree"):
        demo.run_demo(None, lambda text, colour: None)


@pytest.mark.long
def test_the_benchmarks_claims_merge_into_7236_conflicts():
    path = ROOT.parent / "shared/data/memoryagentbench/sh_262k.claims.jsonl"
    if not path.exists():
        pytest.skip("the MemoryAgentBench claims are not beside the checkout")
    assert run("demo", "--claims", path).stdout.count(", 7,236 conflicts") == 3
