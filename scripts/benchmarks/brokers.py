"""What a second broker costs, and what the loss of either does."""

import tempfile
from functools import partial
from pathlib import Path

from replica.lab import broker_drill
from replica.lab.cluster import broker_names, local_url
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report


def run(report: Report, quick: bool) -> None:
    size = 100 if quick else 20_000
    with tempfile.TemporaryDirectory() as folder:
        one, two = map(
            partial(_catch_up_bytes, workload.write_file(Path(folder) / "c.jsonl", size)), (1, 2)
        )
    what = f"catch-up traffic on {size:,} ops, with two brokers against one"
    report.at_most(what, two / one, 1.1, "times", f"{two / size:.0f} B an op")
    for step in broker_drill.run_drill(3).steps:
        if step.name.startswith("kill"):
            slowest_s = step.spread_s if step.ok and step.spread_s else float("inf")
            report.at_most(f"{step.name}: the slowest write to reach all", slowest_s, 3, "s")


def _catch_up_bytes(claims: Path, brokers: int) -> int:
    """All that the newcomer sends and receives."""
    with rig.cluster_of(["alpha", "bravo"]) as cluster:
        alpha, bravo = cluster["alpha"], cluster["bravo"]
        for name in broker_names(brokers)[1:]:
            alpha.add_broker(local_url(cluster.start_broker("mosquitto", None, name)))
        bravo.set_online(False)
        rig.command(cluster, "alpha", "import", claims)
        before = bravo.status().broker
        bravo.set_online(True)
        rig.wait_for_ops(bravo, alpha.status().ops)
        after = bravo.status().broker
    return after.bytes_received + after.bytes_sent - before.bytes_received - before.bytes_sent
