"""A NATS cluster of three nodes on loopback, from the file in configs/."""

import json
from functools import partial
from pathlib import Path

from replica.daemon.config import BrokerConfig
from replica.lab.cluster import LocalCluster, free_port, is_listening

_CONFIG = Path(__file__).parents[1] / "configs" / "nats-cluster.conf"


def start(lab: LocalCluster, program: str) -> dict[str, str]:
    """Returns the name of each node's process, by its URL."""
    ports: set[int] = set()
    while len(ports) < 9:
        ports.add(free_port())
    nodes = {f"nats{n}": (ports.pop(), ports.pop(), ports.pop()) for n in (1, 2, 3)}
    routes = {f"ROUTE_{name[-1]}": f"nats://127.0.0.1:{p[1]}" for name, p in nodes.items()}
    for name, (client, route, mqtt) in nodes.items():
        texts = {"NODE": name, "HOST": "127.0.0.1", "STORE": str(lab.directory / name), **routes}
        values = {**texts, "CLIENT_PORT": client, "ROUTE_PORT": route, "MQTT_PORT": mqtt}
        lab.spawn(name, [program, "-c", _CONFIG], **{k: json.dumps(v) for k, v in values.items()})
    for name, (_, _, mqtt) in nodes.items():
        lab.wait_for(name, partial(_is_ready, mqtt, [*map(lab.log, nodes)]))
    urls = {f"mqtt://127.0.0.1:{mqtt}": name for name, (_, _, mqtt) in nodes.items()}
    lab.broker = BrokerConfig(tuple(urls))
    return urls


def _is_ready(port: int, logs: list[Path]) -> bool:
    """A node that comes after the election does not always log its result."""
    return is_listening(port) and any("metadata leader" in log.read_text() for log in logs)
