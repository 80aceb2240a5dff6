"""How rivals fare that are worded as agents word them: at the write, and in the review queue."""

import asyncio
import random
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from replica import Pair, Replica, Suspect
from replica.daemon.config import LlmConfig
from replica.limits import MAX_PAGE
from scripts.evaluation import metrics
from scripts.evaluation.searching import indexed, peer_of, replica_with

_ORDERS = 20


class _Fact(msgspec.Struct):
    subject: str
    predicate: str
    value: str


class _Labelled(msgspec.Struct):
    """Any two facts of different pairs are both true. The replica never sees a label."""

    project: str
    kind: Literal["rival", "same", "related"]
    a: _Fact
    b: _Fact


class Side(NamedTuple):
    pair: int
    kind: str
    claim: tuple[str, str, str, str]


def labelled(path: Path) -> list[_Labelled]:
    return msgspec.json.Decoder(_Labelled).decode_lines(path.read_bytes())


def shuffled(path: Path, seed: int) -> list[Side]:
    sides = [
        Side(number, pair.kind, (pair.project, fact.subject, fact.predicate, fact.value))
        for number, pair in enumerate(labelled(path))
        for fact in (pair.a, pair.b)
    ]
    random.Random(seed).shuffle(sides)
    return sides


def share(counts: Counter[str], part: str, whole: str) -> str:
    return f"{counts[part] / (counts[whole] or 1):.1%} ({counts[part]}/{counts[whole]})"


async def run(path: Path, model: str | None) -> str:
    counts = Counter[str]()
    for seed in range(_ORDERS):
        counts += await _at_the_write(shuffled(path, seed), model)
        async with _apart(shuffled(path, seed), model) as (hosts, by_id):
            queued = [pair for host in hosts for pair in await _queue(host)]
            counts.update(queued=len(queued), claims=len(by_id), met=len(_rivals(queued, by_id)))
    rows = [
        ["The rival is among the nearest", share(counts, "near", "rivals")],
        ["Written apart, the pair reaches a queue", share(counts, "met", "rivals")],
        ["Pairs queued for each claim", f"{counts['queued'] / counts['claims']:.2f}"],
        ["The rival is a look-alike", share(counts, "alike", "rivals")],
        ["Look-alikes that are false", share(counts, "false", "alarms")],
    ]
    return metrics.table([f"In {_ORDERS} orders", ""], rows)


async def _at_the_write(sides: Sequence[Side], model: str | None) -> Counter[str]:
    counts, pair_of = Counter[str](), dict[str, int]()
    async with replica_with(model) as memory:
        for side in sides:
            done = await memory.claim(*side.claim, with_rivals=True, with_nearby=True)
            near, alike = (
                [pair_of[h.claim.claim_id] for h in some] for some in (done.nearby, done.similar)
            )
            is_rival = side.kind == "rival" and side.pair in pair_of.values()
            is_found = is_rival and side.pair in alike
            counts.update(rivals=is_rival, near=is_rival and side.pair in near, alike=is_found)
            counts.update(alarms=len(alike), false=len(alike) - is_found)
            pair_of[done.claim_id] = side.pair
    return counts


@asynccontextmanager
async def _apart(
    sides: Sequence[Side], model: str | None
) -> AsyncIterator[tuple[Sequence[Replica], dict[str, Side]]]:
    """Two replicas that each wrote and compared one side of every pair, and then merged."""
    async with (
        replica_with(model) as first,
        peer_of(first, model) as second,
    ):
        hosts, by_id, writer = (first, second), dict[str, Side](), dict[int, int]()
        for position, side in enumerate(sides):
            writer[side.pair] = 1 - writer.get(side.pair, position % 2)
            by_id[(await hosts[writer[side.pair]].claim(*side.claim)).claim_id] = side
        for host in hosts:
            await _queue(host)
        await first.merge(second)
        await second.merge(first)
        yield hosts, by_id


async def _queue(host: Replica) -> list[Pair]:
    await indexed(host)
    page = await host.review(limit=MAX_PAGE)
    found = [*page.items]
    while page.next:
        page = await host.review(limit=MAX_PAGE, cursor=page.next)
        found += page.items
    return found


def _rivals(pairs: Iterable[Pair | Suspect], by_id: dict[str, Side]) -> set[int]:
    both = ((by_id[pair.a.claim_id], by_id[pair.b.claim_id]) for pair in pairs)
    return {a.pair for a, b in both if a.pair == b.pair and a.kind == "rival"}


async def judged(path: Path, model: str | None, url: str, judge: str) -> str:
    """What the `[llm]` endpoint makes of one replica's queue."""
    llm = LlmConfig(
        url, judge, timeout="10m", judge="suggest", judge_all=True, max_calls_per_hour=9999
    )
    sides, by_id = shuffled(path, 0), dict[str, Side]()
    async with replica_with(model) as writer:
        for side in sides:
            by_id[(await writer.claim(*side.claim)).claim_id] = side
        queued = await _queue(writer)
        async with peer_of(writer, model, llm) as host:
            await host.merge(writer)
            await indexed(host)
            await host.review()
            while (status := await host.status()).search.to_judge:
                if problems := [warning for warning in status.warnings if judge in warning]:
                    raise ValueError(problems[0])
                await asyncio.sleep(1)
            alarms = [s for s in (await host.suspects(limit=MAX_PAGE)).items if s.judged_by]
            left = len(await _queue(host))
    found = len(_rivals(alarms, by_id))
    counts = Counter(found=found, rivals=sum(side.kind == "rival" for side in sides) // 2)
    counts.update(false=len(alarms) - found, alarms=len(alarms), left=left, queued=len(queued))
    shares = ("found", "rivals"), ("false", "alarms"), ("left", "queued")
    headings = ["Rivals found", "Alarms that are false", "Pairs with no usable verdict"]
    return metrics.table(headings, [[share(counts, *parts) for parts in shares]])
