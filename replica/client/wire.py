"""What both clients share: a call as HTTP, an answer as a value, and when to try again."""

import os
import shlex
import ssl
import time
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import urlencode

import msgspec

from replica.api import endpoints, fields
from replica.api.reads import ALL_EVENTS_HEADER, Event, WatchQuery
from replica.api.retention import ExportQuery
from replica.api.writes import WriteOptions
from replica.client.methods import Call
from replica.errors import DaemonUnavailableError, ReplicaError
from replica.home import Home, StrPath
from replica.limits import MAX_URL_BYTES

R = TypeVar("R")

RECONNECT_S = 30.0
IMPATIENT_S = 3.0
"""For commands and tools, where someone is waiting for the answer."""
CONNECT_S = 10.0
_FIRST_PAUSE_S = 0.02
_MAX_PAUSE_S = 0.5


@dataclass(frozen=True)
class HttpRequest:
    method: str
    target: str
    body: bytes | None
    headers: dict[str, str]
    repeatable: bool = True
    """Whether sending it twice does no more than sending it once."""


_USUAL = WriteOptions()


def _target(path: str, query: fields.Request) -> str:
    try:
        given = msgspec.to_builtins(query)
        given["context"] = [f"{name}={value}" for name, value in given.get("context", {}).items()]
        pairs = urlencode(given, doseq=True)
    except UnicodeEncodeError:
        raise ReplicaError("invalid_request", "the request is not valid Unicode") from None
    if len(path) + len(pairs) >= MAX_URL_BYTES:
        raise ReplicaError("too_large", f"a URL may be at most {MAX_URL_BYTES >> 10} KiB")
    return f"{path}?{pairs}" if pairs else path


def to_http(call: Call[Any]) -> HttpRequest:
    endpoint = call.endpoint
    if endpoint.method == "GET":
        return HttpRequest("GET", _target(endpoint.path, call.request), None, {})
    headers = {"Content-Type": "application/json"}
    target = endpoint.path
    if endpoint.kind == "write":
        # Keys that start with the time are stored side by side.
        key = call.options.idempotency_key or f"{time.time_ns():x}-{os.urandom(8).hex()}"
        headers["Idempotency-Key"] = key
        options = msgspec.structs.replace(call.options, idempotency_key=None)
        if options != _USUAL:
            target = _target(target, options)
    body = fields.encode(call.request)
    return HttpRequest("POST", target, body, headers, repeatable=endpoint.kind != "admin")


def export_target(member: str | None) -> str:
    return _target(endpoints.BUNDLE_PATH, ExportQuery(member))


def merge_target(*, strict: bool) -> str:
    return endpoints.BUNDLE_PATH + ("?strict=true" if strict else "")


def no_answer(timeout: float | None) -> DaemonUnavailableError:
    return DaemonUnavailableError("timeout", f"the daemon did not answer within {timeout} s")


def failure(body: bytes) -> ReplicaError:
    try:
        problem = msgspec.json.decode(body, type=fields.Failure).error
    except ValueError:
        return ReplicaError("invalid_request", f"the request was refused: {body[:200]!r}")
    if problem.message.startswith(("there is no route", "unknown field")):  # the client knew it
        advice = "The daemon seems to be older than this client: upgrade it, or restart it"
        return ReplicaError(problem.code, f"{problem.message}. {advice}")
    return ReplicaError(problem.code, problem.message)


def from_http(call: Call[R], body: bytes) -> R:
    return call.finish(msgspec.json.decode(body, type=call.endpoint.response))


