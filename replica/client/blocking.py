"""The blocking client. It uses the standard library's HTTP, so that it starts quickly."""

import socket as sockets
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException, HTTPResponse
from typing import TYPE_CHECKING, BinaryIO, Self, TypeVar

import msgspec

from replica.api import endpoints
from replica.api.reads import Event
from replica.api.writes import Merged
from replica.client import files, wire
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.client.operator_calls import OperatorCalls
from replica.client.wire import HttpRequest
from replica.errors import ReplicaError
from replica.home import Home, StrPath

if TYPE_CHECKING:
    from replica.client.remote import Remote

R = TypeVar("R")


class _Connection(HTTPConnection):
    def __init__(self, opened: sockets.socket, host: str, port: int | None = None) -> None:
        super().__init__(host, port, blocksize=files.CHUNK_BYTES)
        self.sock = opened

    def connect(self) -> None:
        raise ConnectionResetError  # a closed connection is replaced by the client


def _open_locally(home: Home) -> _Connection:
    opened = sockets.socket(sockets.AF_UNIX)
    try:
        with home.socket_address() as address:
            opened.connect(address)
    except BaseException:
        opened.close()
        raise
    return _Connection(opened, "replica")


def _open_remotely(remote: "Remote") -> _Connection:
    try:
        opened = sockets.create_connection((remote.host, remote.port), wire.CONNECT_S)
        opened.setsockopt(sockets.IPPROTO_TCP, sockets.TCP_NODELAY, 1)
        opened.setsockopt(sockets.SOL_SOCKET, sockets.SO_KEEPALIVE, 1)
        if remote.tls:
            opened = remote.tls.wrap_socket(opened, server_hostname=remote.host)
    except TimeoutError:
        raise ConnectionError("connecting timed out") from None
    return _Connection(opened, remote.host, remote.port)


class Client(wire.Reconnecting, MemoryCalls, OperatorCalls):
    """A client of one daemon, safe to share between threads.

    If the daemon restarts, calls wait up to `reconnect_timeout` seconds for it and go again,
    without doubling a write. `timeout` bounds the wait for any one answer. With `url` and `token`
    it uses TCP, and `ca_file` names the CA of an https:// daemon.
    """

    _idle: list[_Connection]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        while self._idle:
            with suppress(IndexError):  # another thread took the last one
                self._idle.pop().close()

    def watch(
        self, namespace: str | None = None, *, cursor: str | None = None, branch: str | None = None
    ) -> Generator[Event, None, None]:
        """Follow changes from this call on, or from an event's `cursor`, across restarts."""
        return self._watch(
            wire.EventReader(namespace, cursor or self._present(namespace), branch or self._branch)
        )

    def _present(self, namespace: str | None) -> str | None:
        """The cursor with which a watch opens."""
        reader = wire.EventReader(namespace, None)

        def first(connection: _Connection, response: HTTPResponse) -> None:
            with closing(connection):
                reader.feed(response.readline() + response.readline())

        if self._remote is None:
            return self.status().cursor
        self._exchange(reader.request(), first)
        return reader.cursor

    def export_bundle(self, path: StrPath, *, member: str | None = None) -> None:
        """Write the op-set, or what one `member` may read of it, to a file that replicas merge."""
        self._download(wire.export_target(member), path)

    def import_bundle(self, path: StrPath, *, strict: bool = False) -> Merged:
        """Merge a bundle. With `strict`, one op that would be quarantined refuses them all."""
        with files.open_to_read(path) as file:
            return self._merge(file, strict=strict)

    def backup(self, path: StrPath) -> None:
        """Copy the database, as of one instant, while the replica runs. Keys are not in it."""
        self._download(endpoints.BACKUP_PATH, path)

    def _merge(self, file: BinaryIO, *, strict: bool) -> Merged:
        request = HttpRequest("POST", wire.merge_target(strict=strict), None, {})
        body = self._exchange(request, self._read_whole, file)
        return msgspec.json.decode(body, type=Merged)

    def _send(self, call: Call[R]) -> R:
        return wire.from_http(call, self._fetch(wire.to_http(call)))

    def _fetch(self, request: HttpRequest) -> bytes:
        return self._exchange(request, self._read_whole)

    def _read_whole(self, connection: _Connection, response: HTTPResponse) -> bytes:
        body = response.read()
        self._idle.append(connection)
        return body

    def _download(self, target: str, path: StrPath) -> None:
        def save(connection: _Connection, response: HTTPResponse) -> None:
            with closing(connection), files.replacing(path) as file:
                while chunk := response.read(files.CHUNK_BYTES):
                    file.write(chunk)

        self._exchange(HttpRequest("GET", target, None, {}), save)

    def _exchange(
        self,
        request: HttpRequest,
        consume: Callable[[_Connection, HTTPResponse], R],
        upload: BinaryIO | None = None,
    ) -> R:
        """Send a request, again if need be, and hand the connection and a 200 to `consume`."""
        patience = self._patience()
        while True:
            connection, sent = None, False
            try:
                connection = self._connection()
                if upload is not None:
                    upload.seek(0)
                target, headers = self._addressed(request)
                connection.request(request.method, target, upload or request.body, headers)
                sent = True
                response = connection.getresponse()
                if response.status != 200:
                    raise wire.failure(response.read())
                return consume(connection, response)
            except BaseException as error:
                if connection is not None:
                    connection.close()
                if isinstance(error, TimeoutError):
                    raise wire.no_answer(self._timeout) from None
                if not isinstance(error, OSError | HTTPException | ReplicaError):
                    raise
                unsure = sent and not request.repeatable
                pause_s = patience.pause(error, was_there=self._was_there, may_have_run=unsure)
            self.close()  # the other idle connections lead to the same dead daemon
            time.sleep(pause_s)

    def _connection(self) -> _Connection:
        try:
            return self._idle.pop()
        except IndexError:
            connection = _open_remotely(self._remote) if self._remote else _open_locally(self._home)
            connection.sock.settimeout(self._timeout)
            self._was_there = True
            return connection

    def _watch(self, reader: wire.EventReader) -> Generator[Event, None, None]:
        while True:
            connection, response = self._exchange(reader.request(), lambda *opened: opened)
            with closing(connection):
                connection.sock.settimeout(None)
                yield from _events(reader, response)


def _events(reader: wire.EventReader, response: HTTPResponse) -> Iterator[Event]:
    """Ends when the daemon goes away, after which the caller resumes from the cursor."""
    try:
        while data := response.read1():
            yield from reader.feed(data)
    except (OSError, HTTPException):
        return
    except ReplicaError as error:
        if error.code != "shutting_down":
            raise
