"""Reads over TCP, and many members that come and go."""

import asyncio
import shutil
import time
from contextlib import ExitStack
from functools import partial

import trustme

from crypto.invitation import Invitation
from replica import Client, Replica
from replica.client import wire
from replica.client.calls import MemoryCalls
from replica.daemon import homes
from replica.daemon.config import BrokerConfig
from replica.lab.cluster import LocalCluster, free_port, throwaway_cluster
from scripts import nats
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

_AT_ONCE = 6
_WRITES_EACH = 5
_AWAY_S = 3


def tcp(report: Report, quick: bool) -> None:
    size = 100 if quick else 10_000
    reads = [wire.to_http(MemoryCalls().get(*workload.key(n))) for n in range(size // 5)]
    with rig.cluster_of(["alpha"]) as cluster:
        alpha, authority, pem = cluster["alpha"], trustme.CA(), cluster.directory / "tls.pem"
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(str(pem))
        authority.cert_pem.write_to_path(ca_file := str(cluster.directory / "ca.pem"))
        alpha.batch([{"type": "claim", **claim} for claim in workload.claims(size)])
        token = alpha.create_token("reader", [workload.NAMESPACE]).token
        tls = {"REPLICA_TLS_CERT": str(pem), "REPLICA_TLS_KEY": str(pem)}
        for scheme, settings in (("http", {}), ("https", tls)):
            cluster.stop("alpha")
            cluster.start("alpha", REPLICA_LISTEN=(at := f"127.0.0.1:{free_port()}"), **settings)
            with Client(url=f"{scheme}://{at}", token=token, ca_file=ca_file) as remote:
                turns = (partial(Client._fetch, request=read) for read in reads)
                near_s, far_s = rig.in_turns(turns, alpha, remote)
            what = f"a read over {scheme} with a confined token, against the socket"
            report.at_most(what, far_s / near_s, 1.5, "times", f"{far_s * 1e3:.2f} ms")


def ephemeral(report: Report, quick: bool) -> None:
    if not (program := shutil.which("nats-server")):
        report.note("ephemeral members", "skipped: it needs nats-server")
        return
    size, lasting = 4 if quick else 200, ["alpha", "bravo", "charlie"]
    with ExitStack() as stack:
        urls = [*nats.start(cluster := stack.enter_context(throwaway_cluster()), program)]
        cluster.add(lasting)
        alpha, started = cluster["alpha"], time.monotonic()
        invitation = Invitation.from_token(alpha.invite(uses=size, ephemeral_s=_AWAY_S).token)
        written = asyncio.run(_come_and_go(cluster, invitation, urls, size))
        while sum(member.retired for member in alpha.status().members) < size:
            if time.monotonic() - started > rig.PATIENCE_S:
                raise TimeoutError("not every member was retired")
            time.sleep(0.25)
        cluster.sync(lasting, rig.PATIENCE_S)
        took = time.monotonic() - started
        shown = [
            {c.claim_id for c in cluster[n].view("pods", limit=1000).selected} for n in lasting
        ]
    lost = written - set.intersection(*shown)
    what = f"replicated writes lost, of {size} ephemeral members on three NATS nodes"
    report.at_most(
        what, len(lost), 0, "writes", f"of {len(written):,}; all retired in {took:.0f} s"
    )


async def _come_and_go(
    cluster: LocalCluster, invitation: Invitation, urls: list[str], size: int
) -> set[str]:
    """Each is a whole replica with a home of its own, though they share this process."""
    written, slots = set[str](), asyncio.Semaphore(_AT_ONCE)

    async def pod(number: int) -> None:
        home, broker = cluster.home(name := f"pod{number}"), BrokerConfig(urls[number % len(urls)])
        async with slots:
            await homes.join_cluster(home, invitation, name, broker, 120, unattended=True)
            async with Replica.open(home.path) as memory:
                for n in range(_WRITES_EACH):
                    done = await memory.claim("pods", name, "note", n, wait_for=1, timeout=120)
                    written.add(done.claim_id)
            shutil.rmtree(home.path)

    await asyncio.gather(*map(pod, range(size)))
    return written
