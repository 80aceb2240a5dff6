"""A cluster after a busy year, in turns with a new one that holds the same live facts."""

import asyncio
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, astuple

from crypto.envelope import read_header
from replica.client import wire
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.lab.cluster import LocalCluster
from scripts.benchmarks import rig, workload, year
from scripts.benchmarks.report import Report

calls = MemoryCalls()

_COPIED = ("value", "confidence", "provenance")


def run(report: Report, quick: bool) -> None:
    past = year.Year(3, 4, 60) if quick else year.Year(365, 1000, 10_000)
    count = 5 if quick else 500
    with rig.cluster_of(["alpha"]) as old, rig.cluster_of(["alpha"]) as new:
        old.stop("alpha")
        took = rig.seconds(lambda: asyncio.run(past.live(old.home("alpha"))))
        report.note(f"living {past.days} days", f"{took:.0f} s")
        old.start("alpha")
        _copy_live_facts(old, new)
        _disk(report, old, new)
        for cluster in (old, new):
            cluster.add(["bravo"])
            cluster.sync(timeout=rig.PATIENCE_S)

        def compare(what: str, act: Callable[..., object], made: Iterable[Call[Any]]) -> None:
            turns = (partial(act, wire.to_http(call)) for call in made)
            before, after = rig.in_turns(turns, new, old)
            raw = f"{after * 1e3:.2f} ms"
            report.at_most(f"{what} after a year, against new", after / before, 1.5, "times", raw)

        def send(request: wire.HttpRequest, cluster: LocalCluster) -> None:
            cluster["alpha"]._fetch(request)

        beats = [year.heartbeat(n % year.HEARTBEATS) for n in range(count)]
        keys = [(b["namespace"], b["subject"], b["predicate"]) for b in beats]
        words = [str(claim["value"]) for claim in workload.claims(count)]
        compare("reading a heartbeat", send, (calls.get(*key) for key in keys))
        compare("reading a fact", send, (calls.get(*workload.key(n)) for n in range(count)))
        compare("a view page", send, [calls.view()] * (1 + count // 5))
        compare("a search", send, (calls.search(text, limit=5) for text in words))
        compare("a history page", send, (calls.history(*key, limit=10) for key in keys))
        compare("a heartbeat", send, (calls.correct(**beat) for beat in beats))
        fresh = list(workload.claims(2 * count, past.facts))
        compare("a write", send, (calls.claim(**claim) for claim in fresh[:count]))
        compare("a write to a peer", send, (calls.claim(**c, wait_for=1) for c in fresh[count:]))


def _copy_live_facts(old: LocalCluster, new: LocalCluster) -> None:
    alpha, cursor = old["alpha"], None
    while True:
        page = alpha.view(limit=1000, cursor=cursor)
        keys = {s.key for s in page.selected} | {c.key for c in page.surfaced_conflicts}
        claims = (claim for key in keys for claim in alpha.get(*astuple(key)).claims)
        new["alpha"].batch(
            [
                asdict(c.key) | {name: getattr(c, name) for name in _COPIED} | {"type": "claim"}
                for c in claims
            ]
        )
        if (cursor := page.next) is None:
            return


def _disk(report: Report, old: LocalCluster, new: LocalCluster) -> None:
    for cluster in (old, new):
        cluster.stop("alpha")  # which empties the WAL
    after, before = (rig.disk_bytes(cluster, "alpha") for cluster in (old, new))
    home = old.home("alpha")
    lists = _list_bytes(home.database, "SELECT content FROM ops WHERE control")
    copies = _list_bytes(home.trust_file, "SELECT content FROM trust_ops")
    rest = after - lists - copies
    raw = (
        f"{rest / 1e6:.1f} MB, with {lists / 1e6:.1f} MB of keep lists and purge lists besides, "
        f"and {copies / 1e6:.1f} MB for the keep lists' copy in trust.db"
    )
    report.at_most("disk after a year, against new", rest / before, 3, "times", raw)
    for cluster in (old, new):
        cluster.start("alpha")


def _list_bytes(database: Path, query: str) -> int:
    with closing(sqlite3.connect(database)) as db:
        headers = ((read_header(content), len(content)) for (content,) in db.execute(query))
        return sum(size for h, size in headers if h and h.kind in ("KeepList", "Purged"))
