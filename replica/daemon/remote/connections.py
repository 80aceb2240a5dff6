"""Accepts TCP connections, and bounds how many there are and how long each may dawdle."""

import asyncio
import logging
import socket
import ssl
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from aiohttp import web

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 512
MAX_WITH_TOKENS = 480
"""So that a probe or a newcomer always finds room."""
MAX_FOR_ONE_TOKEN = 128
STRANGER_S = 10.0
"""For the TLS handshake and a request's head, until a token has been shown."""
PATIENCE_S = 75.0
"""After that: for a request's body, and from an answer to the next request."""
_RETRY_S = 0.5


@dataclass(eq=False)
class Connection:
    socket: socket.socket
    address: str
    deadline: float
    secret: str | None = None
    request: web.BaseRequest | None = None
    """The one that is being answered."""

    def __repr__(self) -> str:
        return f"<connection from {self.address}>"

    @property
    def is_waiting_for_us(self) -> bool:
        return self.request is not None and self.request.content.is_eof()


class Connections:
    def __init__(self) -> None:
        self._open: dict[int, Connection] = {}
        self._greeting: set[asyncio.Task[None]] = set()
        self._loop = asyncio.get_running_loop()

    async def accept(
        self, listener: socket.socket, server: web.Server, tls: Callable[[], ssl.SSLContext | None]
    ) -> None:
        try:
            while True:
                try:
                    accepted, (address, *_) = await self._loop.sock_accept(listener)
                except OSError as error:  # such as having no descriptor left
                    log.debug("could not accept a connection: %s", error)
                    await asyncio.sleep(_RETRY_S)
                    continue
                if self._make_room():
                    deadline = self._loop.time() + STRANGER_S
                    self._open[accepted.fileno()] = Connection(accepted, address, deadline)
                    task = asyncio.create_task(self._greet(accepted, server, tls()))
                    self._greeting.add(task)
                    task.add_done_callback(self._greeting.discard)
                else:
                    accepted.close()
                await asyncio.sleep(0)  # a flood must not keep the loop to itself
        finally:
            for task in self._greeting:
                task.cancel()

    async def _greet(
        self, accepted: socket.socket, server: web.Server, tls: ssl.SSLContext | None
    ) -> None:
        try:
            await self._loop.connect_accepted_socket(server, accepted, ssl=tls)
        except OSError:
            accepted.close()

    def _make_room(self) -> bool:
        """Those that have shown no token give way, from the address that has the most."""
        if len(self._open) < MAX_CONNECTIONS or len(self._live()) < MAX_CONNECTIONS:
            return True
        strangers = [c for c in self._open.values() if c.secret is None]
        counts = Counter(c.address for c in strangers)
        if strangers:
            self._end(min(strangers, key=lambda c: (-counts[c.address], c.deadline)))
        return bool(strangers)

    def _live(self) -> list[Connection]:
        self._open = {n: c for n, c in self._open.items() if c.socket.fileno() == n}
        return [*self._open.values()]

    def _end(self, connection: Connection) -> None:
        self._open.pop(connection.socket.fileno(), None)
        with suppress(OSError):  # its transport notices, and closes it
            connection.socket.shutdown(socket.SHUT_RDWR)

    def of(self, request: web.BaseRequest) -> Connection | None:
        opened = request.get_extra_info("socket")
        return self._open.get(opened.fileno()) if opened else None

    def vouch(self, connection: Connection, secret: str) -> bool:
        """At a limit, the one that has been idle longest gives way. False if none is idle."""
        if connection.secret == secret:
            return True
        vouched = [c for c in self._live() if c.secret and c is not connection]
        own = [c for c in vouched if c.secret == secret]
        rivals = own if len(own) >= MAX_FOR_ONE_TOKEN else vouched
        if rivals is own or len(vouched) >= MAX_WITH_TOKENS:
            if not (idle := [c for c in rivals if c.request is None]):
                return False
            self._end(min(idle, key=lambda c: c.deadline))
        connection.secret = secret
        return True

    def renew(self, connection: Connection) -> None:
        connection.deadline = self._loop.time() + (PATIENCE_S if connection.secret else STRANGER_S)

    def sweep(self, is_valid: Callable[[str], object]) -> None:
        """End those that are late, and those whose token has expired or was revoked."""
        for c in self._live():
            is_late = self._loop.time() > c.deadline and not c.is_waiting_for_us
            if is_late or (c.secret and not is_valid(c.secret)):
                self._end(c)
