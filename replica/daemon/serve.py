"""The daemon's life: lock the home, open the socket, and stop cleanly on a signal."""

import asyncio
import gc
import grp
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

from aiohttp import web

from replica.daemon import http
from replica.daemon.enrolling import Enrolling, enrol_if_empty
from replica.daemon.remote.listener import Listener, Listening
from replica.daemon.service import parts_of, running
from replica.errors import ReplicaError, refused
from replica.home import Home
from sync.messages import Lane

log = logging.getLogger(__name__)

_SWITCH_INTERVAL_S = 0.001
_COLLECT_EVERY = 20_000


def stop_requested() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


def _group_id(group: str | int | None) -> int | None:
    """In a container a group often has only a number."""
    if not isinstance(group, str):
        return group
    try:
        return grp.getgrnam(group).gr_gid if group else None
    except KeyError:
        if group.isascii() and group.isdigit() and len(group) <= 10:
            return int(group)
        raise ReplicaError(
            "invalid_config", f"`socket_group`: no group is named {group!r}"
        ) from None


@contextmanager
def _listening(home: Home, group: str | int | None) -> Iterator[socket.socket]:
    group_id = _group_id(group)
    with socket.socket(socket.AF_UNIX) as listener:
        with home.socket_address() as address:
            _bind(listener, home.socket, address)
        try:
            if group_id is not None:
                os.chown(home.socket, -1, group_id)
                home.socket.chmod(0o660)
            listener.listen(http.BACKLOG)  # from now on, a client waits for the start to end
            yield listener
        finally:
            home.socket.unlink(missing_ok=True)


def _bind(listener: socket.socket, path: Path, address: str) -> None:
    if path.exists():
        # The home is locked, so this is either left by a crash or another home's.
        with socket.socket(socket.AF_UNIX) as probe:
            if not path.is_socket() or probe.connect_ex(address) == 0:
                raise refused(f"{path} is in use; choose another socket with --socket")
        path.unlink()
    mask = os.umask(0o177)
    try:
        listener.bind(address)
    except OSError as error:
        raise refused(f"can't listen on {path}: {error.strerror}") from None
    finally:
        os.umask(mask)


def _tune_interpreter() -> None:
    # A read waits for the GIL several times while the writer's thread works through a batch.
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # Batches make many short-lived objects and few cycles.
    gc.freeze()
    gc.set_threshold(_COLLECT_EVERY)


def _notify(state: str) -> None:
    """Tell systemd, if that is what started the daemon."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), f"\0{address[1:]}" if address[0] == "@" else address)


async def _enrol(home: Home, how: Enrolling, stop: asyncio.Event) -> None:
    tasks = asyncio.create_task(enrol_if_empty(home, how)), asyncio.create_task(stop.wait())
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()
    with suppress(asyncio.CancelledError):
        await tasks[0]


async def serve(
    home: Home,
    use_json_logs: Callable[[], None],
    enrolling: Enrolling | None,
    tcp: Listening | None,
) -> None:
    stop, listener = stop_requested(), Listener(tcp) if tcp else None
    async with AsyncExitStack() as stack:
        if listener:
            await stack.enter_async_context(listener.open())
        if enrolling:
            await _enrol(home, enrolling, stop)
            if stop.is_set():
                return
        parts = stack.enter_context(parts_of(home, os.environ))
        if parts.config.log_format == "json":
            use_json_logs()
        bound = stack.enter_context(_listening(home, parts.config.socket_group))
        api = http.Api(await stack.enter_async_context(running(parts)))
        node, runner = api.service.node, await http.runner(api.handle)
        stack.push_async_callback(runner.cleanup)
        if listener:
            await listener.serve(api)
            stack.push_async_callback(listener.close)
        await web.SockSite(runner, bound, backlog=http.BACKLOG).start()
        held = len(node.store.tries[Lane.OPS])
        log.info("%s is serving %d ops on %s", node.name, held, home.socket)
        if home.root_key.exists():
            log.warning("the root key is still in %s; move it offline", home.root_key)
        _tune_interpreter()
        _notify("READY=1")
        node.failed.add_done_callback(lambda _: stop.set())
        await stop.wait()
        log.info("shutting down")
        _notify("STOPPING=1")
        node.end_watches()
    if node.failed.done():
        raise ReplicaError("internal", "the daemon stopped after a bug; its log has the details")
