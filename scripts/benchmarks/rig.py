"""Clusters to measure, the two baselines, and instruments."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import psutil
from nacl import bindings
from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

from replica.api import endpoints
from replica.client import wire
from replica.client.blocking import Client
from replica.client.methods import Call, make
from replica.lab.cluster import LocalCluster, throwaway_cluster, wait_until

T = TypeVar("T")

PATIENCE_S = 3600.0
_HEALTH = wire.to_http(make(endpoints.HEALTH))


@contextmanager
def cluster_of(names: Sequence[str]) -> Iterator[LocalCluster]:
    with throwaway_cluster() as cluster:
        cluster.start_broker("mosquitto")
        cluster.add(names)
        cluster.sync(timeout=PATIENCE_S)
        yield cluster


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(turns: Iterable[Callable[[T], object]], first: T, second: T) -> tuple[float, float]:
    """The median seconds for each of two subjects, which alternate so that drift cancels out."""
    took: tuple[list[float], list[float]] = [], []
    for number, turn in enumerate(turns):
        for side in (number % 2, 1 - number % 2):
            took[side].append(seconds(partial(turn, (first, second)[side])))
    return median(took[0]), median(took[1])


def verify_rate(rounds: int = 7) -> float:
    """V: signatures that one thread verifies a second, with nothing around the call."""
    public, secret = bindings.crypto_sign_keypair()
    signed = [bindings.crypto_sign(os.urandom(80), secret) for _ in range(1000)]

    def verify_all() -> None:
        for message in signed:
            bindings.crypto_sign_open(message, public)

    return len(signed) / median(seconds(verify_all) for _ in range(rounds))


def latency(client: Client, calls: Iterable[Call[Any]]) -> tuple[float, float]:
    """The calls' median in seconds, and E, taken in turn with them on the same connection."""
    pairs = [
        (seconds(lambda: client._fetch(request)), seconds(lambda: client._fetch(_HEALTH)))  # noqa: B023
        for request in [wire.to_http(call) for call in calls]
    ]
    return median(pair[0] for pair in pairs), median(pair[1] for pair in pairs)


def command(cluster: LocalCluster, name: str, *arguments: str | Path) -> None:
    home = cluster.home(name)
    program = Path(sys.executable).with_name("replica")
    line = [program, "--home", home.path, "--socket", home.socket, *arguments]
    subprocess.run(line, check=True, capture_output=True)


def wait_for_ops(client: Client, count: int) -> None:
    """Unlike `sync`, this sends no frame."""
    deadline = time.monotonic() + PATIENCE_S
    while (held := client.status().ops) < count:
        if time.monotonic() > deadline:
            raise TimeoutError(f"the replica stopped at {held:,} of {count:,} ops")
        time.sleep(0.5 if count - held > 10_000 else 0.02)


def disk_bytes(cluster: LocalCluster, name: str) -> int:
    return sum(path.stat().st_size for path in cluster.home(name).path.glob("*.db*"))


@contextmanager
def sampling(take: Callable[[], float], pause_s: float) -> Iterator[list[float]]:
    samples: list[float] = []
    stop = threading.Event()

    def run() -> None:
        samples.append(take())
        while not stop.wait(pause_s):
            samples.append(take())

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()


def resident_mb(cluster: LocalCluster, name: str) -> float:
    """The daemon and its workers. Pages that they share are counted for each."""
    daemon, total = psutil.Process(cluster.processes[name].pid), 0
    for process in (daemon, *daemon.children()):
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 1e6


def cpu_s(cluster: LocalCluster, name: str) -> float:
    times = psutil.Process(cluster.processes[name].pid).cpu_times()
    return times.user + times.system


def percentile(samples: Sequence[float], share: float) -> float:
    return sorted(samples)[int(share * (len(samples) - 1))]


@contextmanager
def tapping(
    cluster: LocalCluster, topic: str
) -> Iterator[tuple[mqtt.Client, list[mqtt.MQTTMessage]]]:
    """A client of the cluster's broker, and the messages that it hears on a topic."""
    assert cluster.broker is not None
    heard: list[mqtt.MQTTMessage] = []
    ready: list[bool] = []
    tap, endpoint = mqtt.Client(CallbackAPIVersion.VERSION2), cluster.broker.endpoints[0]
    tap.on_message = lambda client, data, message: heard.append(message)
    tap.on_subscribe = lambda *_: ready.append(True)
    tap.connect(endpoint.host, endpoint.port)
    tap.subscribe(topic)
    tap.loop_start()
    try:
        wait_until(lambda: ready, "the subscription")
        yield tap, heard
    finally:
        tap.disconnect()
        tap.loop_stop()
