"""A test cluster that outlives the command that started it. `cluster.json` remembers it."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Literal

import msgspec
import psutil
from msgspec import Struct

from crypto.keyfile import write_private
from replica.api.status import Status
from replica.client import processes
from replica.errors import ReplicaError, invalid, refused
from replica.lab.cluster import (
    BROKER,
    LocalCluster,
    best_broker,
    broker_names,
    is_listening,
    local_url,
    replica_names,
    wait_until,
)

_DEFAULT_REPLICAS = 3
_STOP_S = 10.0
_AGREE_S = 120.0


class _Record(Struct):
    port: int
    names: list[str]
    processes: dict[str, tuple[int, float]]
    """Each one's id and start time: an id alone may belong to a stranger by now."""
    more_ports: list[int] = []
    """Of the brokers after the first."""


class ReplicaState(Struct, frozen=True):
    name: str
    home: str
    state: Literal["online", "offline", "stopped", "revoked"]
    ops: int = 0
    conflicts: int = 0
    digest: str = ""


class ClusterState(Struct, frozen=True):
    broker: str
    broker_running: bool
    replicas: tuple[ReplicaState, ...]
    brokers: dict[str, bool] = {}
    """Each one's URL, and whether it is running."""


def _load(directory: Path) -> tuple[_Record, LocalCluster]:
    path = directory / "cluster.json"
    try:
        record = msgspec.json.decode(path.read_bytes(), type=_Record)
    except FileNotFoundError:
        raise ReplicaError(
            "not_found", f"there is no test cluster in {directory}; see `replica cluster up`"
        ) from None
    except ValueError as error:
        raise ReplicaError("invalid_file", f"{path}: {error}") from None
    cluster = LocalCluster(directory.absolute())
    cluster.names = record.names
    cluster.use_broker(local_url(record.port))
    return record, cluster


def _running(record: _Record) -> dict[str, psutil.Process]:
    found = {}
    for name, (pid, started) in record.processes.items():
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            if (
                abs(process.create_time() - started) < 2
                and process.status() != psutil.STATUS_ZOMBIE
            ):
                found[name] = process
    return found


def up(directory: Path, replicas: int | None, port: int | None = None, brokers: int = 1) -> None:
    if (directory / "cluster.json").exists():
        record, cluster = _load(directory)
    elif directory.exists() and any(directory.iterdir()):
        raise refused(f"{directory} holds other files; give an empty or new directory")
    else:
        record, cluster = _Record(0, [], {}), LocalCluster(directory.absolute())
    wanted = replica_names(replicas or len(record.names) or _DEFAULT_REPLICAS)
    if len(wanted) < len(record.names):
        raise refused(f"the cluster has {len(record.names)} replicas, and can only grow")
    directory.mkdir(0o700, parents=True, exist_ok=True)
    running = _running(record)
    port = port or record.port
    if running and port != record.port:
        raise refused(f"the cluster is up on port {record.port}; run `replica cluster down` first")
    if BROKER not in running and port and is_listening(port):
        raise refused(f"the port {port} is in use by something else; choose another with --port")
    try:
        if BROKER not in running:
            _move(cluster, record, cluster.start_broker(best_broker(), port))
        cluster.start(*(name for name in cluster.names if not cluster.is_serving(name)))
        cluster.add(wanted[len(cluster.names) :])
        _start_more_brokers(cluster, record, brokers, running)
        wait_until(partial(_agree, cluster, running), "the replicas to agree", _AGREE_S)
    except BaseException:
        cluster.close()
        raise
    finally:
        record.names = cluster.names
        for name, process in cluster.processes.items():
            record.processes[name] = process.pid, psutil.Process(process.pid).create_time()
        write_private(directory / "cluster.json", msgspec.json.encode(record))


def _start_more_brokers(
    cluster: LocalCluster, record: _Record, wanted: int, running: Collection[str]
) -> None:
    ports = record.more_ports
    for name, port in zip_longest(broker_names(max(wanted, len(ports) + 1))[1:], [*ports]):
        if name not in running and port and is_listening(port):
            raise refused(f"the port {port}, which is that of {name}, is in use by something else")
        if (
            name not in running
            and (used := cluster.start_broker(best_broker(), port, name)) != port
        ):
            cluster[cluster.an_admin()].add_broker(local_url(used))
            ports.append(used)


def _move(cluster: LocalCluster, record: _Record, port: int) -> None:
    old, new = (local_url(number).encode() for number in (record.port, port))
    for config in (cluster.home(name).config for name in cluster.names if old != new):
        write_private(config, config.read_bytes().replace(old, new))
    record.port = port


def _is_revoked(status: Status) -> bool:
    own = [member for member in status.members if member.role != "admin"]
    return not any(member.key == status.key and member.status != "revoked" for member in own)


def _agree(cluster: LocalCluster, was_running: Collection[str]) -> bool:
    """Whether the members that were started, and those in their reach, hold the same ops.

    Asked again and again, since a replica may learn only now that it was revoked.
    """
    statuses = {name: cluster[name].status() for name in cluster.names}
    started = [s for name, s in statuses.items() if name not in was_running or s.broker.connected]
    members = [status for status in started if not _is_revoked(status)]
    return (
        all(s.broker.connected for s in started)
        and len({s.digest for s in members}) <= 1
        and all(
            sum(peer.state == "in_sync" for peer in s.peers) >= len(members) - 1 for s in members
        )
    )


def down(directory: Path) -> None:
    record, cluster = _load(directory)
    for name in cluster.names:  # one may have been started by hand since
        if process := processes.running(cluster.home(name)):
            record.processes[name] = process.pid, process.create_time()
    running = _running(record)
    brokers = {name for name in running if name.startswith(BROKER)}
    for names in (running.keys() - brokers, brokers):
        for name in names:
            running[name].terminate()
        try:
            wait_until(lambda: not _running(record).keys() & names, "a stop", _STOP_S)  # noqa: B023
        except ReplicaError:
            for name in _running(record).keys() & names:
                running[name].kill()


def set_online(directory: Path, names: Sequence[str] | None, *, online: bool) -> None:
    _, cluster = _load(directory)
    if unknown := set(names or ()) - set(cluster.names):
        raise invalid(f"no replica is named {min(unknown)}; there are {', '.join(cluster.names)}")
    chosen = names or [name for name in cluster.names if cluster.is_serving(name)]
    for name in chosen:
        cluster[name].set_online(online)
    for name in chosen if online else ():
        cluster.wait_for_broker(name)


def describe(directory: Path) -> ClusterState:
    record, cluster = _load(directory)

    def state(name: str) -> ReplicaState:
        home = str(cluster.home(name).path)
        if not cluster.is_serving(name):
            return ReplicaState(name, home, "stopped")
        s = cluster[name].status()
        link: Literal["online", "offline"] = "online" if s.broker.connected else "offline"
        return ReplicaState(
            name, home, "revoked" if _is_revoked(s) else link, s.ops, s.conflicts, s.digest
        )

    urls, running = [*map(local_url, (record.port, *record.more_ports))], _running(record)
    brokers = {
        url: name in running for url, name in zip(urls, broker_names(len(urls)), strict=True)
    }
    return ClusterState(urls[0], BROKER in running, tuple(map(state, cluster.names)), brokers)
