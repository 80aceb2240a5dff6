"""The daemon as a process."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
from contextlib import closing
from itertools import count

import pytest

from replica.lab.cluster import wait_until
from tests.support import sockets
from tests.support.tools import KEY, claims, refusal, run

WRITER = """
import sys
from replica import Client
with Client(sys.argv[1]) as memory:
    for n in range(50):
        memory.claim("ns", sys.argv[2], "note", n)
"""


def test_eight_processes_write_at_once_and_a_restart_keeps_it_all(lab, daemon):
    command = [sys.executable, "-c", WRITER, lab.home("alpha").path]
    writers = [subprocess.Popen([*command, f"writer{n}"]) for n in range(8)]
    assert [writer.wait() for writer in writers] == [0] * 8
    lab.stop("alpha", how=signal.SIGKILL)
    lab.start("alpha")
    assert len(daemon.view("ns").selected) == 400


def test_a_stale_socket_is_replaced_and_a_second_daemon_is_refused(lab, daemon):
    home = lab.home("alpha")
    lab.stop("alpha", how=signal.SIGKILL)
    assert home.socket.exists()
    lab.start("alpha")
    refused = run("serve", home=home.path, code=1).stderr
    assert f"already running in {home.path} (pid {lab.processes['alpha'].pid})" in refused
    assert daemon.status().name == "alpha"


def test_sigterm_ends_it_cleanly_and_json_logs_hold_no_memory(lab, daemon):
    home = lab.home("alpha")
    lab.stop("alpha")
    lab.log("alpha").unlink()
    home.config.write_text('log_format = "json"')
    lab.start("alpha")
    process, watch = lab.processes["alpha"], daemon.watch()
    daemon.claim(*KEY, "hunter2")
    assert next(watch).type == "claim"
    lab.stop("alpha")
    watch.close()
    assert (process.returncode, home.socket.exists()) == (0, False)
    lines = [json.loads(line) for line in lab.log("alpha").read_text().splitlines()]
    assert lines[-1]["message"] == "shutting down"
    assert "hunter2" not in str(lines)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
def test_on_a_full_disk_writes_fail_reads_go_on_and_it_recovers(lab, daemon):
    pid, unlimited = lab.processes["alpha"].pid, resource.RLIM_INFINITY
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (1_000_000, unlimited))
    with refusal("storage_full", "free some space"):
        for written in count():
            daemon.claim("ns", str(written), "is", os.urandom(50_000).hex())
    assert len(daemon.view().selected) == written > 0
    assert "disk is full" in daemon.status().warnings[0]
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (4096, unlimited))  # not even for a small write
    with refusal("not_ready", "can't store"):
        daemon.ready()
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert daemon.ready().status == "ok"
    daemon.claim(*KEY, "recovered")
    wait_until(lambda: daemon.status().healthy, "the search index, which tries again by itself")
    assert daemon.verify().ok


@pytest.mark.long
def test_a_stalled_watcher_and_reader_hold_up_nothing_during_a_catch_up(lab, pair):
    alpha, bravo = pair
    home = lab.home("bravo")
    alpha.batch(claims(20, "early", "x" * 100_000), wait_for=1, timeout=120)
    with (
        closing(sockets.connect(home.socket)) as watcher,
        closing(sockets.connect(home.socket)) as reader,
    ):
        watcher.request("GET", "/v1/watch?cursor=start")
        reader.request("GET", "/v1/bundle")
        responses = watcher.getresponse(), reader.getresponse()
        bravo.set_online(False)
        for part in range(12):
            alpha.batch(claims(200, f"part{part}", "x" * 40_000))
        bravo.set_online(True)
        lab.sync(timeout=400)
        assert [response.status for response in responses] == [200, 200]
        assert home.database.stat().st_size > 80_000_000
        assert (home.path / "replica.db-wal").stat().st_size < 40_000_000


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("member.key", lambda path: path.chmod(0o644), "chmod 600"),
        ("member.key", lambda path: path.unlink(), "member.key is missing"),
        ("config.toml", lambda path: path.write_text("[broker"), "config.toml"),
        ("replica.db", lambda path: path.write_bytes(b"junk" * 1000), "database is damaged"),
    ],
)
def test_a_harmed_home_is_refused_with_the_cause(lab, daemon, name, harm, message):
    lab.stop("alpha")
    harm(lab.home("alpha").path / name)
    assert message in run("serve", home=lab.home("alpha").path, code=1).stderr


def test_it_starts_after_fsgroup_and_tells_systemd(lab, daemon, folder):
    lab.stop("alpha")
    for path in (home := lab.home("alpha")).path.iterdir():
        path.chmod(0o660)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(folder / "notify"))
        lab.start("alpha", NOTIFY_SOCKET=address, REPLICA_SOCKET_GROUP=str(os.getegid()))
        assert (systemd.recv(99), home.socket.stat().st_mode & 0o777) == (b"READY=1", 0o660)
    assert (home.path / "member.key").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("options", [(), ("--listen", "nowhere"), ("--join-file", "missing")])
def test_an_error_at_the_start_is_json_too(options):
    assert json.loads(run("serve", "--log-json", *options, code=1).stderr)["level"] == "critical"
