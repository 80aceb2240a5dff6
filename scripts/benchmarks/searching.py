"""Search as the other namespaces grow, and what a model costs."""

import random
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import accumulate
from pathlib import Path
from statistics import median

import msgspec

from replica.client.calls import MemoryCalls
from replica.lab.cluster import LocalCluster
from replica.search.file import NAME, SPACE_SHIFT
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

MODEL = "Xenova/all-MiniLM-L6-v2"
_SMALL = "small"

calls = MemoryCalls()


class Prose:
    """Sentences whose words are as unevenly common as a language's, by Zipf's law."""

    def __init__(self, seed: int) -> None:
        self._rng = random.Random(seed)
        # The commonest words of a language are stop words, which a query drops.
        self._weights = [*accumulate(1 / (20 + rank) for rank in range(len(workload.WORDS)))]

    def sentence(self, least: int, most: int) -> str:
        size = self._rng.randint(least, most)
        return " ".join(self._rng.choices(workload.WORDS, cum_weights=self._weights, k=size))

    def write_file(self, path: Path, namespaces: list[str], count: int) -> Path:
        with path.open("wb") as file:
            for number in range(count):
                _, subject, predicate = workload.key(number)
                key = {"namespace": namespaces[number % len(namespaces)], "subject": subject}
                claim = {**key, "predicate": predicate, "value": self.sentence(4, 12)}
                file.write(msgspec.json.encode(claim) + b"\n")
        return path


def fill(cluster: LocalCluster, namespaces: list[str], count: int) -> None:
    path = Prose(count).write_file(cluster.directory / "claims.jsonl", namespaces, count)
    rig.command(cluster, "alpha", "import", path)
    cluster["alpha"].search("everything is indexed")


def run(report: Report, quick: bool) -> None:
    small, few, many = (20, 100, 400) if quick else (1000, 10_000, 1_000_000)
    prose, others = Prose(0), [f"team/{n}" for n in range(9)]
    questions = [prose.sentence(3, 6) for _ in range(20 if quick else 300)]
    with rig.cluster_of(["alpha"]) as lesser, rig.cluster_of(["alpha"]) as greater:
        for cluster, size in ((lesser, few), (greater, many)):
            fill(cluster, [_SMALL], small)
            fill(cluster, others, size - small)
        asking = [lambda c, q=q: c["alpha"].search(q, _SMALL, limit=10) for q in questions]
        among_few, among_many = rig.in_turns(asking, lesser, greater)
        what = f"a question in a namespace of {small:,}, among {many:,} claims against {few:,}"
        report.at_most(what, among_many / among_few, 2, "times", f"{among_many * 1e3:.1f} ms")
        everywhere = [calls.search(question, limit=10) for question in questions]
        took, e = rig.latency(greater["alpha"], everywhere)
        what = f"a question over all of {many:,} claims"
        report.at_most(f"{what}, by words", took / e, 100, "E", f"{took * 1e3:.1f} ms")

        disk, memory = rig.disk_bytes(greater, "alpha"), rig.resident_mb(greater, "alpha")
        use_model(greater, "alpha", with_made_up_vectors=True)
        first = rig.seconds(partial(greater["alpha"].search, "anything"))
        took, e = rig.latency(greater["alpha"], everywhere)
        raw = f"{took * 1e3:.1f} ms; the first after a start, {first:.1f} s"
        report.note(f"{what}, with vectors", f"{took / e:,.0f} E ({raw})")
        index = (greater.home("alpha").path / NAME).stat().st_size
        more = rig.disk_bytes(greater, "alpha") - disk
        report.note(
            "search.db with those vectors; resident memory with the model's process",
            f"{index / 1e6:,.0f} MB, {more / 1e6:,.0f} MB more; "
            f"{rig.resident_mb(greater, 'alpha'):,.0f} MB against {memory:,.0f}",
        )


def use_model(
    cluster: LocalCluster,
    name: str,
    *,
    with_made_up_vectors: bool = False,
    start: Callable[[], object] | None = None,
) -> None:
    """A million real vectors take hours to make, and random ones cost the same to search."""
    home, start = cluster.home(name), start or partial(cluster.start, name)
    cluster.stop(name)
    home.config.write_text(f'{home.config.read_text()}\n[search]\nmodel = "{MODEL}"\n')
    _start_with_model(cluster, name, start)
    if with_made_up_vectors:
        cluster.stop(name)
        with closing(sqlite3.connect(home.path / NAME)) as db, db:
            db.execute(
                f"INSERT OR IGNORE INTO vectors SELECT space << {SPACE_SHIFT} | n, randomblob(384) "
                "FROM documents ORDER BY 1"
            )
            db.execute("REPLACE INTO meta SELECT 'embedded', max(n) FROM documents")
        start()
        while cluster[name].status().search.pending:
            time.sleep(0.05)


def skip_comparing(cluster: LocalCluster, name: str, start: Callable[[], object]) -> None:
    """As if the search for suspects had ended, which would take minutes."""
    cluster.stop(name)
    with closing(sqlite3.connect(cluster.home(name).path / NAME)) as db, db:
        db.execute("REPLACE INTO meta SELECT 'compared', max(n) FROM documents")
    start()
    while cluster[name].status().search.pending:
        time.sleep(0.05)


def _start_with_model(cluster: LocalCluster, name: str, start: Callable[[], object]) -> None:
    def loads() -> int:
        return cluster.log(name).read_text().count(f"{MODEL} is loaded")

    before = loads()
    start()
    while loads() == before:
        if problems := [w for w in cluster[name].status().warnings if MODEL in w]:
            raise RuntimeError(problems[0])
        time.sleep(0.05)


def with_the_model(report: Report, quick: bool) -> None:
    size, rounds = (100, 1) if quick else (50_000, 5)
    names = [f"{kind}-{number}" for number in range(rounds) for kind in ("plain", "model")]
    with rig.cluster_of(["alpha", *names]) as cluster:
        for name in names:
            if name.startswith("model"):
                use_model(cluster, name)
            cluster[name].set_online(False)
        rig.command(cluster, "alpha", "import", workload.write_file(cluster.directory / "c", size))
        cluster["alpha"].search("everything is indexed")
        total = cluster["alpha"].status().ops

        def catch_up(name: str) -> float:
            cluster[name].set_online(True)
            took = rig.seconds(partial(rig.wait_for_ops, cluster[name], total))
            cluster.stop(name)  # or its indexing would slow the next one
            return took

        took = [catch_up(name) for name in names]
        ratios = [model / plain for plain, model in zip(took[::2], took[1::2], strict=True)]
        spread = f"the median of {rounds} pairs, from {min(ratios):.2f} to {max(ratios):.2f}"
        report.at_most("catch-up with a model, against none", median(ratios), 1.2, "times", spread)
        cluster.start(names[0])
        _start_with_model(cluster, names[1], partial(cluster.start, names[1]))
        for name in names[:2]:
            cluster[name].set_online(False)
            cluster[name].search("everything is indexed")
        # While the model is still working through that catch-up.
        writes = [lambda n, c=c: cluster[n].claim(**c) for c in workload.claims(size // 25, size)]
        plain, model = rig.in_turns(writes, *names[:2])
        report.at_most("a write with a model, against none", model / plain, 1.2, "times")
