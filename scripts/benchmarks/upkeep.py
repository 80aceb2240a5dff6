"""A large revocation, compaction, and a flood of junk."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import partial
from uuid import uuid4

from replica.lab.cluster import LocalCluster, wait_until
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report


@contextmanager
def _writing(report: Report, cluster: LocalCluster, during: str) -> Iterator[None]:
    """Writes to the admin and to a peer meanwhile, and reports the slowest."""

    def write(name: str) -> float:
        return rig.seconds(lambda: cluster[name].claim("meanwhile", uuid4().hex, "is", "written"))

    with (
        rig.sampling(partial(write, "alpha"), 0.05) as admin,
        rig.sampling(partial(write, "bravo"), 0.05) as peer,
    ):
        yield
    raw = f"99th percentile {rig.percentile(admin + peer, 0.99):.2f} s of {len(admin + peer):,}"
    report.at_most(f"the slowest write while {during}", max(admin + peer), 0.5, "s", raw)


def revocation(report: Report, quick: bool) -> None:
    """The costly case: every op of the key is evicted, on every replica."""
    size, names = 300 if quick else 100_000, ["alpha", "bravo", "charlie"]
    with rig.cluster_of([*names, "victim"]) as cluster:
        since = datetime.now(UTC)
        path = workload.write_file(cluster.directory / "claims.jsonl", size)
        rig.command(cluster, "victim", "import", path)
        cluster.sync(timeout=rig.PATIENCE_S)
        cluster.stop("victim")

        def revoke() -> None:
            cluster["alpha"].revoke("victim", since=since)
            while any(cluster[name].status().quarantined < size for name in names):
                time.sleep(0.25)

        read = partial(cluster["bravo"].get, *workload.key(0))
        with (
            rig.sampling(partial(rig.seconds, read), 0.02) as reads,
            _writing(report, cluster, f"{size:,} ops are revoked"),
        ):
            took = rig.seconds(revoke)
    meanwhile = f"{len(reads):,} reads meanwhile, the slowest {max(reads) * 1e3:.0f} ms"
    report.at_most(f"revoking {size:,} ops on three replicas", took, 30, "s", meanwhile)


def compaction(report: Report, quick: bool) -> None:
    keys, rounds = (20, 5) if quick else (1000, 100)
    with rig.cluster_of(["alpha", "bravo"]) as cluster:
        alpha = cluster["alpha"]
        for turn in range(rounds):
            alpha.batch(
                [
                    claim
                    | {"type": "correction", "subject": str(n), "predicate": "is", "reason": "new"}
                    for n, claim in enumerate(workload.claims(keys, turn * keys))
                ]
            )
        cluster.sync(timeout=rig.PATIENCE_S)
        view, started = alpha.view(workload.NAMESPACE, limit=keys).selected, time.monotonic()
        with _writing(report, cluster, f"{keys * rounds:,} corrections are purged"):
            done = alpha.compact(grace_s=0)
            took, after = time.monotonic() - started, done.disk_bytes_after or 0
            time.sleep(0 if quick else 5)  # for the peer's scrub
        if alpha.view(workload.NAMESPACE, limit=keys).selected != view:
            raise RuntimeError("compaction changed the view")
    report.at_most(
        f"disk after compacting {keys * rounds:,} corrections to {keys:,} keys",
        100 * after / done.disk_bytes_before,
        20,
        "%",
        f"{done.disk_bytes_before / 1e6:.1f} MB to {after / 1e6:.1f} MB, in {took:.0f} s",
    )


def flood(report: Report, quick: bool) -> None:
    """Random bytes, forged headers and replayed frames, as fast as the broker takes them."""
    count, rng = 500 if quick else 100_000, random.Random(0)
    with rig.cluster_of(["alpha", "bravo"]) as cluster:
        alpha = cluster["alpha"]
        with rig.tapping(cluster, "#") as (_, recorded):
            cluster["bravo"].claim(*workload.key(0), "before", wait_for=1)
            wait_until(lambda: len(recorded) > 3, "a hello")
        cluster.stop("bravo")
        topic = f"statefuse/{alpha.status().cluster[:20]}/all"
        read = partial(alpha.get, *workload.key(0))
        with (
            rig.tapping(cluster, "nothing") as (tap, _),
            rig.sampling(partial(rig.resident_mb, cluster, "alpha"), 0.1) as resident,
            rig.sampling(partial(rig.seconds, read), 0.02) as reads,
        ):
            for number in range(count):
                real, junk = (
                    rng.choice(recorded).payload,
                    os.urandom(rng.choice((50, 500, 500, 60_000))),
                )
                sent = tap.publish(topic, rng.choice((junk, real[:17] + junk, real)))
                if number % 100 == 99:
                    sent.wait_for_publish()
            time.sleep(1)
        dropped = sum(alpha.status().broker.frames_dropped.values())
        cluster.start("bravo")
        alpha.claim(*workload.key(1), "after", wait_for=1, timeout=60)
    report.at_most(
        f"peak resident memory under {count:,} junk frames",
        max(resident),
        200,
        "MB",
        f"{dropped:,} reached it; {len(reads):,} reads, the slowest {max(reads) * 1e3:.0f} ms",
    )
