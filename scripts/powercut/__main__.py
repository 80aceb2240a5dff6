"""Cuts a daemon's power during writes, rotations, erasures and migration. See scripts/powercuts."""

import argparse
import gzip
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path
from random import Random

from replica.client.blocking import Client
from replica.daemon import homes
from replica.errors import DaemonUnavailableError, ReplicaError
from replica.lab.cluster import LocalCluster, throwaway_cluster, wait_until
from replica.lab.inspection import pages
from scripts.powercut.disk import Disk

_NAME = "alpha"
_RELEASED = Path(__file__).parents[2] / "tests/formats/v1"
_EVENTS = {"writes": 2000, "rotation": 400, "migration": 120, "erasure": 900}
"""For each kind of work, the most file operations before the cut."""
_CUTS_PER_HOME = 8


class BrokenPromiseError(Exception):
    pass


def _promise(holds: object, otherwise: str) -> None:
    if not holds:
        raise BrokenPromiseError(otherwise)


class Run:
    """One home, and what its daemon has acknowledged."""

    def __init__(self, cluster: LocalCluster, rng: Random, ignore: str | None) -> None:
        self.totals: Counter[str] = Counter()
        self._cluster, self._rng, self._ignore = cluster, rng, ignore
        self._home = cluster.home(_NAME)
        self._shim, self._numbers = cluster.directory / "shim.so", count()
        source = Path(__file__).with_name("shim.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-O", "-o", self._shim, source], check=True)
        self._written: set[str] = set()
        self._erased: list[bytes] = []
        self._keys: list[str] = []
        self._released_claims: set[str] = set()
        self.new_home(released=True)
        cluster.start(_NAME)
        self._released_claims = self._shown()
        cluster.stop(_NAME)

    def new_home(self, *, released: bool) -> None:
        shutil.rmtree(self._home.path, ignore_errors=True)
        self._written, self._erased, self._keys = set(), [], []
        if not released:
            homes.found_cluster(self._home, _NAME, None)
            return
        self._home.path.mkdir(0o700)
        for key in ("member.key", "admin.key"):
            Path(shutil.copy(_RELEASED / key, self._home.path)).chmod(0o600)
        self._home.config.write_text("version = 1")
        self._home.database.write_bytes(gzip.decompress((_RELEASED / "replica.db.gz").read_bytes()))
        self._written = set(self._released_claims)

    def _shown(self) -> set[str]:
        views = list(pages(self._cluster[_NAME]))
        rivals = (
            claim
            for view in views
            for found in view.surfaced_conflicts
            for claim in found.candidates
        )
        return {
            claim.claim_id for claim in (*rivals, *(c for view in views for c in view.selected))
        }

    def work_until_cut(self, work: str) -> None:
        cluster, home, record = self._cluster, self._home, self._cluster.directory / "record"
        disk = Disk(home.path)
        record.write_bytes(b"")
        at = self._rng.randint(1, _EVENTS[work]) + (0 if work == "migration" else 30)
        settings = [f"POWERCUT_DIR={home.path}", f"POWERCUT_LOG={record}", f"POWERCUT_AT={at}"]
        if self._ignore:
            settings.append(f"POWERCUT_IGNORE={self._ignore}")
        serve = (
            sys.executable,
            "-m",
            "replica",
            "--home",
            home.path,
            "--socket",
            home.socket,
            "serve",
        )
        cluster.spawn(_NAME, ["env", f"LD_PRELOAD={self._shim}", *settings, *serve])
        process = cluster.processes[_NAME]
        wait_until(lambda: process.poll() is not None or cluster.is_serving(_NAME), "a start")
        with (
            Client(home.path, socket=home.socket, reconnect_timeout=0) as client,
            suppress(DaemonUnavailableError),
        ):
            while True:
                self._step(client, work)
        _promise(process.wait() == -signal.SIGKILL, f"the daemon stopped by itself: {self._log()}")
        disk.replay(record.read_bytes())
        disk.cut(self._rng)
        self.totals[work] += 1

    def _step(self, client: Client, work: str) -> None:
        value = "x" * self._rng.choice((10, 10, 9000))
        self._written.add(client.claim("load", str(next(self._numbers)), "is", value).claim_id)
        self.totals["acknowledged"] += 1
        if work == "rotation":
            self._keys.append(client.rotate_key(alone=True).key)
        elif work == "erasure":
            secret = f"secret{self._rng.getrandbits(64):x}"
            client.erase([client.claim("private", "user", "password", secret).claim_id], "asked to")
            self._erased.append(secret.encode())

    def _log(self) -> str:
        return self._cluster.log(_NAME).read_text().strip().rpartition("\n")[2]

    def check(self) -> None:
        """On a copy, so that the next cut meets the home as this one left it."""
        left = self._cluster.directory / "left"
        shutil.copytree(self._home.path, left, ignore=shutil.ignore_patterns("*.sock"))
        try:
            self._cluster.start(_NAME)
            self._check_running(self._cluster[_NAME])
        except ReplicaError as error:
            raise BrokenPromiseError(f"the replica is broken: {error}") from None
        finally:
            self._cluster.stop(_NAME)
            shutil.rmtree(self._home.path)
            left.rename(self._home.path)

    def _check_running(self, client: Client) -> None:
        files = b"".join(path.read_bytes() for path in self._home.path.iterdir() if path.is_file())
        _promise(not any(secret in files for secret in self._erased), "an erased value is back")
        lost = self._written - self._shown()
        _promise(not lost, f"{len(lost)} acknowledged writes are lost")
        wait_until(lambda: client.status().members[0].status == "active", "the rotation to end", 20)
        _promise(client.status().key not in self._keys[:-1], "a retired key is in use again")
        _promise((verdict := client.verify()).ok, f"verify finds: {verdict.problems}")
        client.claim("load", "after", "is", "still a member")


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/powercuts", description=__doc__)
    parser.add_argument("--cuts", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--work", nargs="+", choices=list(_EVENTS), default=list(_EVENTS))
    parser.add_argument(
        "--no-sync",
        metavar="TEXT",
        help="turn off syncing for files with this in their name; / for all",
    )
    options = parser.parse_args()
    if sys.platform != "linux" or not shutil.which("cc"):
        parser.error("this needs Linux and a C compiler")
    with throwaway_cluster() as cluster:
        run = Run(cluster, Random(options.seed), options.no_sync)
        for number in range(options.cuts):
            work = options.work[number % len(options.work)]
            if work == "migration" or number % _CUTS_PER_HOME == 0:
                run.new_home(released=work == "migration")
            try:
                run.work_until_cut(work)
                run.check()
            except BrokenPromiseError as error:
                print(f"After cut {number + 1}, during {work}: {error}")
                return 1
    kinds = ", ".join(f"{run.totals[work]} during {work}" for work in options.work)
    print(f"{options.cuts} cuts ({kinds}); {run.totals['acknowledged']:,} acknowledged writes.")
    print("None was lost, and `verify` was clean after each.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
