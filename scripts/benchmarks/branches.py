"""What branches cost: to start, to read through, to merge, and to the namespace that has many."""

import shutil
from functools import partial

from replica import Client
from replica.lab.cluster import LocalCluster, wait_until
from scripts.benchmarks import rig, searching, workload
from scripts.benchmarks.report import Report

_NS = workload.NAMESPACE


def _fill(client: Client, branch: str, count: int, prose: searching.Prose, first: int) -> None:
    """Half of it corrects the namespace, and half is new."""
    keys = [workload.key(first + n)[1:] if n % 2 else (f"{branch} {n}", "is") for n in range(count)]
    said = ({"subject": s, "predicate": p, "value": prose.sentence(4, 12)} for s, p in keys)
    how = {"type": "correction", "namespace": _NS, "reason": "a guess"}
    client.branch(branch).batch([{**how, **one} for one in said])


def _start_twins(first: LocalCluster, second: LocalCluster) -> None:
    """The second gets a copy of the first's home, and keeps its own broker."""
    second.stop("alpha")
    homes = first.home("alpha").path, second.home("alpha").path
    shutil.copytree(*homes, ignore=shutil.ignore_patterns("config.toml"), dirs_exist_ok=True)
    for cluster in (first, second):
        cluster.start("alpha")


def run(report: Report, quick: bool) -> None:
    size, many, turns = (400, 5, 5) if quick else (1_000_000, 1000, 400)
    prose = searching.Prose(2)
    with rig.cluster_of(["alpha"]) as first, rig.cluster_of(["alpha"]) as second:
        searching.fill(first, [_NS], size)
        searching.skip_comparing(first, "alpha", partial(_start_twins, first, second))
        plain, client = first["alpha"], second["alpha"]
        ops = client.status().ops
        client.branch("plan").claim(_NS, "first", "is", 1)
        report.at_most(f"Ops that start a branch, among {size:,}", client.status().ops - ops, 1, "")
        _fill(client, "plan", 100, prose, 0)
        work = {
            "A read": [partial(_get, n if n % 2 else n * 7919 % size) for n in range(turns)],
            "A search": [partial(_search, prose.sentence(3, 6)) for _ in range(turns)],
        }
        for what, each in work.items():
            outside, inside = rig.in_turns(each, client, client.branch("plan"))
            report.at_most(
                f"{what} in a branch of 100 claims, against outside",
                inside / outside,
                1.5,
                "times",
                f"{inside * 1e3:.1f} ms",
            )
        merges = []
        for n, count in enumerate((10, 20) if quick else (100, 1000)):
            _fill(client, f"big {n}", count, prose, 100 * (n + 1))
            took_s = rig.seconds(partial(client.merge_branch, _NS, f"big {n}"))
            merges.append(f"{count:,} claims in {took_s * 1e3:,.0f} ms")
        report.note("A merge", "; ".join(merges))
        for n in range(many):
            _fill(client, f"try {n}", 10, prose, n * 10)
        wait_until(lambda: not client.status().search.to_compare, "quiet", rig.PATIENCE_S)
        for each in work.values():  # so that both have the same pages at hand
            rig.in_turns(each, plain, client)
        work["A write"] = [partial(_claim, n) for n in range(turns)]
        for what, each in work.items():
            without, beside = rig.in_turns(each, plain, client)
            report.at_most(
                f"{what} beside {many:,} branches, against none", beside / without, 1.1, "times"
            )


def _get(number: int, client: Client) -> None:
    client.get(*workload.key(number))


def _search(text: str, client: Client) -> None:
    client.search(text, _NS, limit=10)


def _claim(number: int, client: Client) -> None:
    client.claim(_NS, f"written {number}", "is", number)
