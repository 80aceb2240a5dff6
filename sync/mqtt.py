"""The link over MQTT 3.1.1 at QoS 0. It relies on no session, retained message or receipt."""

import asyncio
import contextlib
import logging
import random
import socket
from collections import deque
from collections.abc import AsyncIterator
from hashlib import sha256
from typing import Any
from urllib.parse import unquote, urlsplit

import aiomqtt
import socks

from crypto.ids import to_text
from sync import limits
from sync.endpoint import Endpoint, EndpointError, proxy_for
from sync.link import LinkState, Station, Trouble, Ways

log = logging.getLogger(__name__)
_library_log = logging.getLogger("aiomqtt")

_KEEPALIVE_S = 15
_TIMEOUT_S = 5.0
_FAREWELL_TIMEOUT_S = 1.0
_FIRST_BACKOFF_S = 0.1
_MAX_BACKOFF_S = 5.0
_STEADY_S = 5.0
_REMIND_S = 60.0
_QUICK_ACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_PROXY_KINDS = {"http": socks.HTTP, "socks5": socks.SOCKS5, "socks5h": socks.SOCKS5}
_BAD_CREDENTIALS = (4, 5, 134, 135)  # as MQTT 3.1.1 numbers them, and as paho renumbers them


class _SubscriptionDeniedError(Exception):
    pass


class MqttLink:
    def __init__(self, ways: Ways, cluster: bytes) -> None:
        self._ways, self._access = ways, ways()[0]
        self.state = LinkState(url=self._access.endpoints[0].url)
        self._base = f"statefuse/{to_text(cluster)[:20]}"
        self._outbox: deque[tuple[bytes | None, bytes]] = deque()
        self._outbox_bytes = 0
        self._wake = asyncio.Event()
        self._reported: dict[str, tuple[str, float]] = {}

    def _topic(self, to: bytes | None) -> str:
        return f"{self._base}/all" if to is None else f"{self._base}/to/{to_text(to)}"

    def publish(self, to: bytes | None, frame: bytes) -> None:
        self._outbox.append((to, frame))
        self._outbox_bytes += len(frame)
        rate = self._access.max_publishes_per_s
        # Under a rate cap, a frame that has queued for seconds has already been asked for again.
        while self._outbox_bytes > limits.MAX_OUTBOX_BYTES or (
            rate and len(self._outbox) > limits.MAX_IN_FLIGHT + 2 * rate
        ):
            self._take()
        self._wake.set()

    def _take(self) -> tuple[bytes | None, bytes]:
        to, frame = self._outbox.popleft()
        self._outbox_bytes -= len(frame)
        return to, frame

    async def serve(self, station: Station) -> None:
        loop = asyncio.get_running_loop()
        backoff_s = _FIRST_BACKOFF_S
        while True:
            for access, endpoint in [(a, e) for a in self._ways() for e in a.endpoints]:
                self._access = access
                started, connections = loop.time(), self.state.connections
                try:
                    await self._connection(endpoint, station)
                except Exception as error:  # paho raises what it likes at a bad packet
                    _stop_if_cancelled()
                    log.debug("a connection to %s ended", endpoint.url, exc_info=True)
                    was_connected = self.state.connections > connections
                    self._report(endpoint, *_diagnose(endpoint, error, was_connected))
                    if was_connected and loop.time() - started > _STEADY_S:
                        backoff_s = _FIRST_BACKOFF_S
            await asyncio.sleep(backoff_s * random.uniform(0.5, 1.0))
            backoff_s = min(_MAX_BACKOFF_S, 2 * backoff_s)

    def _report(self, endpoint: Endpoint, trouble: Trouble, error: str) -> None:
        self.state.url, self.state.trouble, self.state.error = endpoint.url, trouble, error
        now = asyncio.get_running_loop().time()
        earlier, at = self._reported.get(endpoint.url, ("", now))
        if error != earlier or now - at > _REMIND_S:
            self._reported[endpoint.url] = error, now
            level = logging.ERROR if trouble.needs_operator else logging.WARNING
            log.log(level, "%s; still trying", error)

    async def _connection(self, endpoint: Endpoint, station: Station) -> None:
        farewell = station.farewell()
        client = aiomqtt.Client(
            endpoint.host,
            endpoint.port,
            identifier=self._access.client_id_prefix + _client_id(station.run, endpoint),
            username=self._access.username or endpoint.username,
            password=self._access.read_password(),
            tls_context=self._access.tls_context() if endpoint.tls else None,
            proxy=_proxy(endpoint),
            transport="websockets" if endpoint.websocket_path else "tcp",
            websocket_path=endpoint.websocket_path,
            will=aiomqtt.Will(self._topic(None), farewell) if farewell else None,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            max_queued_incoming_messages=limits.MAX_INBOX_FRAMES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_library_log,
        )
        async with _closed_for_sure(client), client:
            topics = [self._topic(None), *map(self._topic, station.addresses)]
            codes = await client.subscribe([(topic, 0) for topic in topics])
            _stop_if_cancelled()
            if any(getattr(code, "value", code) >= 0x80 for code in codes):
                raise _SubscriptionDeniedError(self._base)
            self.state.url, self.state.trouble, self.state.error = endpoint.url, None, None
            self.state.connections += 1
            self._reported.clear()
            log.info("connected to the broker at %s", endpoint.url)
            await self._relay(client, station, farewell)

    async def _relay(
        self, client: aiomqtt.Client, station: Station, farewell: bytes | None
    ) -> None:
        self._outbox.clear()
        self._outbox_bytes = 0
        tasks = [
            asyncio.create_task(self._read(client, station)),
            asyncio.create_task(self._write(client)),
        ]
        try:
            self.state.is_connected = True
            station.connected()
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except asyncio.CancelledError:
            if farewell:  # a broker discards the will when a client disconnects in good order
                with contextlib.suppress(aiomqtt.MqttError):
                    await client.publish(self._topic(None), farewell, timeout=_FAREWELL_TIMEOUT_S)
            raise
        finally:
            self.state.is_connected = False
            station.disconnected()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, client: aiomqtt.Client, station: Station) -> None:
        opened: Any = client._client.socket()
        connection = getattr(opened, "_socket", opened)  # below any websocket
        async for message in client.messages:
            if _QUICK_ACK and connection:
                # A broker that uses Nagle's algorithm sends no more until this is acknowledged.
                with contextlib.suppress(OSError):
                    connection.setsockopt(socket.IPPROTO_TCP, _QUICK_ACK, 1)
            frame = bytes(message.payload)
            self.state.frames_received += 1
            self.state.bytes_received += len(frame)
            station.receive(frame)

    async def _write(self, client: aiomqtt.Client) -> None:
        rate = self._access.max_publishes_per_s
        while True:
            await self._wake.wait()
            self._wake.clear()
            while self._outbox:
                to, frame = self._take()
                await client.publish(self._topic(to), frame)
                _stop_if_cancelled()
                self.state.frames_sent += 1
                self.state.bytes_sent += len(frame)
                if rate:
                    await asyncio.sleep(1 / rate)


