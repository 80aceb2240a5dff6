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


@pytest.mark.parametrize("granted", [0, 0x80])
async def test_a_broker_that_sends_a_bad_packet_is_left_and_tried_again(granted):
    ended = asyncio.Queue()

    async def odd_broker(reader, writer):
        await reader.read(4096)
        writer.write(b"\x20\2\0\0")
        asked = await reader.read(4096)
        writer.write(b"\x90\3%b%c" % (asked[2:4], granted) + b"\x30\3\0\1t" * 2 + b"\x30\3\0\1#")
        with suppress(ConnectionError):
            await reader.read()
        writer.close()
        ended.put_nowait(True)

    async with await asyncio.start_server(odd_broker, "127.0.0.1", 0) as server:
        endpoint = Endpoint.parse(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        link = MqttLink(lambda: [Access((endpoint,))], bytes(32))
        serving = asyncio.create_task(
            link.serve(Mock(addresses=[], run=bytes(12), farewell=lambda: None))
        )
        assert [await ended.get() for _ in range(2)] == [True, True]
        assert not serving.done()
        serving.cancel()
        await asyncio.wait([serving])
