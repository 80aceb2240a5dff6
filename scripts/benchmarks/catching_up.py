"""Catch-up with and without old erasures, and Hypercore's replication of the same claims."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

_HYPERCORE = "hypercore@11.39.5"
_PROGRAM = Path(__file__).with_name("hypercore.js")
_ERASURES = 50


def run(report: Report, quick: bool) -> None:
    size = 100 if quick else 100_000
    with tempfile.TemporaryDirectory() as folder:
        claims = workload.write_file(Path(folder) / "claims.jsonl", size)
        rates = []
        for erasures in (0, 2 if quick else _ERASURES):
            rates.append(rate := size / _catch_up_s(claims, erasures))
            what = f"catch-up, {size:,} ops, after {erasures} erasures"
            report.at_least(what, rate / rig.verify_rate(), 1, "V", f"{rate:,.0f} ops/s")
        if quick or not (shutil.which("node") and shutil.which("npm")):
            report.note("Hypercore", "skipped: it needs Node, and a run that is not quick")
            return
        rate = size / _hypercore_s(claims, size)
        measured = f"{rate:,.0f} blocks/s; catch-up is {rates[0] / rate:.2f} times that"
        report.note(f"{_HYPERCORE}, {size:,} claims", measured)


def _catch_up_s(claims: Path, erasures: int) -> float:
    with rig.cluster_of(["alpha", "bravo"]) as cluster:
        alpha, bravo = cluster["alpha"], cluster["bravo"]
        bravo.set_online(False)
        for number in range(erasures):
            alpha.erase([alpha.claim("vault", "key", "is", number).claim_id], "a secret")
        rig.command(cluster, "alpha", "import", claims)
        total = alpha.status().ops
        connecting = rig.seconds(lambda: bravo.set_online(True))
        return connecting + rig.seconds(lambda: rig.wait_for_ops(bravo, total))


def _hypercore_s(claims: Path, size: int) -> float:
    folder = claims.parent
    install = ["npm", "install", "--prefix", str(folder), "--ignore-scripts", _HYPERCORE]
    subprocess.run(install, check=True, stdout=subprocess.DEVNULL)
    environment = {**os.environ, "NODE_PATH": str(folder / "node_modules")}
    serve: list[str | Path] = ["node", _PROGRAM, "serve", folder / "source", claims]
    with subprocess.Popen(serve, env=environment, stdout=subprocess.PIPE, text=True) as source:
        try:
            assert source.stdout is not None
            fetch = [*serve[:2], "fetch", folder / "copy", *source.stdout.readline().split()]
            answer = subprocess.check_output(fetch, env=environment, timeout=rig.PATIENCE_S)
        finally:
            source.terminate()
    blocks, took = answer.split()
    if int(blocks) != size:
        raise RuntimeError(f"Hypercore fetched {int(blocks):,} of {size:,} blocks")
    return float(took)
