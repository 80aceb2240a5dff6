"""Ways of showing the same merged memory to an agent: the product's two, and the baselines.

The paper names its baselines and does not define them, so these are our reading:
    multi-value   every active value is shown, without evidence or corrections to rank them
    raw log       every claim ever made, with no retraction applied and no conflict pointed out
    collapsed     one value per key, the newest
The first two answer with the newest claim, or abstain on a close call if they are conservative.
"""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from datetime import timedelta

from replica import Claim, Replica
from scripts.evaluation.metrics import Outcome, Task

SURFACES = (
    *("StateFuse, heuristic", "StateFuse, conservative"),
    *("Multi-value", "Multi-value, conservative"),
    *("Raw log", "Raw log, conservative"),
    "Collapsed",
)


@asynccontextmanager
async def three_replicas() -> AsyncIterator[tuple[Replica, Replica, Replica]]:
    async with (
        Replica.in_memory("alpha") as alpha,
        Replica.in_memory("bravo", join=alpha) as bravo,
        Replica.in_memory("charlie", join=alpha) as charlie,
    ):
        yield alpha, bravo, charlie


async def merged(replicas: Sequence[Replica]) -> Replica:
    for other in replicas[1:]:
        await replicas[0].merge(other, strict=True)
    return replicas[0]


def _newest(claims: Sequence[Claim], *, conservative: bool) -> str | None:
    if not claims:
        return None
    top, *rest = sorted(claims, key=lambda claim: claim.timestamp, reverse=True)
    rival = next((claim for claim in rest if claim.value != top.value), None)
    is_close = (
        rival is not None
        and top.timestamp - rival.timestamp <= timedelta(seconds=300)
        and round(abs(top.confidence - rival.confidence), 9) <= 0.05
    )
    return None if conservative and is_close else str(top.value)


async def ask(memory: Replica, surface: str, task: Task) -> Outcome:
    conservative = surface.endswith("conservative")
    fact = await memory.get(*task.key, resolver="conservative" if conservative else "heuristic")
    disputed = len({claim.value for claim in fact.claims}) > 1
    if surface.startswith("StateFuse"):
        return Outcome(task, next(iter(fact.values), None), fact.conflict is not None, disputed)
    if surface.startswith("Multi-value"):
        return Outcome(task, _newest(fact.claims, conservative=conservative), disputed, disputed)
    log = [entry.claim for entry in (await memory.history(*task.key)).items if entry.claim]
    return Outcome(task, _newest(log, conservative=conservative), False, disputed)
