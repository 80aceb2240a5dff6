"""Import, catch-up, reads and reconciliation, as the op-set grows."""

import random
import sqlite3
import time
from contextlib import closing
from functools import partial
from itertools import count
from statistics import median

from crypto.envelope import sign
from replica.client.calls import MemoryCalls
from replica.lab.cluster import LocalCluster
from replica.lab.inspection import offer
from replica.membership.keyring import key_path, read_key
from replica.search.file import COMPARED, NAME
from replica.store.bodies import ClaimAdded
from replica.times import to_us
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report
from sync import frames, limits
from sync.frames import Kind

_IMPORT, _CATCH_UP, _READ = "import", "catch-up", "read one fact"


def run(report: Report, quick: bool) -> None:
    small, medium, large = sizes = (100, 300, 1000) if quick else (10_000, 100_000, 1_000_000)
    report.costs = {_IMPORT: {}, _CATCH_UP: {}, _READ: {}}
    in_v: dict[tuple[str, int], float] = {}
    in_e: dict[int, float] = {}
    for size in sizes:
        with rig.cluster_of(["alpha", "bravo"]) as cluster:
            scale = _Scale(report, cluster, size)
            in_v[_IMPORT, size], in_v[_CATCH_UP, size] = scale.load(), scale.catch_up()
            in_e[size] = scale.read()
            if size == medium:
                for work, target in ((_CATCH_UP, 1.0), (_IMPORT, 0.8)):
                    rate = f"{1e6 / report.costs[work][size]:,.0f} ops/s"
                    report.at_least(f"{work}, {size:,} ops", in_v[work, size], target, "V", rate)
                scale.catch_up_beside_reads()
            if size == large:
                for work in (_CATCH_UP, _IMPORT):
                    growth = in_v[work, medium] / in_v[work, large]
                    rate = f"{1e6 / report.costs[work][size]:,.0f} ops/s"
                    what = f"{work}, cost per op at {large:,} against {medium:,}"
                    report.at_most(what, growth, 1.5, "times", rate)
                took = f"{report.costs[_READ][size] / 1e3:.2f} ms"
                report.at_most(f"{_READ} at {size:,} ops", in_e[size], 4, "E", took)
                report.at_most(
                    f"the same, against {small:,}", in_e[size] / in_e[small], 1.5, "times"
                )
                scale.find_missing()
                scale.compare(0.1 if quick else 10)
                scale.idle(1 if quick else 60)
                scale.footprint()


