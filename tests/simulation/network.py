"""A broker that loses, repeats, delays, reorders, limits and partitions."""

import asyncio
from collections import deque
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

from sync.link import LinkState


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


class Network:
    def __init__(self, rng):
        self.weather = Weather()
        self.sent = deque(maxlen=20_000)
        self.bytes_sent = 0
        self.trace = sha256()
        self.links = {}
        self._rng = rng

    def carry(self, sender, to, frame):
        loop, weather, rng = asyncio.get_running_loop(), self.weather, self._rng
        self.sent.append(Sent(loop.time(), sender, to, frame))
        self.bytes_sent += len(frame)
        self.trace.update(frame)
        for link, station in self.links.items():
            if (to and to not in station.addresses) or (sender, link.name) in weather.blocked:
                continue
            for _ in range(1 + (rng.random() < weather.duplication)):
                if rng.random() >= weather.loss:
                    loop.call_later(weather.delay_s * rng.uniform(0.1, 1), link.deliver, frame)

    def since(self, moment):
        return [sent for sent in self.sent if sent.at >= moment]


class SimulatedLink:
    def __init__(self, network, name):
        self.name = name
        self.state = LinkState(url="mqtt://simulated")
        self.cut = False
        self._network = network
        self._dropped = asyncio.Event()

    async def serve(self, station):
        while not self.cut:
            self._will = station.farewell()
            self._dropped.clear()
            self._network.links[self] = station
            self.state.connections += 1
            try:
                station.connected()
                await self._dropped.wait()
            finally:
                self.drop()
                station.disconnected()
            await asyncio.sleep(0.2)

    def drop(self):
        if self._network.links.pop(self, None):
            self._network.carry(self.name, None, self._will)
            self._dropped.set()

    def publish(self, to, frame):
        weather = self._network.weather
        if self not in self._network.links:
            return
        if len(frame) <= (weather.size_limit or len(frame)):
            self.state.frames_sent += 1
            self.state.bytes_sent += len(frame)
            self._network.carry(self.name, to, frame)
        elif weather.disconnects_oversized:
            self.drop()

    def deliver(self, frame):
        if station := self._network.links.get(self):
            self.state.bytes_received += len(frame)
            # Past `Replication.receive`, which would log a bug and carry on.
            station.protocol.receive(frame, station.now())
            station.pump()
