"""What a scoped member costs, and what many scopes cost a full member."""

from functools import partial

import msgspec

from crypto.envelope import read_header
from crypto.ids import from_text
from replica.client.blocking import Client
from replica.lab.cluster import LocalCluster
from replica.retention import bundles
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

_TEAMS = 100


def run(report: Report, quick: bool) -> None:
    size, scopes = (1000, 2) if quick else (1_000_000, 20)
    with rig.cluster_of(["alpha", "full"]) as cluster:
        alpha = cluster["alpha"]
        cluster.stop("full")
        with (path := cluster.directory / "claims.jsonl").open("wb") as file:
            for number, claim in enumerate(workload.claims(size)):
                team = {"namespace": f"team{number // 10 % _TEAMS}"}
                file.write(msgspec.json.encode(claim | team) + b"\n")
        rig.command(cluster, "alpha", "import", path)
        cluster.start("full")
        whole = _cost(cluster, "full")
        cluster.add(["member0"], alpha.invite(reads=["team0"]).token)
        part = _cost(cluster, "member0")
        control = _control_bytes(cluster, "member0")
        for what, ours, theirs in zip(("traffic", "disk"), part, whole, strict=True):
            raw = f"{ours / 1e6:.1f} of {theirs / 1e6:.0f} MB; control ops are {control:,} bytes"
            work = f"{what} of a member scoped to 1% of {size:,} ops"
            report.at_most(work, 100 * ours / theirs, 3, "%", raw)
        _many_scopes(report, cluster, scopes, 20 if quick else 500)


def _cost(cluster: LocalCluster, name: str) -> tuple[int, int]:
    """Bytes through its link until it has caught up, and on its disk once search has too."""
    client = cluster[name]
    client.sync(1, rig.PATIENCE_S)
    link = client.status().broker
    client.search("anything")
    cluster.stop(name)  # which empties the write-ahead logs
    disk = rig.disk_bytes(cluster, name)
    cluster.start(name)
    return link.bytes_received + link.bytes_sent, disk


def _control_bytes(cluster: LocalCluster, name: str) -> int:
    cluster[name].export_bundle(path := cluster.directory / "share.bundle")
    with path.open("rb") as file:
        held = [op for _, op in bundles.read(file, from_text(cluster[name].status().cluster))]
    control = (op for op in held if (header := read_header(op.content)) and not header.namespace)
    return sum(len(op.signature) + len(op.content) for op in control)


def _many_scopes(report: Report, cluster: LocalCluster, scopes: int, writes: int) -> None:
    alpha, names = cluster["alpha"], [f"member{n}" for n in range(scopes)]
    cluster.stop("full")
    with rig.sampling(partial(rig.resident_mb, cluster, "alpha"), 0.5) as resident:
        for number, name in enumerate(names[1:], 1):
            cluster.add([name], alpha.invite(reads=[f"team{number}"]).token)
        for name in names:
            cluster[name].sync(1, rig.PATIENCE_S)
        for name in names:
            cluster[name].search("anything")
        with rig.cluster_of(["alpha", "bravo"]) as plain:
            turns = (partial(_write, number=n, scopes=scopes) for n in range(writes))
            plain_s, scoped_s = rig.in_turns(turns, plain["alpha"], alpha)
    what = f"a write with {scopes} scoped members online, against one with a single full peer"
    report.at_most(what, scoped_s / plain_s, 1.5, "times", f"{scoped_s * 1e3:.2f} ms")
    report.at_most(f"memory of a full member with {scopes} scopes", max(resident), 300, "MB")


def _write(client: Client, number: int, scopes: int) -> None:
    client.claim(f"team{number % scopes}", f"new-{number}", "is", number)
