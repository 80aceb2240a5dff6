"""The quick set of seeds. scripts/simulate runs thousands."""

import os
import subprocess
import sys

import pytest

from tests.simulation.chaos import run_seed
from tests.simulation.planted import BUGS, catch, hints
from tests.support.tools import ROOT


@pytest.mark.parametrize("seed", range(10))
def test_a_run_heals_into_what_the_model_expects(seed):
    assert run_seed(seed), f"replay it with scripts/simulate --replay {seed}"


@pytest.mark.long
def test_a_seed_sends_the_same_frames_in_any_process():
    def replay(seed, hash_seed):
        command = [sys.executable, "-m", "tests.simulation", "--replay", seed]
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        return subprocess.check_output(command, cwd=ROOT, env=environment)

    assert replay("3", "1") == replay("3", "2") != replay("4", "1")


@pytest.mark.parametrize("name", BUGS)
def test_each_planted_bug_is_caught(name):
    """If this is slow, a change has moved the seeds: run scripts/simulate --planted."""
    assert catch(name, [*hints().get(name, ()), *range(200)])
