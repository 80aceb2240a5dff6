"""Measures real daemons through their sockets and Mosquitto, with every check on."""

import argparse
import logging
import os
import platform
import shutil
import sqlite3
from pathlib import Path

from scripts.benchmarks import (
    age,
    branches,
    brokers,
    catching_up,
    dashboard,
    fleet,
    hooks,
    latency,
    others,
    paired,
    rig,
    scale,
    scopes,
    searching,
    serving,
    upkeep,
)
from scripts.benchmarks.report import Report

_PARTS = {
    "scale": scale.run,
    "catch-up": catching_up.run,
    "latency": latency.run,
    "paired": paired.run,
    "age": age.run,
    "search": searching.run,
    "model": searching.with_the_model,
    "look-alikes": paired.remembering,
    "hooks": hooks.run,
    "branches": branches.run,
    "brokers": brokers.run,
    "tcp": serving.tcp,
    "ephemeral": serving.ephemeral,
    "scopes": scopes.run,
    "dashboard": dashboard.run,
    "fleet": fleet.run,
    "revocation": upkeep.revocation,
    "compaction": upkeep.compaction,
    "flood": upkeep.flood,
    "others": others.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(_PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it works")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw cost against size")
    options = parser.parse_args()
    if unknown := set(options.parts) - _PARTS.keys():
        parser.error(f"there is no part {min(unknown)!r}")
    if options.plot and options.parts and "scale" not in options.parts:
        parser.error("--plot needs the part `scale`")
    if not shutil.which("mosquitto"):
        parser.error("mosquitto is not on PATH; install it first")

    logging.disable(logging.WARNING)  # of replicas that run in this process
    python = f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}"
    print(f"{os.cpu_count()} cores, {platform.machine()}, {platform.system()}, {python}\n")
    print("| Work | Measured | Target | |\n|---|---|---|---|")
    report = Report()
    report.note("V, one thread's signature checks", f"{rig.verify_rate():,.0f} a second")
    for name in options.parts or _PARTS:
        _PARTS[name](report, options.quick)
    if options.plot:
        report.plot(options.plot)


if __name__ == "__main__":
    main()