class _Scale:
    def __init__(self, report: Report, cluster: LocalCluster, size: int) -> None:
        self._report = report
        self._cluster = cluster
        self._size = size
        self._peak_mb = 0.0
        self._rng = random.Random(size)

    def _some_key(self) -> tuple[str, str, str]:
        return workload.key(self._rng.randrange(self._size))

    def _rate(self, work: str, name: str, run: "partial[None]") -> float:
        """In V, which is measured before and after since a shared machine's speed drifts."""
        rounds = min(40, 1 + self._size // 2500)
        before = rig.verify_rate(rounds)
        with rig.sampling(partial(rig.resident_mb, self._cluster, name), 0.5) as resident:
            took = rig.seconds(run)
        with rig.sampling(partial(rig.resident_mb, self._cluster, name), 0.5) as indexing:
            waited = rig.seconds(lambda: self._cluster[name].search("anything"))
        self._report.note(
            f"a search straight after the {work} of {self._size:,}", f"{waited:.1f} s"
        )
        self._peak_mb = max(self._peak_mb, *resident, *indexing)
        self._report.costs[work][self._size] = took / self._size * 1e6
        return self._size / took / ((before + rig.verify_rate(rounds)) / 2)

    def load(self) -> float:
        cluster = self._cluster
        cluster["bravo"].set_online(False)
        path = workload.write_file(cluster.directory / "claims.jsonl", self._size)
        return self._rate(_IMPORT, "alpha", partial(rig.command, cluster, "alpha", "import", path))

    def _fetch(self, name: str) -> None:
        total = self._cluster["alpha"].status().ops
        self._cluster[name].set_online(True)
        rig.wait_for_ops(self._cluster[name], total)

    def catch_up(self) -> float:
        return self._rate(_CATCH_UP, "bravo", partial(self._fetch, "bravo"))

    def read(self) -> float:
        reads = (MemoryCalls().get(*self._some_key()) for _ in range(3000))
        took, e = rig.latency(self._cluster["bravo"], reads)
        self._report.costs[_READ][self._size] = took * 1e6
        return took / e

    def catch_up_beside_reads(self) -> None:
        """A third replica joins, with two peers that have everything."""
        self._cluster.add(["charlie"])
        client = self._cluster["charlie"]
        with rig.sampling(lambda: rig.seconds(lambda: client.get(*self._some_key())), 0.01) as took:
            self._fetch("charlie")
        worst = rig.percentile(took, 0.99) * 1e3
        self._report.at_most("reading during catch-up, 99th percentile", worst, 50, "ms")
        broker = client.status().broker
        traffic = (broker.bytes_received + broker.bytes_sent) / self._size
        alone = self._cluster["bravo"].status().broker.bytes_received / self._size
        what = "catch-up traffic per claim, from two peers"
        self._report.at_most(what, traffic, 200, "B", f"{traffic / alone:.2f} times that from one")

    def find_missing(self) -> None:
        """Each op is dated among others and merged into one side, so that no push carries it."""
        cluster, alpha = self._cluster, self._cluster["alpha"]
        member = read_key(key_path(cluster.home("alpha").path, "member"), "member")
        numbers = count()
        for missing, target_kb in ((1, 8), (100, 250)):
            times = [alpha.get(*self._some_key()).claims[0].timestamp for _ in range(missing)]
            ops = [
                sign(
                    member.key,
                    member.cluster,
                    to_us(at),
                    "ClaimAdded",
                    workload.NAMESPACE,
                    ClaimAdded(f"missing-{next(numbers)}", "is", "found"),
                ).op
                for at in times
            ]
            cluster.sync()
            time.sleep(2 * limits.MAX_PULL_GAP_S)
            with rig.tapping(cluster, "#") as (_, heard):
                offer(alpha, ops)
                rig.wait_for_ops(cluster["bravo"], alpha.status().ops)
                time.sleep(0.1)
            requests = sum(frames.parse(bytes(m.payload)).kind is Kind.DIRECT for m in heard) // 2
            what = f"finding {missing} missing among {self._size:,}"
            self._report.at_most(
                f"{what}, hellos included",
                sum(len(m.payload) for m in heard) / 1e3,
                target_kb,
                "kB",
            )
            if missing == 1:
                self._report.at_most(what, requests, 5, "round trips")

    def compare(self, period_s: float) -> None:
        """The search for suspects, which follows a bulk of claims. Most of it is then skipped."""
        cluster = self._cluster
        waiting = cluster["bravo"].status().search.to_compare
        time.sleep(period_s)
        rate = (waiting - cluster["bravo"].status().search.to_compare) / period_s
        what = f"looking for suspects among {self._size:,} claims, while nothing else is asked"
        self._report.note(what, f"{rate:,.0f} claims a second")
        for name in ("alpha", "bravo"):
            cluster.stop(name)
            with closing(sqlite3.connect(cluster.home(name).path / NAME)) as db, db:
                db.execute("REPLACE INTO meta SELECT ?, max(n) FROM documents", (COMPARED,))
            cluster.start(name)

    def idle(self, period_s: float) -> None:
        cluster = self._cluster
        time.sleep(period_s / 2)
        sent, used = cluster["bravo"].status().broker.bytes_sent, rig.cpu_s(cluster, "bravo")
        time.sleep(period_s)
        used = rig.cpu_s(cluster, "bravo") - used
        sent = cluster["bravo"].status().broker.bytes_sent - sent
        self._report.at_most("idle, published", sent / period_s, 100, "B/s")
        self._report.at_most("idle, processor", 100 * used / period_s, 1, "%")

    def footprint(self) -> None:
        cluster, report, at = self._cluster, self._report, f"at {self._size:,} ops"
        report.at_most(f"peak resident memory with workers {at}", self._peak_mb, 200, "MB")
        report.at_most(f"disk per op {at}", rig.disk_bytes(cluster, "bravo") / self._size, 650, "B")
        with rig.cluster_of(["bravo"]) as empty:
            starts = [(self._start_s(cluster), self._start_s(empty)) for _ in range(3)]
        took, least = (median(side) for side in zip(*starts, strict=True))
        what = f"from starting to the first read {at}, against an empty home"
        report.at_most(what, took / least, 2, "times", f"{took:.2f} s")

    def _start_s(self, cluster: LocalCluster) -> float:
        cluster.stop("bravo")
        took = rig.seconds(lambda: cluster.start("bravo"))
        return took + rig.seconds(lambda: cluster["bravo"].get(*self._some_key()))
