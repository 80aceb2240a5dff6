"""The programs behind scripts/, at small sizes. No figure of speed is asserted."""

import json
import re
import subprocess
import sys

import pyarrow
import pytest
from pyarrow import parquet

from tests.support.tools import ROOT, need

RELEASE = ROOT.parent / "shared/data/memoryagentbench/Conflict_Resolution.json"


def output(module, *arguments):
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return subprocess.check_output(command, cwd=ROOT, text=True)


def evaluate(*arguments):
    text = output("scripts.evaluation", *arguments)
    return text, {
        row[0]: row[1:] for row in (line[2:-2].split(" | ") for line in text.splitlines())
    }


@pytest.mark.long
def test_the_quick_benchmark_runs_every_part(tmp_path):
    need("mosquitto")
    table = output("scripts.benchmarks", "--quick", "--plot", tmp_path / "cost.png")
    assert all(
        part in table for part in ("catch-up", "32 writers", "daemons", "a year", "junk", "pycrdt")
    )
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.long
def test_a_short_fault_run_loses_nothing():
    assert "None was lost" in output("scripts.faultrun", "--kills", 6)


@pytest.mark.parametrize("cuts", [4, pytest.param(16, marks=pytest.mark.long)])
def test_power_cuts_in_each_kind_of_work_lose_nothing(cuts):
    need("cc")
    assert "None was lost" in output("scripts.powercut", "--cuts", cuts)


@pytest.mark.parametrize(
    ("files", "work", "finding"),
    [
        ("/", "writes", "lost|broken"),
        pytest.param("replica.db", "writes", "lost|broken", marks=pytest.mark.long),
        pytest.param(".key", "rotation", r"\.key is damaged", marks=pytest.mark.long),
    ],
)
def test_the_power_cut_rig_fails_when_syncing_is_off(files, work, finding):
    need("cc")
    with pytest.raises(subprocess.CalledProcessError) as failed:
        output("scripts.powercut", "--cuts", 20, "--work", work, "--no-sync", files)
    assert re.search(f"After cut .*({finding})", failed.value.output)


def test_the_simulator_measures_a_larger_cluster():
    assert "| 12 |" in output("tests.simulation", "--scale", 12)


@pytest.mark.parametrize("form", ["json", "parquet"])
def test_a_release_file_is_converted_and_scored(tmp_path, form):
    facts = [
        "The capital of Atlantis is Aa.",
        "Zed is famous for Zz.",
        "The capital of Atlantis is Bb.",
    ]
    record = {
        "context": "Facts:\n" + "\n".join(f"{n}. {fact}" for n, fact in enumerate(facts)),
        "questions": ["What is the capital of Atlantis?", "What is Zed famous for?"],
        "answers": [["Bb"], ["Zz"]],
        "metadata": {"source": "factconsolidation_sh_tiny"},
    }
    if form == "json":
        (tmp_path / "release").write_text(json.dumps([record]))
    else:
        parquet.write_table(pyarrow.Table.from_pylist([record]), tmp_path / "release")
    _, rows = evaluate("memoryagentbench", tmp_path / "release")
    assert rows["StateFuse, heuristic"][0] == rows["Collapsed"][0] == "100.0% (1/1)"
    assert rows["StateFuse, conservative"][0] == rows["Collapsed"][3] == "0.0% (0/1)"


@pytest.mark.long
@pytest.mark.skipif(not RELEASE.exists(), reason="MemoryAgentBench is not beside the checkout")
def test_the_papers_figures_reproduce_on_memoryagentbench():
    text, rows = evaluate("memoryagentbench", RELEASE)
    heuristic, conservative = rows["StateFuse, heuristic"], rows["StateFuse, conservative"]
    assert heuristic[0] == "97.5% (275/282)"
    assert conservative[:2] == ["64.9% (183/282)", "2.1% (6/282)"]
    assert heuristic[3] == conservative[3] == "100.0% (282/282)"
    assert text in (ROOT / "docs/evaluation.md").read_text()


@pytest.mark.parametrize("experiment", ["agent-loop", "handles"])
@pytest.mark.long
def test_a_generated_experiment_gives_the_table_in_the_docs(experiment):
    assert evaluate(experiment)[0] in (ROOT / "docs/evaluation.md").read_text()
