"""Prometheus metrics: request counts as they happen, and the rest from status at each scrape."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from replica.api.status import PeerState, Status
from replica.problems import Code
from sync.frames import Fault

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BUCKETS_S = (0.0005, 0.002, 0.01, 0.05, 0.25, 1.0, 5.0, 30.0)


class Metrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()
        self._process = ProcessCollector(registry=None)
        self._requests = Histogram(
            "replica_request_seconds",
            "Time taken to answer a request.",
            ("method", "path", "status"),
            buckets=_BUCKETS_S,
            registry=self._registry,
        )

    def observe(self, method: str, path: str, status: int, seconds: float) -> None:
        """Only for known routes, or a client could make any number of series."""
        self._requests.labels(method, path, status).observe(seconds)

    def render(self, status: Status, *, process: bool) -> bytes:
        """Without `process`, every name starts with `replica_`, so none clashes."""
        own = generate_latest(_FromStatus(status)) + generate_latest(self._registry)
        return own + (generate_latest(self._process) if process else b"")


def _labelled(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    help_text: str,
    label: str,
    values: Mapping[str, float],
) -> Metric:
    family = kind(f"replica_{name}", help_text, labels=[label])
    for text, value in values.items():
        family.add_metric([text], value)
    return family


class _FromStatus(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status, broker = self._status, self._status.broker
        gauge, counter = GaugeMetricFamily, CounterMetricFamily
        yield gauge("replica_healthy", "1 if status has no warnings.", status.healthy)
        yield gauge("replica_ops", "Ops in the op-set.", status.ops)
        yield gauge("replica_conflicts", "Keys with rival values.", status.conflicts)
        yield gauge("replica_quarantined", "Ops in quarantine.", status.quarantined)
        yield gauge("replica_search_pending", "Claims still to be indexed.", status.search.pending)
        yield gauge("replica_broker_connected", "1 while connected.", broker.connected)
        yield counter("replica_broker_connections", "Connections made.", broker.connections)
        for member in status.members:
            if member.key == status.key:
                yield gauge("replica_key_age_seconds", "Age of its own key.", member.key_age_s)
        found = Counter(problem.code for problem in status.problems)
        codes = {code.value: found[code] for code in Code}
        yield _labelled(gauge, "problems", "Problems in status, by code.", "code", codes)
        counted = Counter(peer.state for peer in status.peers)
        states = {state: counted[state] for state in get_args(PeerState)}
        yield _labelled(gauge, "peers", "Peers in each state.", "state", states)
        offsets = {peer.name: peer.clock_offset_s for peer in status.peers}
        yield _labelled(gauge, "peer_clock_offset_seconds", "Its clock's lead.", "peer", offsets)
        contacts = {peer.name: peer.last_contact.timestamp() for peer in status.peers}
        name = "peer_last_contact_timestamp_seconds"
        yield _labelled(gauge, name, "When it last answered.", "peer", contacts)
        frames = {"sent": broker.frames_sent, "received": broker.frames_received}
        yield _labelled(counter, "frames", "Frames on the broker.", "direction", frames)
        sizes = {"sent": broker.bytes_sent, "received": broker.bytes_received}
        yield _labelled(counter, "frame_bytes", "Their size.", "direction", sizes)
        dropped = {fault.value: broker.frames_dropped.get(fault, 0) for fault in Fault}
        yield _labelled(counter, "frames_dropped", "Frames that were refused.", "reason", dropped)
