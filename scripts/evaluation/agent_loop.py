"""An agent that may check some facts at their source before it acts, on generated tasks.

Every surface gets the same tasks, the same number of checks and the same policy: check where it
abstained, then where it showed a conflict, then anywhere. A check writes a correction.
"""

import random
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from replica import Replica
from scripts.evaluation import metrics, surfaces
from scripts.evaluation.metrics import Key, Task

_KINDS = ("agreed", "updated", "simultaneous", "rumour", "retracted", "uncontested error")
_START = datetime(2025, 1, 1, tzinfo=UTC)


async def _plant(replicas: Sequence[Replica], key: Key, rng: random.Random) -> Task:
    kind, (first, second) = rng.choice(_KINDS), rng.sample(replicas, 2)
    soon = _START + timedelta(seconds=rng.uniform(1, 120))
    sometime = _START + timedelta(seconds=10 ** rng.uniform(1, 5))
    if kind == "agreed":
        earlier, later = "right", "right"
    elif kind == "updated":
        earlier, later = "wrong", "right"
    elif kind == "simultaneous":
        earlier, later = rng.sample(("right", "wrong"), 2)
    else:
        earlier, later = "wrong" if kind == "uncontested error" else "right", "wrong"
    cited = []
    if kind == "rumour":
        cited = [(await first.evidence(key[0], "source", {"quality": "primary"})).evidence_id]
    await first.claim(*key, earlier, timestamp=_START, evidence_ids=cited)
    written = await second.claim(
        *key, later, timestamp=soon if kind == "simultaneous" else sometime
    )
    if kind == "retracted":
        await second.retract(written.claim_id, reason="misread")
    return Task(key, () if kind == "simultaneous" else ("right",), kind == "retracted")


async def run(seed: int, tasks: int, checks: int) -> str:
    rows = []
    for surface in surfaces.SURFACES:
        rng = random.Random(seed)
        async with surfaces.three_replicas() as replicas:
            planted = [
                await _plant(replicas, ("loop", f"task-{n}", "is"), rng) for n in range(tasks)
            ]
            memory = await surfaces.merged(replicas)
            before = [await surfaces.ask(memory, surface, task) for task in planted]
            doubts = sorted(before, key=lambda o: (o.answer is not None, not o.surfaced))
            after = doubts[checks:]
            for task in (outcome.task for outcome in doubts[:checks]):
                await memory.correct(*task.key, "right", "checked at the source")
                after.append(
                    await surfaces.ask(memory, surface, replace(task, accepted=("right",)))
                )
        rows.append([surface, *metrics.six(before), *metrics.six(after)[:2]])
    return metrics.table(
        ["Surface", *metrics.COLUMNS, "Accuracy after", "False certainty after"], rows
    )
