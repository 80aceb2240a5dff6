"""A cluster whose daemons each have a network namespace, with nftables on the broker's side.

The broker has a namespace too, so nothing here touches the machine's own network or firewall.
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from replica.daemon import homes
from replica.daemon.config import BrokerConfig
from replica.lab.cluster import BROKER, LocalCluster

_ADDRESS = "10.77.0.1"
_RULES = """
flush ruleset
table inet faults {{
    chain incoming {{ type filter hook input priority 0; {incoming} }}
    chain outgoing {{ type filter hook postrouting priority 0; {outgoing} }}
}}
"""


def _run(*command: str | Path, text: str = "") -> None:
    subprocess.run(command, input=text, text=True, check=True, stdout=subprocess.DEVNULL)


class Hosts(LocalCluster):
    def _namespace(self, name: str) -> str:
        return f"replica-{os.getpid()}-{name}"

    def _inside(self, name: str) -> list[str]:
        return ["ip", "netns", "exec", self._namespace(name)]

    def spawn(self, name: str, command: Sequence[str | Path], **variables: str) -> None:
        super().spawn(name, [*self._inside(name), *command], **variables)

    def restart_broker(self) -> None:
        settings = self.directory / "mosquitto.conf"
        settings.write_text(f"listener 1883 {_ADDRESS}\nallow_anonymous true\n")
        self.spawn(BROKER, ["mosquitto", "-c", settings])

    def wire(self, names: Sequence[str], stack: ExitStack) -> None:
        for name in (BROKER, *names):
            _run("ip", "netns", "add", self._namespace(name))
            stack.callback(_run, "ip", "netns", "delete", self._namespace(name))
        hub = "ip", "-n", self._namespace(BROKER)
        _run(*hub, "link", "add", "hub", "up", "type", "bridge")
        _run(*hub, "address", "add", f"{_ADDRESS}/24", "dev", "hub")
        for number, name in enumerate(names, 2):
            host = "ip", "-n", self._namespace(name)
            peer = "peer", "name", "eth0", "netns", self._namespace(name)
            _run(*hub, "link", "add", f"port{number}", "type", "veth", *peer)
            _run(*hub, "link", "set", f"port{number}", "master", "hub", "up")
            _run(*host, "address", "add", f"10.77.0.{number}/24", "dev", "eth0")
            _run(*host, "link", "set", "eth0", "up")
            _run(*host, "link", "set", "lo", "up")

    def run(self, name: str, *arguments: str | Path, text: str = "") -> str:
        """A command on that host."""
        replica = sys.executable, "-m", "replica", "--home", self.home(name).path
        return subprocess.check_output(
            [*self._inside(name), *replica, *arguments], input=text, text=True
        )

    def readdress(self, name: str, number: int | None) -> None:
        """Its connections die without a word. With no number, it is off the network."""
        address = "ip", "-n", self._namespace(name), "address"
        _run(*address, "flush", "dev", "eth0")
        if number:
            _run(*address, "add", f"10.77.0.{number}/24", "dev", "eth0")

    def enrol(self, names: Sequence[str]) -> None:
        first, *others = self.names = list(names)
        homes.found_cluster(self.home(first), first, BrokerConfig(f"mqtt://{_ADDRESS}"))
        self.start(first)
        for name in others:
            self.run(name, "join", "-", "--name", name, text=self[first].invite().token)
        self.start(*others)

    def drop(self, *, deaf: Sequence[str], mute: Sequence[str], loss_percent: int) -> None:
        """Replace the rules: packets to `deaf` hosts and from `mute` ones vanish."""

        def rules(side: str, names: Sequence[str]) -> str:
            cut = [f"ip {side} 10.77.0.{self.names.index(name) + 2} drop;" for name in names]
            lossy = [f"numgen random mod 100 < {loss_percent} drop;"] if loss_percent else []
            return " ".join(cut + lossy)

        script = _RULES.format(incoming=rules("saddr", mute), outgoing=rules("daddr", deaf))
        _run(*self._inside(BROKER), "nft", "-f", "-", text=script)


@contextmanager
def separate_hosts(directory: Path, names: Sequence[str]) -> Iterator[Hosts]:
    with ExitStack() as stack:
        hosts = Hosts(directory)
        hosts.wire(names, stack)
        stack.callback(hosts.close)
        hosts.restart_broker()
        hosts.enrol(names)
        yield hosts
