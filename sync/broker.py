"""The embedded broker, so that a first run needs nothing else. It has no TLS and no ACLs.

amqtt routes the messages. It bounds nothing and enforces no keep-alive, so the sockets are held
here, and it sees only whole packets from clients that were let in.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from amqtt.adapters import BufferReader
from amqtt.broker import Broker
from amqtt.errors import AMQTTError, CodecError, MQTTError, NoDataError
from amqtt.mqtt.connack import NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.packet import CONNECT, PUBLISH

from sync import limits

Admits = Callable[[str, str], bool]
"""Takes a client's password, and the host by which it came."""

_CONNECT_S = 10.0
_LONGEST_KEEP_ALIVE_S = 300
_REST_S = 0.001
_STOP_S = 1.0
_REFUSED = 0x80
_BAD_CLIENT = OSError, EOFError, ValueError, AMQTTError, CodecError, MQTTError, NoDataError


class _Router(Broker):  # type: ignore[misc]
    """Keeps nothing for later: no retained message, and no delivery that awaits a receipt."""

    def __init__(self) -> None:
        anyone = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        listeners = {"default": {"type": "external"}}
        super().__init__({"listeners": listeners, "plugins": anyone, "session_expiry_interval": 0})

    @property
    def backlog(self) -> int:
        unread = (session.delivered_message_queue.qsize() for session, _ in self.sessions.values())
        return int(self._broadcast_queue.qsize() + sum(unread))

    async def forget(self, writer: object) -> None:
        """After a bad topic, amqtt stops serving a client, and yet keeps its session."""
        for client_id, (_, handler) in [*self.sessions.items()]:
            if handler.writer is writer:
                await self._cleanup_session(client_id)

    async def retain_message(self, *_: object) -> None:
        pass

    async def add_subscription(self, subscription: tuple[str, int], session: Any) -> int:
        held = sum(who is session for some in self.subscriptions.values() for who, _ in some)
        if held >= limits.BROKER_SUBSCRIPTIONS:
            return _REFUSED
        return int(await super().add_subscription((subscription[0], 0), session))


class _Client:
    """One socket. It is also the reader and the writer that amqtt is given."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self.transport = reader, writer.transport
        self._writer = writer  # which closes the socket when it is collected
        self._packets = asyncio.Queue[bytes](1)
        self._unread: bytes | None = None

    async def serve(self, router: _Router, admits: Admits | None) -> None:
        packet = await self._next_packet(_CONNECT_S)
        if packet[0] >> 4 != CONNECT:
            return
        said = await ConnectPacket.from_stream(BufferReader(packet))
        if admits and not admits(said.password or "", self.transport.get_extra_info("sockname")[0]):
            self.write(ConnackPacket.build(0, NOT_AUTHORIZED).to_bytes())
            return
        silence_s = 1.5 * min(said.keep_alive or _LONGEST_KEEP_ALIVE_S, _LONGEST_KEEP_ALIVE_S)
        feeding = asyncio.create_task(self._feed(router, packet, silence_s))
        try:
            await router.external_connected(self, self, "default")
        finally:
            feeding.cancel()
            await router.forget(self)

    async def _feed(self, router: _Router, packet: bytes, silence_s: float) -> None:
        """A sender that is faster than the routing is held back by TCP."""
        with suppress(*_BAD_CLIENT):
            while True:
                await self._packets.put(packet)
                while router.backlog > limits.BROKER_BACKLOG:  # noqa: ASYNC110 - amqtt gives no sign
                    await asyncio.sleep(_REST_S)
                packet = await self._next_packet(silence_s)
        self.transport.abort()
        await self._packets.put(b"")  # at which amqtt publishes the will

    async def _next_packet(self, within_s: float) -> bytes:
        async with asyncio.timeout(within_s):
            head = await self._reader.readexactly(2)
            while head[-1] & 0x80 and len(head) < 5:
                head += await self._reader.readexactly(1)
            size = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
            if size > limits.BROKER_PACKET_BYTES or head[-1] & 0x80:
                raise ValueError("the packet is too large")
            return head + await self._reader.readexactly(size)

    async def read(self, n: int = -1) -> bytes:
        if self._unread is None:
            self._unread = await self._packets.get()
        has_ended, n = not self._unread, len(self._unread) if n < 0 else n
        data, rest = self._unread[:n], self._unread[n:]
        self._unread = rest if rest or has_ended else None
        return data

    def write(self, data: bytes) -> None:
        """A client that falls behind misses messages, and one that never reads is dropped."""
        queued = self.transport.get_write_buffer_size()
        is_shed = queued > limits.MAX_OUTBOX_BYTES and data[0] >> 4 == PUBLISH
        if queued > 2 * limits.MAX_OUTBOX_BYTES:
            self.transport.abort()
        elif not (is_shed or self.transport.is_closing()):
            self.transport.write(data)

    async def drain(self) -> None:
        pass

    async def close(self) -> None:
        self.transport.abort()

    def feed_eof(self) -> None:
        self.transport.abort()

    def get_peer_info(self) -> Any:
        return (self.transport.get_extra_info("peername") or ("", 0))[:2]

    def get_ssl_info(self) -> None:
        return None


@asynccontextmanager
async def embedded_broker(
    host: str, port: int, admits: Admits | None = None
) -> AsyncIterator[None]:
    """Without `admits`, anyone may use it. Raises OSError if it can't listen there."""
    router, clients = _Router(), dict[_Client, asyncio.Task[None]]()

    async def serve(client: _Client) -> None:
        try:
            with suppress(*_BAD_CLIENT):
                await client.serve(router, admits)
        finally:
            client.transport.abort()
            del clients[client]

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= limits.BROKER_CLIENTS:
            writer.transport.abort()
        else:
            client = _Client(reader, writer)
            clients[client] = asyncio.create_task(serve(client))

    await router.start()
    try:
        server = await asyncio.start_server(accept, host, port)
        try:
            yield
        finally:
            server.close()
            for client in clients:
                client.transport.abort()
            if clients:
                await asyncio.wait(clients.values(), timeout=_STOP_S)
            for task in clients.values():
                task.cancel()
    finally:
        await router.shutdown()