class Reconnecting:
    """Where a client's daemon is, and how long to wait for it."""

    def __init__(
        self,
        home: StrPath | None = None,
        *,
        socket: StrPath | None = None,
        timeout: float | None = None,
        reconnect_timeout: float = RECONNECT_S,
        url: str | None = None,
        token: str | None = None,
        ca_file: StrPath | None = None,
    ) -> None:
        if url is None and not (home or socket):
            url = os.environ.get("REPLICA_URL") or None
        if (url is None and token is not None) or (url is not None and (home or socket)):
            raise ReplicaError(
                "invalid_config", "give `url` and `token`, or else a home or a socket"
            )
        self._remote = None
        if url is not None:
            from replica.client.remote import Remote

            self._remote = Remote.of(url, token, ca_file)
        self._home = Home.locate(home, socket)
        self._timeout = timeout
        self._reconnect_timeout = reconnect_timeout
        self._was_there = False
        self._idle: list[Any] = []
        """Open connections that no call is using."""

    def _addressed(self, request: HttpRequest) -> tuple[str, dict[str, str]]:
        if self._remote is None:
            return request.target, request.headers
        return self._remote.base + request.target, request.headers | self._remote.headers

    def _patience(self) -> "Patience":
        return Patience(
            self._home, self._reconnect_timeout, self._remote.url if self._remote else None
        )


class Patience:
    """Decides how long to keep trying: for a daemon that was there, or one that is starting."""

    def __init__(self, home: Home, seconds: float, url: str | None = None) -> None:
        self._home, self._url = home, url
        self._seconds = seconds
        self._deadline: float | None = None
        self._pause_s = _FIRST_PAUSE_S / 2

    def pause(self, error: Exception, *, was_there: bool, may_have_run: bool = False) -> float:
        """Seconds until the next attempt. Raises if there should be none."""
        if isinstance(error, ReplicaError) and error.code not in ("shutting_down", "starting"):
            raise error
        if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
            advice = (
                "check the scheme and the host, and name its CA in `ca_file` or REPLICA_CA_FILE"
            )
            raise ReplicaError("tls", f"TLS with {self._url} failed ({error}); {advice}") from None
        if isinstance(error, PermissionError) and not self._url:
            raise DaemonUnavailableError(
                "forbidden",
                f"this user may not open {self._home.socket}; "
                "run as the daemon's user, or share the socket with `socket_group`",
            ) from None
        if may_have_run:
            raise DaemonUnavailableError(
                "unavailable",
                "the daemon stopped before it answered; check whether the request ran",
            ) from None
        now = time.monotonic()
        self._deadline = self._deadline or now + (self._seconds if was_there else 0)
        if now >= self._deadline and not (self._seconds and self._is_starting()):
            if self._url:
                raise DaemonUnavailableError(
                    "unavailable", f"no daemon answers at {self._url}: {error}"
                ) from None
            raise DaemonUnavailableError("unavailable", self._advice()) from None
        self._pause_s = min(_MAX_PAUSE_S, 2 * self._pause_s)
        return self._pause_s

    def _is_starting(self) -> bool:
        from replica.client import processes

        return not self._url and processes.is_starting(self._home)

    def _advice(self) -> str:
        home = self._home
        start = f"`replica --home {shlex.quote(str(home.path))} serve`, or `start`"
        if not os.path.exists(home.config):  # noqa: PTH110 - unlike pathlib, it never raises
            start += ", after `replica init` or `replica join`"
        return f"no daemon is listening on {home.socket}; start one with {start}"


class EventReader:
    """Parses server-sent events, and remembers where to resume."""

    def __init__(
        self, namespace: str | None, cursor: str | None, branch: str | None = None
    ) -> None:
        self._query = fields.check(
            {"namespace": namespace, "cursor": cursor, "branch": branch}, WatchQuery
        )
        self._buffer = bytearray()

    @property
    def cursor(self) -> str | None:
        return self._query.cursor

    def request(self) -> HttpRequest:
        self._buffer.clear()
        return HttpRequest(
            "GET", _target(endpoints.WATCH_PATH, self._query), None, {**ALL_EVENTS_HEADER}
        )

    def feed(self, data: bytes) -> list[Event]:
        self._buffer += data
        events: list[Event] = []
        while (end := self._buffer.find(b"\n\n")) >= 0:
            lines = bytes(self._buffer[:end]).split(b"\n")
            message = {name: text for name, _, text in (line.partition(b": ") for line in lines)}
            if message.get(b"event") == b"error":
                if events:  # these come first; the error comes again on the next read
                    break
                raise failure(message[b"data"])
            del self._buffer[: end + 2]
            self._query.cursor = message[b"id"].decode()
            if b"data" in message:
                events.append(msgspec.json.decode(message[b"data"], type=Event))
        return events
