"""The working tree against the latest release, in turns, so that any drift cancels out."""

import asyncio
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from replica.agents.tool_calls import ToolCaller, tool_caller
from replica.client import wire
from replica.client.asynchronous import AsyncClient
from replica.client.blocking import Client
from replica.client.calls import MemoryCalls
from replica.client.methods import Call
from replica.lab.cluster import LocalCluster, throwaway_cluster, wait_until
from scripts import releases
from scripts.benchmarks import rig, searching, workload
from scripts.benchmarks.report import Report

_RELEASE = os.environ.get("RELEASE", releases.LATEST)
_WRITERS = 32


class _Side:
    """A cluster whose daemons all run one version."""

    def __init__(self, cluster: LocalCluster, python: list[str]) -> None:
        self.cluster, self._python = cluster, python
        cluster.start_broker("mosquitto")
        assert cluster.broker is not None
        self.run("alpha", "init", "--name", "alpha", "--broker", cluster.broker.urls[0])
        self.start("alpha")

    def _command(self, name: str) -> list[str | Path]:
        return [*self._python, "-m", "replica", "--home", self.cluster.home(name).path]

    def run(self, name: str, *arguments: str | Path) -> None:
        subprocess.run([*self._command(name), *arguments], capture_output=True, check=True)

    def start(self, name: str) -> None:
        self.cluster.spawn(name, [*self._command(name), "serve"])
        self.cluster.wait_for(name, partial(self.cluster.is_serving, name))
        self.cluster.wait_for_broker(name)

    def tools(self) -> AbstractContextManager[ToolCaller]:
        return tool_caller([*self._command("alpha"), "mcp", "--namespace", workload.NAMESPACE])

    @contextmanager
    def newcomer(self, name: str) -> Iterator[None]:
        """A member that has joined, and is offline with none of the claims."""
        alpha = self.cluster["alpha"]
        self.run(name, "join", alpha.invite().token, "--name", name)
        alpha.set_online(False)
        self.start(name)
        self.cluster[name].set_online(False)
        alpha.set_online(True)
        self.cluster.wait_for_broker("alpha")
        yield
        self.cluster.stop(name)


def run(report: Report, quick: bool) -> None:
    try:
        pythons = releases.python(_RELEASE), ["env", sys.executable, "-P"]
    except releases.MissingReleaseError as error:
        report.note(f"against {_RELEASE}", f"skipped: {error}")
        return
    with throwaway_cluster() as first, throwaway_cluster() as second:
        old, new = _Side(first, pythons[0]), _Side(second, pythons[1])

        def compare(what: str, before_s: float, now_s: float) -> None:
            measured = f"{now_s / before_s:.2f} times ({now_s * 1e3:,.2f} ms)"
            report.note(f"{what}, against {_RELEASE}", measured)

        for what, turns in _requests(20 if quick else 3000).items():
            _wait_for_quiet(old, new)
            compare(what, *rig.in_turns(turns, old, new))
        size, rounds = (100, 1) if quick else (100_000, 6)
        compare(f"catch-up on {size:,} ops", *_catching_up(old, new, size, rounds))