@contextlib.asynccontextmanager
async def _closed_for_sure(client: aiomqtt.Client) -> AsyncIterator[None]:
    """After a packet that it can't parse, aiomqtt leaves the socket open, and spins on it."""
    try:
        yield
    finally:
        client._client._sock_close()


def _client_id(run: bytes, endpoint: Endpoint) -> str:
    """Two URLs may name one broker, which would evict the first client for the second."""
    return to_text(sha256(run + endpoint.place.encode()).digest()[: len(run)])


def _proxy(endpoint: Endpoint) -> aiomqtt.ProxySettings | None:
    if (url := proxy_for(endpoint.url)) is None:
        return None
    try:
        parts = urlsplit(url)
        kind, host, port = _PROXY_KINDS[parts.scheme], parts.hostname or "", parts.port
    except (ValueError, KeyError):  # the URL may hold a password
        raise EndpointError("the proxy variable must be an http:// or socks5:// URL") from None
    return aiomqtt.ProxySettings(
        proxy_type=kind,
        proxy_addr=host,
        proxy_port=port or (80 if kind == socks.HTTP else 1080),
        proxy_username=parts.username and unquote(parts.username),
        proxy_password=parts.password and unquote(parts.password),
    )


def _stop_if_cancelled() -> None:
    """aiomqtt waits with `wait_for`, which on Python 3.11 can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _diagnose(endpoint: Endpoint, error: Exception, was_connected: bool) -> tuple[Trouble, str]:
    """aiomqtt reduces most failures to text, so text is what there is to go by."""
    broker, text = f"the broker at {endpoint.url}", str(error)
    if isinstance(error, EndpointError):
        return Trouble.SETTINGS, text
    if isinstance(error, _SubscriptionDeniedError):
        return Trouble.DENIED, f"{broker} refused our subscription; its ACL must allow {text}/#"
    if was_connected:
        return Trouble.LOST, f"the connection to {broker} was lost"
    code = getattr(error, "rc", None)
    if getattr(code, "value", code) in _BAD_CREDENTIALS and "Unexpected" not in text:
        return Trouble.CREDENTIALS, (
            f"{broker} refused the user name or password; check `username` and `password_file`"
        )
    if "CERTIFICATE_VERIFY_FAILED" in text:
        why = text.partition("certificate verify failed: ")[2].partition(" (_ssl")[0]
        return Trouble.CERTIFICATE, (
            f"the certificate of {broker} is not trusted ({why}); "
            "check the host name, and name the CA that signed it in `ca_file`"
        )
    if proxy_for(endpoint.url):
        broker += ", by way of the proxy,"
    if "timed out" in text:
        needs = "a client certificate" if endpoint.tls else "TLS"
        return Trouble.UNREACHABLE, f"{broker} did not answer; it may be down, or require {needs}"
    return Trouble.UNREACHABLE, f"{broker} can't be reached: {text}"
