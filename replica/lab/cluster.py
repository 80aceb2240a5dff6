"""Starts and stops the processes of a cluster on this machine."""

import asyncio
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Literal, TypeVar

from crypto.invitation import Invitation
from crypto.patterns import includes
from replica.api import endpoints, fields
from replica.client.blocking import Client
from replica.client.methods import make
from replica.daemon import homes
from replica.daemon.config import BrokerConfig
from replica.errors import DaemonUnavailableError, ReplicaError, refused
from replica.home import Home

T = TypeVar("T")
BrokerKind = Literal["mosquitto", "embedded"]

BROKER = "broker"
_START_S = 60.0
_STOP_S = 10.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_NAMES = ("alpha", "bravo", "charlie", "delta", "echo", "foxtrot", "golf", "hotel")
_REPLICA = (sys.executable, "-P", "-m", "replica")


def replica_names(count: int) -> list[str]:
    return [_NAMES[n] if n < len(_NAMES) else f"replica{n + 1}" for n in range(count)]


def broker_names(count: int) -> list[str]:
    return [f"{BROKER}{n + 1}" if n else BROKER for n in range(count)]


def local_url(port: int) -> str:
    return f"mqtt://127.0.0.1:{port}"


def best_broker() -> BrokerKind:
    return "mosquitto" if shutil.which("mosquitto") else "embedded"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition: Callable[[], T | None], what: str, timeout: float = _START_S) -> T:
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise ReplicaError("timeout", f"waited {timeout:g} s in vain for {what}")
        time.sleep(0.01)
    return result


class LocalCluster:
    """Each replica's home is a folder under `directory`, with its log beside it."""

    def __init__(self, directory: Path, broker: BrokerConfig | None = None) -> None:
        self.directory = directory
        self.broker = broker
        self.names: list[str] = []
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._clients: dict[str, Client] = {}

    def home(self, name: str) -> Home:
        return Home.at(self.directory / name)

    def __getitem__(self, name: str) -> Client:
        if name not in self._clients:
            home = self.home(name)
            self._clients[name] = Client(home.path, socket=home.socket)
        return self._clients[name]

    def log(self, name: str) -> Path:
        return self.directory / f"{name}.log"

    def spawn(self, name: str, command: Sequence[str | Path], **variables: str) -> None:
        # Each has its own session, so that Ctrl-C reaches only this process, which stops them.
        own = {k: v for k, v in os.environ.items() if not k.startswith("REPLICA_")}
        with self.log(name).open("ab") as log, signals_deferred():
            self.processes[name] = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                env=own | variables,
            )

    def wait_for(self, name: str, is_ready: Callable[[], bool]) -> None:
        def ready() -> bool:
            if self.processes[name].poll() is not None:
                last_words = self.log(name).read_text(errors="replace").strip().splitlines()[-1:]
                raise ReplicaError("internal", f"{name} did not start: {''.join(last_words)}")
            return is_ready()

        wait_until(ready, f"{name} to start")

    def start_broker(self, kind: BrokerKind, port: int | None = None, name: str = BROKER) -> int:
        """Configs name the first. The others are for an admin to add."""
        port = port or free_port()
        if kind == "mosquitto":
            settings = self.directory / ("mosquitto.conf" if name == BROKER else f"{name}.conf")
            settings.write_text(
                f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
            )
            self.spawn(name, ["mosquitto", "-c", settings])
        else:
            self.spawn(name, [*_REPLICA, "broker", "--port", str(port)])
        self.wait_for(name, lambda: is_listening(port))
        if name == BROKER:
            self.broker = BrokerConfig(local_url(port))
        return port

    def use_broker(self, url: str) -> None:
        self.broker = fields.check({"url": url}, BrokerConfig)

    def add(self, names: Sequence[str], token: str | None = None) -> None:
        """Enrol and start replicas. The first of all founds the cluster, and invites the rest."""
        assert self.broker is not None
        if names and not self.names:
            homes.found_cluster(self.home(names[0]), names[0], self.broker)
            self.names.append(names[0])
            self.start(names[0])
            names = names[1:]
        if names:
            inviting = self.names[0] if token else self.an_admin()
            admin = self[inviting]
            self.wait_for_broker(inviting)
            invitation = Invitation.from_token(token or admin.invite(uses=len(names)).token)
            for name in names:
                asyncio.run(
                    homes.join_cluster(self.home(name), invitation, name, self.broker, _START_S)
                )
                self.names.append(name)
            self.start(*names)

    def an_admin(self) -> str:
        if (found := next((n for n in self.names if self[n].status().admin), None)) is None:
            raise refused("no replica is an admin, so none can join; see `replica admin add`")
        return found

    def wait_for_broker(self, name: str) -> None:
        client = self[name]
        try:
            wait_until(lambda: client.status().broker.connected, "the broker", _STOP_S)
        except ReplicaError as error:
            raise ReplicaError("broker", client.status().broker.error or error.message) from None

    def start(self, *names: str, **variables: str) -> None:
        for name in names:
            home = self.home(name)
            self.spawn(
                name,
                [*_REPLICA, "--home", home.path, "--socket", home.socket, "serve"],
                **variables,
            )
        for name in names:
            self.wait_for(name, partial(self.is_serving, name))

    def is_serving(self, name: str) -> bool:
        home = self.home(name)
        try:
            with Client(home.path, socket=home.socket, reconnect_timeout=0) as client:
                client._send(make(endpoints.HEALTH))
        except DaemonUnavailableError:
            return False
        return True

    def stop(self, *names: str, how: signal.Signals = signal.SIGTERM) -> None:
        processes = [self.processes[name] for name in names]
        for process in processes:
            process.send_signal(how)
        for name, process in zip(names, processes, strict=True):
            try:
                process.wait(_STOP_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            del self.processes[name]

    def sync(self, names: Iterable[str] | None = None, timeout: float = 120.0) -> None:
        """Wait until these replicas, by default all, hold the same ops, each within its scope."""
        members = list(names or self.names)
        scopes = {name: self[name].status().reads for name in members}
        for name in members:
            holders = sum(includes(scope, scopes[name]) for scope in scopes.values())
            self[name].sync(holders - 1, timeout)

    def close(self) -> None:
        for client in self._clients.values():
            client.close()
        self.stop(*(name for name in self.processes if not name.startswith(BROKER)))
        self.stop(*self.processes)


@contextmanager
def _handling_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handler) for number in _STOP_SIGNALS if in_main}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """A stop signal that comes in the middle would orphan a process, so it waits for the end."""
    received: list[int] = []
    with _handling_signals(lambda number, _: received.append(number)):
        yield
    if received:
        os.kill(os.getpid(), received[0])


def _interrupt(number: int, frame: object) -> None:
    raise KeyboardInterrupt


@contextmanager
def throwaway_cluster() -> Iterator[LocalCluster]:
    """A cluster that leaves no process or file behind, however the block ends."""
    cluster = None
    with _handling_signals(_interrupt):
        try:
            with signals_deferred():
                cluster = LocalCluster(Path(tempfile.mkdtemp(prefix="replica-")))
            yield cluster
        finally:
            with signals_deferred():
                if cluster is not None:
                    cluster.close()
                    shutil.rmtree(cluster.directory)