def _requests(count: int) -> dict[str, list[Callable[[_Side], object]]]:
    calls, claims = MemoryCalls(), list(workload.claims(count))

    def sending(made: list[Call[Any]]) -> list[Callable[[_Side], object]]:
        return [partial(_send, wire.to_http(call)) for call in made]

    keys = [(c["namespace"], c["subject"], c["predicate"]) for c in claims]
    return {
        "one durable write": sending([calls.claim(**claim) for claim in claims]),
        "reading one fact": sending([calls.get(*key) for key in keys]),
        "a search": sending([calls.search(str(c["value"]), limit=5) for c in claims[::10]]),
        f"{_WRITERS} writers at once": [partial(_at_once, n) for n in range(2 + count // 50)],
        "`replica get` as a whole process": [_get] * (2 + count // 50),
    }


def _send(request: wire.HttpRequest, side: _Side) -> None:
    side.cluster["alpha"]._fetch(request)


def _get(side: _Side) -> None:
    side.run("alpha", "get", *workload.key(0))


def _at_once(turn: int, side: _Side) -> None:
    async def write_all() -> None:
        async with AsyncClient(side.cluster.home("alpha").path) as client:

            async def write(writer: int) -> None:
                for n in range(5):
                    await client.claim("crowd", f"{turn}-{writer}-{n}", "is", n)

            await asyncio.gather(*map(write, range(_WRITERS)))

    asyncio.run(write_all())


def _catching_up(old: _Side, new: _Side, size: int, rounds: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        claims = workload.write_file(Path(folder) / "claims.jsonl", size)
        for side in (old, new):
            side.run("alpha", "import", claims)
            side.cluster["alpha"].search("everything is indexed")
            searching.skip_comparing(side.cluster, "alpha", partial(side.start, "alpha"))
    _wait_for_quiet(old, new)
    took: dict[_Side, list[float]] = {old: [], new: []}
    for number in range(rounds):
        for side in (new, old) if number % 2 else (old, new):
            with side.newcomer(name := f"late{number}"):
                late, total = side.cluster[name], side.cluster["alpha"].status().ops
                connecting = rig.seconds(partial(late.set_online, True))
                took[side].append(connecting + rig.seconds(partial(rig.wait_for_ops, late, total)))
    return median(took[old]), median(took[new])


def _wait_for_quiet(*sides: _Side) -> None:
    """Or the indexing and comparing that earlier work left would be timed with the next."""
    for side in sides:
        wait_until(partial(_is_idle, side.cluster["alpha"]), "the search index", rig.PATIENCE_S)


def _is_idle(client: Client) -> bool:
    time.sleep(0.2)
    search = client.status().search
    return not (search.pending or search.to_compare)


def remembering(report: Report, quick: bool) -> None:
    """MCP's `remember`, as each version's own server answers it."""
    try:
        pythons = releases.python(_RELEASE), ["env", sys.executable, "-P"]
    except releases.MissingReleaseError as error:
        report.note(f"against {_RELEASE}", f"skipped: {error}")
        return
    size, prose = 200 if quick else 100_000, searching.Prose(1)
    with throwaway_cluster() as first, throwaway_cluster() as second:
        sides = _Side(first, pythons[0]), _Side(second, pythons[1])
        claims = prose.write_file(first.directory / "claims.jsonl", [workload.NAMESPACE], size)
        for side in sides:
            side.run("alpha", "import", claims)
            side.cluster["alpha"].search("everything is indexed")
        for how in ("by words", "with a model"):
            for side in sides:
                start = partial(side.start, "alpha")
                if how == "with a model":
                    searching.use_model(
                        side.cluster, "alpha", with_made_up_vectors=True, start=start
                    )
                searching.skip_comparing(side.cluster, "alpha", start)
            with sides[0].tools() as old, sides[1].tools() as new:
                for kind in ("note", "fact"):
                    facts = [_fact(prose, kind, n) for n in range(3 if quick else 200)]
                    turns = [partial(_remember, fact) for fact in facts]
                    before_s, now_s = rig.in_turns(turns, old, new)
                    what = (
                        f"`remember` of a {kind} among {size:,} claims, {how}, against {_RELEASE}"
                    )
                    report.at_most(what, now_s / before_s, 1.2, "times", f"{now_s * 1e3:.1f} ms")


def _fact(prose: searching.Prose, kind: str, number: int) -> dict[str, str]:
    if kind == "note":
        return {"subject": "team", "predicate": "note", "value": prose.sentence(6, 14)}
    predicate = workload.key(number)[2]
    return {"subject": prose.sentence(1, 2), "predicate": predicate, "value": prose.sentence(1, 6)}


def _remember(fact: dict[str, str], tools: ToolCaller) -> None:
    tools.call("remember", fact)
