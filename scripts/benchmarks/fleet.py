"""Many real daemons, all writing."""

import time

from replica.lab.cluster import replica_names
from replica.lab.load import SteadyWrites
from scripts.benchmarks import rig
from scripts.benchmarks.report import Report

_WRITES_PER_S = 25
"""Over the whole cluster, whatever its size: every daemon must commit every write."""


def run(report: Report, quick: bool) -> None:
    sizes, period_s = ((2, 3), 1) if quick else ((5, 15, 50), 60)
    per_replica = {size: _delivered(report, size, period_s) / size for size in sizes}
    what = f"traffic per op and replica, {sizes[-1]} daemons against {sizes[0]}"
    report.at_most(what, per_replica[sizes[-1]] / per_replica[sizes[0]], 1, "times")


def _delivered(report: Report, size: int, period_s: float) -> float:
    """Bytes that the broker delivered for each op, to all replicas together."""
    with rig.cluster_of(replica_names(size)) as cluster:
        clients = {name: cluster[name] for name in cluster.names}

        def traffic() -> tuple[int, int]:
            links = [client.status().broker for client in clients.values()]
            return sum(link.bytes_sent for link in links), sum(
                link.bytes_received for link in links
            )

        before, ops = traffic(), cluster["alpha"].status().ops
        with SteadyWrites(clients, pause_s=size / _WRITES_PER_S) as writes:
            time.sleep(period_s)
        written, stopped = len(writes.ids), time.monotonic()
        for client in clients.values():
            rig.wait_for_ops(client, ops + written)
        settled_s = time.monotonic() - stopped
        sent, received = ((now - was) / written for now, was in zip(traffic(), before, strict=True))
        if writes.refused or len({client.status().digest for client in clients.values()}) > 1:
            raise RuntimeError(f"the daemons did not converge: {writes.refused}")
    report.note(
        f"{size} daemons, {written:,} writes",
        f"one digest {settled_s:.1f} s after the last; per op, {sent:,.0f} B published "
        f"and {received / size:,.0f} B delivered to each",
    )
    return received
