"""The daemon's life: lock the home, open the socket, and stop cleanly on a signal."""

import asyncio
import gc
import grp
import logging
import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aiohttp import web

from replica.daemon import logs
from replica.daemon.http import Api
from replica.daemon.service import parts_of, running
from replica.errors import ReplicaError, refused
from replica.home import Home
from replica.limits import MAX_URL_BYTES
from sync.messages import Lane

log = logging.getLogger(__name__)

_FINISH_REQUESTS_S = 2.0
_BACKLOG = 1024
_METHOD_AND_VERSION_BYTES = 32
_SWITCH_INTERVAL_S = 0.001
_COLLECT_EVERY = 20_000


def stop_requested() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@contextmanager
def _listening(home: Home, group: str | None) -> Iterator[socket.socket]:
    try:
        group_id = grp.getgrnam(group).gr_gid if group else None
    except KeyError:
        raise ReplicaError(
            "invalid_config", f"`socket_group`: no group is named {group!r}"
        ) from None
    with socket.socket(socket.AF_UNIX) as listener:
        with home.socket_address() as address:
            _bind(listener, home.socket, address)
        try:
            if group_id is not None:
                os.chown(home.socket, -1, group_id)
                home.socket.chmod(0o660)
            listener.listen(_BACKLOG)  # from now on, a client waits for the start to end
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


async def serve(
    home: Home, log_level: str, *, json_logs: bool = False, log_file: Path | None = None
) -> None:
    stop = stop_requested()
    with parts_of(home) as parts, _listening(home, parts.config.socket_group) as listener:
        as_json = json_logs or parts.config.log_format == "json"
        logs.configure(log_level, as_json=as_json, file=log_file)
        async with running(parts) as service:
            node = service.node
            server = web.Server(
                Api(service).handle,
                access_log=None,
                handler_cancellation=True,
                max_line_size=MAX_URL_BYTES + _METHOD_AND_VERSION_BYTES,
            )
            runner = web.ServerRunner(server, shutdown_timeout=_FINISH_REQUESTS_S)
            await runner.setup()
            await web.SockSite(runner, listener, backlog=_BACKLOG).start()
            held = len(node.store.tries[Lane.OPS])
            log.info("%s is serving %d ops on %s", node.name, held, home.socket)
            if home.root_key.exists():
                log.warning("the root key is still in %s; move it offline", home.root_key)
            _tune_interpreter()
            node.failed.add_done_callback(lambda _: stop.set())
            await stop.wait()
            log.info("shutting down")
            node.end_watches()
            await runner.cleanup()
    if node.failed.done():
        raise ReplicaError("internal", "the daemon stopped after a bug; its log has the details")
