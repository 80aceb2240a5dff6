"""A daemon that nobody has to think about: made, started and replaced as agents need it."""

import fcntl
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from replica.api import endpoints
from replica.api.status import Status
from replica.client import processes
from replica.client.blocking import Client
from replica.client.methods import make
from replica.errors import DaemonUnavailableError, ReplicaError, refused
from replica.home import MOVE_REPORT, Home
from replica.version import VERSION

Tell = Callable[[str], None]

_STOP_S = 30.0
_FROZEN_S = 5.0
_POLL_S = 0.02
_LAST_WORDS_BYTES = 4096


@contextmanager
def one_at_a_time(home: Home) -> Iterator[None]:
    """Agents that start together take turns, and so get one home and one daemon."""
    home.path.mkdir(0o700, parents=True, exist_ok=True)
    folder = os.open(home.path, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)


def is_made(home: Home) -> bool:
    return (home.path / "member.key").exists() or home.move.exists()


def make_if_missing(home: Home, tell: Tell) -> None:
    if is_made(home):
        return
    from replica.daemon import config, homes

    broker = config.load(home.config).broker if home.config.exists() else None
    made = homes.found_cluster(home, homes.host_name(), broker)
    tell(f"Made the replica {made.name} in {home.path}.")
    tell(
        f"Its root key is {made.root_key_file}. Move that file off this machine, and keep it: "
        "whoever holds it controls this memory on every host, "
        "and only `replica admin` and `replica root` need it."
    )


def ensure(home: Home, tell: Tell) -> Status:
    """Make a home and start its daemon, if either is missing."""
    with one_at_a_time(home):
        make_if_missing(home, tell)
        return start(home, tell)


def keep(home: Home, tell: Tell, is_first: bool) -> None:
    """As `ensure` at first. Later it only starts a daemon that has gone, which is quick to see."""
    if is_first or processes.running(home) is None:
        ensure(home, tell)


def start(home: Home, tell: Tell) -> Status:
    """Call it within `one_at_a_time`. Returns once a daemon answers."""
    if home.move.exists():
        return _finish_move(home, tell)
    if status := answer(home):
        if not (status.outdated or _number(status.version) < _number(VERSION)):
            return status
        if not is_in_background(home):
            tell("The running daemon is older than this command. Restart it to finish the upgrade.")
            return status
        tell("The running daemon is older than this command, so it is being restarted.")
        stop(home)
    return _launch(home)


def _finish_move(home: Home, tell: Tell) -> Status:
    """A daemon that answers while a move is due is the one from before it."""
    report = home.path / home.move.read_text() / MOVE_REPORT
    if (status := answer(home)) and home.move.exists():
        if not is_in_background(home):
            tell("Restart the running daemon, so that it finishes the move.")
            return status
        stop(home)
    status = answer(home) or _launch(home)
    with suppress(FileNotFoundError):
        for line in report.read_text().splitlines():
            tell(line)
    return status


def answer(home: Home) -> Status | None:
    try:
        with Client(
            home.path, socket=home.socket, timeout=_FROZEN_S, reconnect_timeout=_POLL_S
        ) as client:
            client._send(make(endpoints.HEALTH))
        with Client(
            home.path, socket=home.socket, timeout=_STOP_S, reconnect_timeout=_POLL_S
        ) as client:
            return client.status()
    except DaemonUnavailableError as error:
        if error.code == "forbidden":
            raise
        if error.code == "timeout":
            where = f"replica --home {shlex.quote(str(home.path))}"
            raise DaemonUnavailableError(
                "timeout", f"{error}; run `{where} stop`, and then `{where} start`"
            ) from None
        return None


def is_in_background(home: Home) -> bool:
    """Any other daemon is a terminal's or a supervisor's to restart."""
    with suppress(psutil.Error):
        return bool((process := processes.running(home)) and str(home.log) in process.cmdline())
    return False


def stop(home: Home) -> bool:
    """False if no daemon was running."""
    if (process := processes.running(home)) is None:
        if answer(home):
            raise refused(f"the daemon on {home.socket} is not this user's and this home's to stop")
        return False
    with suppress(psutil.NoSuchProcess):
        process.terminate()
        process.resume()  # one that was suspended would never hear of it
    deadline = time.monotonic() + _STOP_S
    while _is_alive(process):
        if time.monotonic() > deadline:
            raise ReplicaError(
                "timeout",
                f"the daemon (pid {process.pid}) has not stopped yet. "
                f"`kill -9 {process.pid}` loses no write that it has acknowledged",
            )
        time.sleep(_POLL_S)
    return True


def _launch(home: Home) -> Status:
    where = "--home", home.path, "--socket", home.socket
    serve = sys.executable, "-P", "-m", "replica", *where, "serve", "--log-file", home.log
    home.log.touch(0o600)
    with home.log.open("ab") as log:
        written = log.tell()
        # The shell ends at once, so that a host which kills its descendants does not find it.
        pid = subprocess.check_output(
            ["/bin/sh", "-c", '"$@" >/dev/null & echo $!', "sh", *serve],
            stdin=subprocess.DEVNULL,
            stderr=log,
            cwd=home.path,
            start_new_session=True,
        )
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(pid))
        while _is_alive(process):
            if home.socket.exists() and (status := answer(home)):
                return status
            time.sleep(_POLL_S)
    with home.log.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(written if written <= size else 0, size - _LAST_WORDS_BYTES))
        last = file.read().decode(errors="replace").strip().rpartition("\n")[2]
    why = last.removeprefix("error: ") or "it gave no reason"
    raise DaemonUnavailableError("unavailable", f"the daemon did not start: {why} (see {home.log})")


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _number(version: str) -> list[int]:
    return [int(part) for part in version.split(".") if part.isdigit()]


if __name__ == "__main__":  # as a hook launches it
    ensure(Home.locate(*sys.argv[1:]), lambda _: None)
