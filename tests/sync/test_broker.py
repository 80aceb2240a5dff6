"""The embedded broker as a network service, spoken to by hand."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

import pytest

from replica.lab.cluster import free_port
from sync import broker, limits
from sync.broker import embedded_broker


def packet(first, body):
    size, head = len(body), bytes([first])
    while True:
        size, low = divmod(size, 128)
        head += bytes([low | (128 if size else 0)])
        if not size:
            return head + body


def text(value):
    return len(value).to_bytes(2) + value


def publish(payload, first=0x30):
    return packet(first, text(b"t") + payload)


@pytest.fixture
async def connect():
    writers, port = [], free_port()

    async def connect(name, keep_alive=0, *, listens=False, small=False):
        raw = socket.socket()
        if small:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        raw.connect(("127.0.0.1", port))
        reader, writer = await asyncio.open_connection(sock=raw)
        writers.append(writer)
        if name:
            body = text(b"MQTT") + b"\4\6" + keep_alive.to_bytes(2) + text(name) + text(b"t")
            writer.write(packet(0x10, body + text(b"will of " + name)))
            assert await reader.readexactly(4) == b"\x20\2\0\0"
        if listens:
            writer.write(packet(0x82, b"\0\1" + text(b"t") + b"\1"))
            assert await reader.readexactly(5) == b"\x90\3\0\1\0"
        return reader, writer

    async with embedded_broker("127.0.0.1", port):
        yield connect
    for writer in writers:
        writer.close()


async def ends(reader):
    with suppress(ConnectionError):
        await reader.read()
    return True


async def test_a_client_that_goes_silent_is_dropped_and_its_will_published(connect):
    heard, _ = await connect(b"listener", listens=True)
    silent, _ = await connect(b"silent", keep_alive=1)
    assert await heard.readuntil(b"will of silent")
    assert await ends(silent)


@pytest.mark.parametrize("junk", [b"\x30\xff\xff\xff\x7f", b"\x30\xff\xff\xff\xff\xff"])
async def test_a_packet_that_is_too_large_ends_only_its_own_connection(connect, junk):
    heard, _ = await connect(b"listener", listens=True)
    reader, writer = await connect(b"greedy")
    writer.write(junk)
    assert await ends(reader)
    assert await heard.readuntil(b"will of greedy")


@pytest.mark.parametrize("first", [b"", b"GET / HTTP/1.1\r\n\r\n" * 9, b"\x10\2\0\0", b"\x10\0"])
async def test_one_that_never_connects_properly_is_dropped(connect, monkeypatch, first):
    monkeypatch.setattr(broker, "_CONNECT_S", 0.05)
    reader, writer = await connect(None)
    writer.write(first)
    assert await ends(reader)


async def test_what_waits_for_a_client_that_reads_nothing_is_bounded(connect, monkeypatch):
    monkeypatch.setattr(limits, "MAX_OUTBOX_BYTES", 100_000)
    queued, write = [], broker._Client.write

    def measured(client, data):
        write(client, data)
        queued.append(client.transport.get_write_buffer_size())

    monkeypatch.setattr(broker._Client, "write", measured)
    _, deaf = await connect(b"deaf", listens=True, small=True)
    deaf.transport.pause_reading()
    heard, writer = await connect(b"talker", listens=True)
    for number in range(200):
        writer.write(sent := publish(bytes([number]) * 50_000))
        assert await heard.readexactly(len(sent)) == sent
    assert 100_000 < max(queued) < 160_000


async def test_it_retains_nothing(connect):
    heard, writer = await connect(b"first", listens=True)
    writer.write(publish(b"kept", 0x31))
    await heard.readuntil(b"kept")
    late, _ = await connect(b"late", listens=True)
    writer.write(publish(b"next"))
    assert b"kept" not in await late.readuntil(b"next")


async def test_it_stops_while_connections_are_open():
    @asynccontextmanager
    async def idle(port):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        yield reader
        writer.close()

    serving = embedded_broker("127.0.0.1", port := free_port())
    await serving.__aenter__()
    async with idle(port) as reader:
        await asyncio.sleep(0.01)
        await serving.__aexit__(None, None, None)
        assert await ends(reader)


async def test_a_bad_topic_leaves_nothing_behind(connect, monkeypatch):
    monkeypatch.setattr(limits, "BROKER_BACKLOG", 4)
    for number in range(10):
        reader, writer = await connect(b"odd%d" % number)
        writer.write(packet(0x30, text(b"$odd")) * 8)
        assert await ends(reader)
    heard, writer = await connect(b"good", listens=True)
    writer.write(publish(b"still served"))
    assert await heard.readuntil(b"still served")
