"""Shows what reaches each agent program's model, in a temporary home and a network namespace.

It installs the programs from npm first. It needs `unshare`, `ip`, `git` and `npm`.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from replica.lab.cluster import throwaway_cluster
from scripts.real_hosts import stand_in
from scripts.real_hosts.programs import PACKAGES, PROGRAMS
from scripts.real_hosts.stand_in import ToolCall

_NAMESPACE = "git.invalid/team/shop"
_AT_STOP = "Before you finish"


def _trial(host: str, modules: Path, log: Path | None) -> dict[str, bool]:
    with throwaway_cluster() as lab:
        lab.start_broker("embedded")
        lab.add(["alpha", "bravo"])
        here, there, user = lab["alpha"], lab["bravo"], lab.directory / "user"
        (checkout := user / "Sam's shop").mkdir(parents=True)
        environ = {"HOME": str(user), "PATH": os.environ["PATH"], "TERM": "dumb"}

        def run(*command: str | Path, **more: str) -> None:
            done = subprocess.run(
                command,
                cwd=checkout,
                env=environ | more,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                timeout=180,
                check=False,
            )
            if done.returncode:
                raise SystemExit(f"{command[0]} failed:\n{done.stdout}{done.stderr}")

        run("git", "init", "-q")
        run("git", "remote", "add", "origin", f"https://{_NAMESPACE}.git")
        run(
            sys.executable,
            "-m",
            "replica",
            "--home",
            lab.home("alpha").path,
            "setup",
            host,
            "--by-project",
        )
        there.claim(_NAMESPACE, "database migrations", "run with", "make migrate-old")
        for n in range(120):  # so that the brief has no room for that
            there.claim(_NAMESPACE, f"colour {n}", "is", f"shade {n}")
        there.claim(_NAMESPACE, "release", "day", "Thursday")
        there.pin(_NAMESPACE, "release", "day")
        lab.sync()
        sent = list[str]()

        def steps() -> Iterator[ToolCall | None]:
            there.correct(_NAMESPACE, "release", "day", "Monday", "it moved", wait_for=1)
            yield program.write(checkout / "a.txt")
            yield program.write(checkout / "b.txt")
            yield None
            if _AT_STOP in sent[-1]:
                yield program.remember({"subject": "ledger", "predicate": "unit", "value": "cents"})

        def script(request: dict[str, Any]) -> ToolCall | None:
            sent.append(json.dumps(request))
            return next(calls, None)

        calls = steps()
        with stand_in.serving(script) as url:
            program = PROGRAMS[host](modules, user, url)
            run(*program.first, "Run the database migrations", **program.environ)
            key = _NAMESPACE, "database migrations", "run with"
            there.correct(*key, "make migrate-new", "it was renamed", wait_for=1)
            turns = len(sent)
            run(*program.again, "Thanks", **program.environ)
        if log:
            (log / f"{host}.jsonl").write_text("\n".join(sent))
        lab.sync()
        stored = there.get(_NAMESPACE, "ledger", "unit").claims
        return {
            "the brief": "Pinned:" in sent[0] and "Thursday" in sent[0],
            "a prompt's facts": "migrate-old" in sent[0].partition("May bear on this")[2],
            "news after a tool": "it moved" in sent[1] and here.status().healthy,
            "news on the next turn": "it was renamed" in sent[turns],
            "a tool call stores": [claim.provenance.get("agent") for claim in stored] == [host],
            "one request at stop": turns == len(sent) - 1 == 5 and _AT_STOP in sent[3],
        }


def main() -> None:
    parser = argparse.ArgumentParser("scripts/try-hosts", description=__doc__)
    parser.add_argument("hosts", nargs="*", help=f"any of {', '.join(PROGRAMS)}; by default all")
    parser.add_argument("--programs", type=Path, metavar="DIR", help="where npm has put them")
    parser.add_argument("--log", type=Path, metavar="DIR", help="for the requests to the model")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not given.inside:
        with tempfile.TemporaryDirectory() as folder:
            if given.programs is None:  # no code of theirs runs outside the namespace
                install = "npm", "install", "--ignore-scripts", "--prefix", folder, *PACKAGES
                subprocess.run(install, check=True)
            again = sys.executable, "-m", "scripts.real_hosts", "--programs", folder, *sys.argv[1:]
            apart = "unshare", "--net", *(() if os.geteuid() == 0 else ("--map-root-user",))
            up = "sh", "-c", 'ip link set lo up && exec "$@" --inside', "sh"
            sys.exit(subprocess.run([*apart, *up, *again], check=False).returncode)
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("these programs run only in a network namespace of their own")
    seen = []
    for host in given.hosts or PROGRAMS:
        for what, is_so in _trial(
            host, given.programs.absolute() / "node_modules", given.log
        ).items():
            print(f"{host:<8}{what:<24}{'yes' if is_so else 'NO'}", flush=True)
            seen.append(is_so)
    sys.exit(not all(seen))


if __name__ == "__main__":
    main()
