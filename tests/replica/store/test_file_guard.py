"""Another program replaces the database's files under a running daemon."""

import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from replica.lab.cluster import wait_until
from tests.support.tools import KEY, refusal


def by_rename(copy, target):
    shutil.copy2(copy, partial := target.with_name("syncing.tmp"))
    partial.replace(target)


WAYS = {
    "all by rename": ("replica.db*", by_rename),
    "the WAL by rename": ("*-wal", by_rename),
    "all deleted": ("replica.db*", lambda copy, target: target.unlink()),
}


def copy_files(home, folder):
    (copies := folder / "copies").mkdir()
    for path in home.glob("replica.db*"):
        shutil.copy2(path, copies)
    return copies


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stop", "kill"])
@pytest.mark.parametrize("way", WAYS)
def test_a_write_is_refused_and_earlier_ones_survive_the_restart(lab, daemon, folder, way, how):
    home, (pattern, harm) = lab.home("alpha").path, WAYS[way]
    daemon.claim(*KEY, "before the copy")
    copies = copy_files(home, folder)
    daemon.claim(*KEY, "after the copy")
    for copy in copies.glob(pattern):
        harm(copy, home / copy.name)
    with refusal("database_replaced", "restart"):
        daemon.claim(*KEY, "refused")
    assert "folder-sync" in daemon.status().warnings[0]
    assert daemon.conflicts().total == 1
    lab.stop("alpha", how=how)
    lab.start("alpha")
    assert [c.value for c in daemon.get(*KEY).claims] == ["before the copy", "after the copy"]
    assert (daemon.status().healthy, daemon.verify().ok) == (True, True)
    assert not list(home.glob("rescued*"))


@pytest.mark.parametrize("pattern", ["replica.db*", "replica.db"])
def test_an_idle_daemon_notices_files_that_were_overwritten_in_place(lab, daemon, folder, pattern):
    home = lab.home("alpha").path
    copies = copy_files(home, folder)
    daemon.erase([daemon.claim(*KEY, "after the copy").claim_id], "so as to checkpoint")
    lab.processes["alpha"].send_signal(signal.SIGSTOP)  # reading a truncated -shm would kill it
    for copy in copies.glob(pattern):
        shutil.copy(copy, home)
    lab.processes["alpha"].send_signal(signal.SIGCONT)
    wait_until(lambda: "overwrote" in " ".join(daemon.status().warnings), "the warning")
    with refusal("database_replaced"):
        daemon.claim(*KEY, "refused")


@pytest.mark.parametrize(
    "statement", ["ANALYZE", "PRAGMA wal_checkpoint", "PRAGMA wal_checkpoint(TRUNCATE)", "SELECT 1"]
)
def test_another_connection_or_a_touch_is_no_cause_for_alarm(lab, daemon, statement):
    daemon.claim(*KEY, "first")
    with closing(sqlite3.connect(lab.home("alpha").database, isolation_level=None)) as db:
        db.execute(statement)
    lab.home("alpha").database.touch()
    daemon.claim(*KEY, "second")
    assert daemon.status().healthy
