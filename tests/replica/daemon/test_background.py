"""A daemon that agents start, and nobody thinks about."""

import asyncio
import logging
import os
import signal
import subprocess
import sys
from contextlib import AsyncExitStack

import mcp
import psutil
import pytest

from replica import AsyncClient, Client, DaemonUnavailableError
from replica.client import processes, wire
from replica.daemon import background, homes, logs
from replica.home import Home
from tests.support.tools import KEY, REPLICA, refusal, run

NOTE = {"subject": "ci", "predicate": "note"}


async def test_agents_that_start_at_once_share_one_daemon_that_outlives_them(user):
    home = Home.locate()
    arguments = [
        *REPLICA[1:],
        "--home",
        str(home.path),
        "mcp",
        "--start",
        "--default-namespace",
        "m",
    ]

    async def agent(number):
        async with AsyncExitStack() as stack:
            said = stack.enter_context((user / f"{number}.err").open("w"))
            server = mcp.StdioServerParameters(command=REPLICA[0], args=arguments)
            session = await stack.enter_async_context(mcp.Client(mcp.stdio_client(server, said)))
            assert not (await session.call_tool("remember", NOTE | {"value": number})).is_error

    await asyncio.gather(*map(agent, range(3)))
    assert "".join(path.read_text() for path in user.glob("*.err")).count("root.key") == 1
    assert processes.running(home) not in psutil.Process().children(recursive=True)
    with Client() as client:
        assert sorted(client.get("m", *NOTE.values()).values) == [0, 1, 2]
    assert home.log.read_text().count("is serving") == 1
    assert (run("stop").stdout, background.stop(home)) == ("Stopped.\n", False)


def test_a_daemon_that_died_or_is_outdated_is_replaced(user, monkeypatch):
    home, told = Home.locate(), []
    background.ensure(home, told.append)
    (first := processes.running(home)).send_signal(signal.SIGKILL)
    while background._is_alive(first):
        pass
    background.keep(home, told.append, is_first=False)
    second = processes.running(home)
    monkeypatch.setattr(background, "VERSION", "99.0")
    background.ensure(home, told.append)
    assert (len({first, second, processes.running(home)} - {None}), "older" in told[-1]) == (
        3,
        True,
    )


def test_a_daemon_in_the_foreground_is_left_running(lab, daemon, monkeypatch):
    monkeypatch.setattr(background, "VERSION", "99.0")
    background.ensure(lab.home("alpha"), (told := []).append)
    assert ("Restart it" in told[0], lab.processes["alpha"].poll()) == (True, None)


async def test_a_daemon_warns_once_its_package_is_installed_anew(memory, monkeypatch):
    monkeypatch.setattr("replica.daemon.health._RUNNING", (0, 0))
    status = await memory.status()
    assert (status.outdated, "restart" in status.warnings[0]) == (True, True)


def test_a_start_that_fails_says_why(user):
    run("init")
    Home.locate().config.write_text("colour = 1")
    with refusal("unavailable", "did not start.*colour"):
        background.ensure(Home.locate(), print)


def test_stop_ends_no_process_that_has_only_inherited_the_id(user):
    (home := Home.locate()).path.mkdir()
    lookalike = ["sh", "-c", "read line", "replica", "--home", "elsewhere", "serve"]
    with subprocess.Popen(lookalike, stdin=subprocess.PIPE) as other:
        home.lock.write_text(str(other.pid))
        assert (background.stop(home), other.poll()) == (False, None)


def test_the_log_is_bounded_and_catches_what_a_crash_prints(tmp_path):
    program = (
        "import logging, pathlib, sys; from replica.daemon import logs\n"
        "logs.configure('info', file=pathlib.Path(sys.argv[1]))\n"
        "for _ in range(100): logging.error('x' * 100_000)\n"
        "raise SystemError('last words')"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "log"], check=False)
    assert sum(p.stat().st_size for p in tmp_path.iterdir()) < 2 * logs.MAX_FILE_BYTES + 1000
    assert (tmp_path / "log").read_text().endswith("last words\n")


async def test_a_home_with_a_long_path_works(user):
    home = Home.at(user / ("d" * 130))
    await asyncio.to_thread(background.ensure, home, logging.info)
    run("claim", *KEY, "monday", home=home.path)
    async with AsyncClient(home.path) as client:
        assert (await client.get(*KEY)).values == ("monday",)


def test_a_command_waits_for_a_daemon_that_is_starting(lab):
    homes.found_cluster(home := lab.home("alpha"), "alpha", None)
    lab.spawn("alpha", [*REPLICA, "--home", home.path, "serve"])
    with Client(home.path) as client:
        assert client.get(*KEY).status == "absent"


def test_a_command_gives_up_soon_on_a_daemon_that_has_gone(tmp_path, monkeypatch):
    from replica.cli.connecting import connect

    clock = [0.0]
    monkeypatch.setattr(wire.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(wire.time, "sleep", lambda s: clock.append(clock.pop() + s))
    client = connect(Client, Home.at(tmp_path / str(os.getpid())))
    client._was_there = True
    with pytest.raises(DaemonUnavailableError, match="no daemon is listening"):
        client.status()
    assert 1 < clock[0] < 5


def test_a_lone_replica_does_not_warn_of_peers_that_it_lacks(user):
    run("init")
    run("start")
    assert "offline" not in run("get", *KEY, code=4).stderr + run("view").stderr
