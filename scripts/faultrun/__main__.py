"""Kills and freezes daemons and the broker under steady writes, then checks what survived."""

import argparse
import os
import random
import shutil
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from replica.lab.cluster import BROKER, LocalCluster, best_broker, replica_names, throwaway_cluster
from replica.lab.inspection import view_hash
from replica.lab.load import SteadyWrites
from scripts.faultrun.hosts import Hosts, separate_hosts

_KILLED = "daemons killed"


class _Faults:
    def __init__(
        self, cluster: LocalCluster, start_broker: Callable[[], object], seed: int
    ) -> None:
        self.done: Counter[str] = Counter()
        self._cluster = cluster
        self._start_broker = start_broker
        self._rng = random.Random(seed)

    def strike(self) -> None:
        faults = [self._kill] * 8 + [self._stop, self._freeze, self._kill_broker]
        if isinstance(self._cluster, Hosts):
            faults += [partial(self._partition, self._cluster)] * 4
        time.sleep(self._rng.uniform(0, 0.5))
        self._rng.choice(faults)()

    def _kill(self) -> None:
        names = self._rng.sample(self._cluster.names, self._rng.choice((1, 1, 2)))
        self._cluster.stop(*names, how=signal.SIGKILL)
        self._cluster.start(*names)
        self.done[_KILLED] += len(names)

    def _stop(self) -> None:
        self._cluster.stop(name := self._rng.choice(self._cluster.names))
        self._cluster.start(name)
        self.done["daemons stopped"] += 1

    def _freeze(self) -> None:
        process = self._cluster.processes[self._rng.choice([*self._cluster.processes])]
        process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(self._rng.uniform(0.2, 2))
        finally:
            process.send_signal(signal.SIGCONT)
        self.done["processes frozen"] += 1

    def _kill_broker(self) -> None:
        self._cluster.stop(BROKER, how=signal.SIGKILL)
        time.sleep(self._rng.uniform(0, 1))
        self._start_broker()
        self.done["brokers killed"] += 1

    def _partition(self, hosts: Hosts) -> None:
        deaf, mute = (self._rng.sample(hosts.names, self._rng.randint(0, 1)) for _ in range(2))
        hosts.drop(deaf=deaf, mute=mute, loss_percent=self._rng.choice((0, 5, 30)))
        self.done["changes of partition and loss"] += 1


def _check(cluster: LocalCluster, writes: SteadyWrites, ops_before: int) -> list[str]:
    problems = [f"{name} refused a write: {error}" for name, error in writes.refused.items()]
    cluster.sync(timeout=600)
    for name in cluster.names:
        client = cluster[name]
        if lost := writes.missing_from(client):
            problems.append(f"{name} lacks {len(lost)} acknowledged writes")
        if extra := client.status().ops - ops_before - len(writes.ids - lost):
            problems.append(f"{name} holds {extra} ops that were never acknowledged")
        problems += [f"{name}: {problem}" for problem in client.verify().problems]
    if len({view_hash(cluster[name]) for name in cluster.names}) > 1:
        problems.append("the views differ")
    return problems


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/faults", description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="SIGKILLs of daemons")
    parser.add_argument("--replicas", type=int, default=3, choices=range(2, 51), metavar="N")
    parser.add_argument("--seed", type=int, default=0, help="for the order of faults")
    parser.add_argument("--netns", action="store_true", help="add partitions and packet loss")
    options = parser.parse_args()
    if options.netns and (os.geteuid() or not all(map(shutil.which, ("ip", "nft", "mosquitto")))):
        parser.error("--netns needs root, and ip, nft and mosquitto on PATH")

    with ExitStack() as stack:
        cluster, names = stack.enter_context(throwaway_cluster()), replica_names(options.replicas)
        if options.netns:
            cluster = stack.enter_context(separate_hosts(cluster.directory, names))
            faults = _Faults(cluster, cluster.restart_broker, options.seed)
        else:
            restart = partial(
                cluster.start_broker, best_broker(), cluster.start_broker(best_broker())
            )
            faults = _Faults(cluster, restart, options.seed)
            cluster.add(names)
        cluster.sync()
        ops_before = cluster[names[0]].status().ops
        with SteadyWrites({name: cluster[name] for name in names}, pause_s=0.002) as writes:
            while faults.done[_KILLED] < options.kills and not writes.refused:
                faults.strike()
        if isinstance(cluster, Hosts):
            cluster.drop(deaf=(), mute=(), loss_percent=0)
        problems = _check(cluster, writes, ops_before)
    print(", ".join(f"{count} {what}" for what, count in sorted(faults.done.items())))
    print(f"{len(writes.ids):,} writes acknowledged")
    print(
        "\n".join(problems) or "None was lost or doubled, the views are equal, and verify is clean"
    )
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
