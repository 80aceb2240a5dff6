"""Brokers that lose, repeat, delay, reorder, limit and partition."""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

from sync.link import LinkState, Trouble

FIRST = "simulated"
"""The host of the broker that every config names."""
_RETRY_S = 0.2, 5.0


@dataclass
class Weather:
    loss: float = 0.0
    duplication: float = 0.0
    delay_s: float = 0.002
    size_limit: int | None = None
    disconnects_oversized: bool = False
    blocked: set = field(default_factory=set)
    """Pairs of (sender, receiver) names: each is a one-way partition."""


class Sent(NamedTuple):
    at: float
    sender: str
    to: bytes | None
    frame: bytes
    broker: str = FIRST


class Network:
    def __init__(self, rng):
        self.weather = Weather()
        self.sent = deque(maxlen=20_000)
        self.bytes_sent = 0
        self.trace = sha256()
        self.links = {}
        self.out_of_reach = set()
        """Pairs of a host's name and a broker."""
        self.frozen = set()
        """Brokers that keep their connections, and deliver nothing."""
        self.aliases = {}
        self.passwords = {}
        self.shown = set()
        """Each broker, with each password that it was shown."""
        self._rng = rng

    def carry(self, sender, to, frame, broker=FIRST):
        loop, weather, rng = asyncio.get_running_loop(), self.weather, self._rng
        self.sent.append(Sent(loop.time(), sender, to, frame, broker))
        self.bytes_sent += len(frame)
        self.trace.update(frame)
        for link, station in () if broker in self.frozen else self.links.items():
            if link.broker != broker or (sender, link.name) in weather.blocked:
                continue
            if to and to not in station.addresses:
                continue
            for _ in range(1 + (rng.random() < weather.duplication)):
                if rng.random() >= weather.loss:
                    loop.call_later(weather.delay_s * rng.uniform(0.1, 1), link.deliver, frame)

    def since(self, moment):
        return [sent for sent in self.sent if sent.at >= moment]

    def keep_out(self, pairs):
        self.out_of_reach = set(pairs)
        for link in [
            link for link in self.links if (link.name, link.url_host) in self.out_of_reach
        ]:
            link.drop()


class SimulatedLink:
    def __init__(self, network, name, ways):
        endpoint = ways()[0].endpoints[0]
        self.name, self.url_host = name, endpoint.host
        self.broker = network.aliases.get(endpoint.host, endpoint.host)
        self.state = LinkState(url=endpoint.url)
        self.cut = False
        self._network, self._ways = network, ways
        self._dropped = asyncio.Event()

    def _trouble(self):
        network = self._network
        if (self.name, self.url_host) in network.out_of_reach:
            return Trouble.UNREACHABLE
        for way in self._ways():
            network.shown.add((self.broker, password := way.read_password()))
            if network.passwords.get(self.broker) in (None, password):
                return None
        return Trouble.CREDENTIALS

    async def serve(self, station):
        pause_s = _RETRY_S[0]
        while not self.cut:
            self._will = station.farewell()
            self.state.trouble = self.state.error = self._trouble()
            pause_s = min(_RETRY_S[1], 2 * pause_s) if self.state.trouble else _RETRY_S[0]
            if not self.state.trouble:
                await self._relay(station)
            await asyncio.sleep(pause_s)

    async def _relay(self, station):
        self._dropped.clear()
        self._network.links[self] = station
        self.state.connections += 1
        try:
            self.state.is_connected = True
            station.connected()
            await self._dropped.wait()
        finally:
            self.drop()
            self.state.is_connected = False
            station.disconnected()

    def drop(self):
        if self._network.links.pop(self, None):
            if self._will:
                self._network.carry(self.name, None, self._will, self.broker)
            self._dropped.set()

    def publish(self, to, frame):
        weather = self._network.weather
        if self not in self._network.links:
            return
        if len(frame) <= (weather.size_limit or len(frame)):
            self.state.frames_sent += 1
            self.state.bytes_sent += len(frame)
            self._network.carry(self.name, to, frame, self.broker)
        elif weather.disconnects_oversized:
            self.drop()

    def deliver(self, frame):
        if (station := self._network.links.get(self)) and self._will:
            self.state.bytes_received += len(frame)
            # Past `Port.receive`, which would log a bug and carry on.
            station.protocol.receive(frame, station.path, station.now())
            station.pump()
