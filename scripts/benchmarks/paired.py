"""The working tree against the first release, in turns, so that the machine's drift cancels out."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from replica.client import wire
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.daemon import homes
from replica.lab.cluster import throwaway_cluster
from scripts import releases
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report


def run(report: Report, quick: bool) -> None:
    try:
        pythons = {"old": releases.python(), "new": ["env", sys.executable, "-P"]}
    except releases.MissingReleaseError as error:
        report.note("against the first release", f"skipped: {error}")
        return
    count, calls = 20 if quick else 3000, MemoryCalls()
    with throwaway_cluster() as cluster:
        commands = {}
        for name, python in pythons.items():
            commands[name] = [*python, "-m", "replica", "--home", str(cluster.home(name).path)]
            homes.found_cluster(cluster.home(name), name, None)
            cluster.spawn(name, [*commands[name], "serve"])
            cluster.wait_for(name, partial(cluster.is_serving, name))

        def send(request: wire.HttpRequest, name: str) -> None:
            cluster[name]._fetch(request)

        def get(name: str) -> None:
            subprocess.run([*commands[name], "get", *workload.key(0)], capture_output=True)

        claims = list(workload.claims(count))
        work: dict[str, list[Call[Any]]] = {
            "one durable write": [calls.claim(**claim) for claim in claims],
            "reading one fact": [
                calls.get(c["namespace"], c["subject"], c["predicate"]) for c in claims
            ],
            "a search": [calls.search(str(claim["value"]), limit=5) for claim in claims[::10]],
        }
        for what, made in work.items():
            _compare(report, what, [partial(send, wire.to_http(call)) for call in made])
        _compare(report, "`replica get` as a whole process", [get] * (2 + count // 50))


def _compare(report: Report, what: str, turns: list[Callable[[str], None]]) -> None:
    old, new = rig.in_turns(turns, "old", "new")
    report.note(f"{what}, against the first release", f"{new / old:.2f} times ({new * 1e3:.2f} ms)")
