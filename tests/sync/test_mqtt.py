import asyncio
from contextlib import suppress
from unittest.mock import Mock

import aiomqtt
import pytest

from sync.endpoint import Access, Endpoint
from sync.mqtt import MqttLink


@pytest.fixture
def link(lab):
    port = lab.start_broker("embedded")
    endpoint = Endpoint.parse(f"mqtt://127.0.0.1:{port}")
    return MqttLink(lambda: [Access((endpoint,), max_publishes_per_s=100)], bytes(32))


async def test_the_link_stops_even_if_the_library_swallows_its_cancellation(link, monkeypatch):
    subscribing, subscribe = asyncio.Event(), aiomqtt.Client.subscribe

    async def deaf(client, topics):
        subscribing.set()
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        return await subscribe(client, topics)

    monkeypatch.setattr(aiomqtt.Client, "subscribe", deaf)
    station = Mock(addresses=[], run=bytes(12), farewell=lambda: None)
    serving = asyncio.create_task(link.serve(station))
    await subscribing.wait()
    serving.cancel()
    await asyncio.wait([serving], timeout=30)
    assert serving.cancelled()
    station.connected.assert_not_called()


async def test_a_rate_cap_pauses_after_each_frame_and_sheds_the_oldest(link, monkeypatch):
    received, last, pauses, sleep = [], asyncio.Event(), [], asyncio.sleep

    def receive(frame):
        received.append(int(frame))
        if frame == b"999":
            last.set()

    def burst():
        for number in range(1000):
            link.publish(None, b"%d" % number)

    monkeypatch.setattr(asyncio, "sleep", lambda seconds: pauses.append(seconds) or sleep(0.001))
    station = Mock(
        addresses=[],
        run=bytes(12),
        farewell=lambda: None,
        connected=burst,
        receive=receive,
    )
    serving = asyncio.create_task(link.serve(station))
    await last.wait()
    serving.cancel()
    await asyncio.wait([serving])
    assert received == list(range(790, 1000))
    assert pauses.count(0.01) >= len(received) - 1
