"""What a prompt's hook costs the person who is waiting for it."""

import json
import resource
import shlex
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from statistics import median

from replica.agents import commands
from replica.client import processes
from scripts.benchmarks import rig, searching
from scripts.benchmarks.report import Report

_PROJECT = "git.invalid/team/shop"


def _cpu_s(command: Sequence[str], given: str) -> float:
    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    subprocess.run(command, input=given.encode(), capture_output=True, check=True)
    return used() - before


def run(report: Report, quick: bool) -> None:
    size, prose = 200 if quick else 20_000, searching.Prose(1)
    with rig.cluster_of(["alpha"]) as cluster:
        searching.fill(cluster, [_PROJECT], size)
        checkout, home = cluster.directory / "shop", cluster.home("alpha")
        subprocess.run(["git", "init", "-q", checkout], check=True)
        remote = "remote", "add", "origin", f"https://{_PROJECT}"
        subprocess.run(["git", "-C", checkout, *remote], check=True)
        hook = shlex.split(commands.commands(home, "claude", commands.Terms(None)).hooks["prompt"])

        def given() -> str:
            return json.dumps(
                {"session_id": "s", "cwd": str(checkout), "prompt": prose.sentence(6, 14)}
            )

        rounds, bare = range(2 if quick else 40), [sys.executable, "-c", "pass"]
        taken = [(_cpu_s(hook, given()), _cpu_s(bare, "")) for _ in rounds]
        ours, least = map(median, zip(*taken, strict=True))
        what = "CPU of a prompt's hook, against `python -c pass`"
        report.at_most(what, ours / least, 6, "times", f"{ours * 1e3:.0f} ms")
        waits = [rig.seconds(partial(_cpu_s, hook, given())) for _ in rounds]
        report.note(f"The wait for it, among {size:,} claims", f"{median(waits) * 1e3:.0f} ms")
        if daemon := processes.running(home):
            daemon.suspend()
            try:
                wait_s = rig.seconds(partial(_cpu_s, hook, given()))
            finally:
                daemon.resume()
            report.at_most("The wait for it, with the daemon frozen", wait_s, 3, "s")
