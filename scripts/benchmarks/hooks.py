"""What a prompt's hook, and checking sources, cost the person who is waiting."""

import json
import random
import resource
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from contextlib import chdir
from functools import partial
from pathlib import Path
from statistics import median

from replica.agents import commands
from replica.client import processes
from replica.lab.cluster import LocalCluster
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
        _with_sources(report, cluster, checkout, hook, size=20 if quick else 1000)
        if daemon := processes.running(home):
            daemon.suspend()
            try:
                wait_s = rig.seconds(partial(_cpu_s, hook, given()))
            finally:
                daemon.resume()
            report.at_most("The wait for it, with the daemon frozen", wait_s, 3, "s")


def _with_sources(
    report: Report, cluster: LocalCluster, checkout: Path, hook: list[str], size: int
) -> None:
    """They cite a copy of this project's code. Then a tenth of its files lose every ninth line."""
    shutil.copytree(
        Path(__file__).parents[2] / "replica",
        checkout / "src",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    git = "git", "-c", "user.name=bench", "-c", "user.email=bench@test.invalid", "-C", str(checkout)
    subprocess.run([*git, "add", "."], check=True)
    subprocess.run([*git, "commit", "-qm", "code"], check=True)
    rng, files = (
        random.Random(0),
        [f for f in sorted(checkout.rglob("*.py")) if f.stat().st_size > 2000],
    )
    facts = []
    for n in range(size):
        file, first = rng.choice(files), rng.randrange(1, 35)
        key = {"namespace": _PROJECT, "subject": f"{file.stem} quirk {n}", "predicate": "is"}
        facts.append(
            {"type": "claim", **key, "value": n, "sources": [f"{file}:{first}-{first + 5}"]}
        )
    with chdir(checkout):
        cluster["alpha"].batch(facts)
    for file in (edited := files[::10]):
        file.write_text(
            "".join(t for n, t in enumerate(file.read_text().splitlines(True)) if n % 9)
        )
    command = hook[: hook.index("hook")]

    def seconds(*words: str) -> float:
        run = partial(subprocess.run, words, cwd=checkout, capture_output=True, check=False)
        return median(rig.seconds(run) for _ in range(1 if size < 100 else 7))

    cluster["alpha"].search("everything is indexed")
    check_s, status_s = seconds(*command, "check"), seconds(*git, "status")
    start_s = seconds(*command, "check", "empty")
    raw = f"{check_s * 1e3:.0f} ms against {status_s * 1e3:.0f} and {start_s * 1e3:.0f}"
    what = f"Checking {size:,} sources, against `git status` plus the command's start"
    report.at_most(what, check_s / (status_s + start_s), 10, "times", raw)
    prompts = (
        {"session_id": f.stem, "cwd": str(checkout), "prompt": f"{f.stem} quirk"} for f in edited
    )
    taken = [
        (_cpu_s(hook, json.dumps(one)), _cpu_s([sys.executable, "-c", "pass"], ""))
        for one in prompts
    ]
    ours, least = map(median, zip(*taken, strict=True))
    report.at_most("CPU of a prompt's hook whose facts cite edited files", ours / least, 6, "times")
