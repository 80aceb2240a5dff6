"""A rehearsal of losing brokers: each of two is killed in turn, under steady writes."""

import signal
import time
from contextlib import suppress

from replica.errors import ReplicaError
from replica.lab.cluster import (
    LocalCluster,
    best_broker,
    broker_names,
    local_url,
    replica_names,
    throwaway_cluster,
    wait_until,
)
from replica.lab.drills import SPREAD_TIMEOUT_S
from replica.lab.load import SteadyWrites
from replica.lab.steps import Report, StepFailedError, Steps, promise

_PROBES = 20


def run_drill(replicas: int) -> Report:
    with throwaway_cluster() as cluster:
        kind, steps = best_broker(), Steps()
        ports = {name: cluster.start_broker(kind, None, name) for name in broker_names(2)}
        cluster.add(replica_names(replicas))
        clients = {name: cluster[name] for name in cluster.names}
        with SteadyWrites(clients) as writes, suppress(StepFailedError):
            with steps("add a second broker"):
                added = cluster[cluster.an_admin()].add_broker(local_url([*ports.values()][1]))
                _wait_for_both(cluster)
                promise(added.everywhere, "only the admin took it up")
            for name, port in ports.items():
                with steps(f"kill {name}") as step:
                    cluster.stop(name, how=signal.SIGKILL)
                    took = (_probe(cluster, f"{name} {n}", n) for n in range(_PROBES))
                    step.spread_s = round(max(took), 3)
                    step.detail = f"that is for the slowest of {_PROBES} writes"
                with steps(f"start {name} again"):
                    cluster.start_broker(kind, port, name)
                    _wait_for_both(cluster)
            with steps("check that no write was held up"):
                promise(not writes.refused, f"writes were refused: {writes.refused}")
        with suppress(ReplicaError):  # what a failed sync leaves missing is counted below
            cluster.sync(timeout=SPREAD_TIMEOUT_S)
        lost = set[str]().union(*map(writes.missing_from, clients.values()))
        statuses = [client.status() for client in clients.values()]
    counts = len(writes.ids), len(lost), max(status.quarantined for status in statuses)
    passed = not lost and steps.are_ok
    return Report(
        "brokers", replicas, passed, steps.taken, *counts, statuses[0].cluster, steps.started
    )


def _wait_for_both(cluster: LocalCluster) -> None:
    def is_on_both(name: str) -> bool:
        return sum(broker.connected for broker in cluster[name].brokers().items) == 2

    wait_until(lambda: all(map(is_on_both, cluster.names)), "both brokers", SPREAD_TIMEOUT_S)


def _probe(cluster: LocalCluster, subject: str, turn: int) -> float:
    """How long a write takes to be readable on every replica."""
    key, started = ("drill", subject, "is"), time.monotonic()
    cluster[cluster.names[turn % len(cluster.names)]].claim(*key, True)
    wait_until(
        lambda: all(cluster[name].get(*key).claims for name in cluster.names),
        "a write to reach every replica",
        SPREAD_TIMEOUT_S,
    )
    return time.monotonic() - started
