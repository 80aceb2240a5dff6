"""Single writes, concurrent ones, how soon a peer shows them, and the command's start-up."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from replica.client import wire
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.lab.cluster import LocalCluster
from scripts.benchmarks import rig, workload
from scripts.benchmarks.report import Report

calls = MemoryCalls()


def run(report: Report, quick: bool) -> None:
    count = 64 if quick else 2000
    writes = (calls.claim(**claim) for claim in workload.claims(10**7))

    def some(number: int) -> list[Call[Any]]:
        return [next(writes) for _ in range(number)]

    with rig.cluster_of(["alpha", "bravo"]) as cluster:
        alpha, socket = cluster["alpha"], cluster.home("alpha").socket
        cluster["bravo"].set_online(False)
        write_s, e = rig.latency(alpha, some(count))
        report.note("E, the latency of `GET /v1/health`", f"{e * 1e3:.2f} ms")
        report.at_most("one durable write", write_s / e, 8, "E", f"{write_s * 1e3:.2f} ms")

        one, many = (asyncio.run(_rate(socket, some(n * count), w)) for n, w in ((1, 1), (4, 32)))
        report.at_least("32 writers against one", many / one, 3, "times", f"{many:,.0f} writes/s")

        _hot_key(report, cluster, count, some(count // 4))
        cluster["bravo"].set_online(True)
        cluster.sync()
        _spread(report, cluster, some(count // 4))
        key = workload.key(0)
        took = median(
            rig.seconds(partial(rig.command, cluster, "alpha", "get", *key)) for _ in range(11)
        )
        report.at_most("`replica get` as a whole process", took, 0.25, "s")


def _as_bytes(call: Call[Any]) -> bytes:
    request = wire.to_http(call)
    body = request.body or b""
    headers = {**request.headers, "Host": "replica", "Content-Length": len(body)}
    head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"POST {request.target} HTTP/1.1\r\n{head}\r\n".encode() + body


async def _rate(socket: Path, writes: list[Call[Any]], writers: int) -> float:
    """Bare streams, since a full client would take the daemon's share of two cores."""

    async def write(requests: Iterator[bytes]) -> None:
        reader, writer = await asyncio.open_unix_connection(socket)
        for request in requests:
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(f"a write was refused: {head!r}")
            await reader.readexactly(int(head.partition(b"Content-Length: ")[2].split()[0]))
        writer.close()

    pending, started = iter([_as_bytes(call) for call in writes]), time.perf_counter()
    await asyncio.gather(*(write(pending) for _ in range(writers)))
    return len(writes) / (time.perf_counter() - started)


def _hot_key(report: Report, cluster: LocalCluster, rivals: int, fresh: list[Call[Any]]) -> None:
    alpha, read_s = cluster["alpha"], {}
    for size in (rivals // 10, rivals):
        key = {"type": "claim", "namespace": "hot", "subject": str(size), "predicate": "is"}
        alpha.batch([{**key, "value": value} for value in range(size)])
        read_s[size] = rig.latency(alpha, [calls.get("hot", str(size), "is")] * 21)[0] / size
    hot = [calls.claim("hot", str(rivals), "is", f"rival {n}") for n in range(len(fresh))]
    (hot_s, hot_e), (fresh_s, fresh_e) = rig.latency(alpha, hot), rig.latency(alpha, fresh)
    what = f"writing to a key with {rivals:,} rivals, against a fresh key"
    report.at_most(what, (hot_s / hot_e) / (fresh_s / fresh_e), 2, "times")
    report.note(
        f"reading it, per rival, against a key with {rivals // 10}",
        f"{read_s[rivals] / read_s[rivals // 10]:.2f} times ({read_s[rivals] * 1e6:.0f} µs)",
    )


def _spread(report: Report, cluster: LocalCluster, writes: list[Call[Any]]) -> None:
    """From sending a write to one daemon until a read on the other returns it."""
    alpha, bravo = cluster["alpha"], cluster["bravo"]
    watch = bravo.watch()
    alone, spread = [], []
    for call in writes:
        write, request = wire.to_http(call), call.request
        fields = (getattr(request, name) for name in ("namespace", "subject", "predicate"))
        read = wire.to_http(calls.get(*fields))
        time.sleep(0.01)
        started = time.perf_counter()
        claim_id = wire.from_http(call, alpha._fetch(write)).claim_id
        alone.append(time.perf_counter() - started)
        next(event for event in watch if event.op_id == claim_id)
        if claim_id.encode() not in bravo._fetch(read):
            raise RuntimeError("a claim was announced before it could be read")
        spread.append(time.perf_counter() - started)
    watch.close()
    took = f"{median(spread) * 1e3:.2f} ms against {median(alone) * 1e3:.2f}"
    what = "from a write on one replica to a read on another, median"
    report.at_most(what, median(spread) / median(alone), 3, "writes", took)
