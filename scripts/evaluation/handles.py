"""Correcting by `claim_id` against correcting by `claim_ref`, on generated tasks."""

import random
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from replica import Replica
from scripts.evaluation import metrics, surfaces
from scripts.evaluation.metrics import Key, Task

KINDS = ("Seen", "Unseen", "Repeated", "Changed back")
_START = datetime(2025, 1, 1, tzinfo=UTC)


async def _plant(
    replicas: Sequence[Replica], key: Key, kind: str, handle: str, rng: random.Random
) -> Task:
    corrector, other = rng.sample(replicas, 2)
    corrected_at = _START + timedelta(seconds=10 ** rng.uniform(1, 4))
    later = corrected_at + timedelta(seconds=10 ** rng.uniform(1, 4))
    await (other if kind == "Unseen" else corrector).claim(*key, "old", timestamp=_START)

    seen = (await corrector.get(*key)).claims
    await corrector.claim(*key, "new", timestamp=corrected_at)
    if handle == "claim_ref":
        namespace, subject, predicate = key
        await corrector.retract(
            namespace=namespace, subject=subject, predicate=predicate, value="old", reason="stale"
        )
    for claim in seen if handle == "claim_id" else ():
        await corrector.retract(claim.claim_id, reason="stale")

    if kind == "Repeated":  # by an agent that still goes by its old notes
        await other.claim(*key, "old", timestamp=later)
    if kind == "Changed back":
        await corrector.correct(*key, "old", "it changed again", timestamp=later)
    return Task(key, ("old" if kind == "Changed back" else "new",), is_correction=True)


async def run(seed: int, tasks: int) -> str:
    rows, kinds = [], [KINDS[number % len(KINDS)] for number in range(tasks)]
    for handle in ("claim_id", "claim_ref"):
        rng = random.Random(seed)
        async with surfaces.three_replicas() as replicas:
            planted = [
                await _plant(replicas, ("handles", f"task-{n}", "is"), kind, handle, rng)
                for n, kind in enumerate(kinds)
            ]
            memory = await surfaces.merged(replicas)
            outcomes = [await surfaces.ask(memory, "StateFuse, conservative", t) for t in planted]
        by_kind = (outcomes[start :: len(KINDS)] for start in range(len(KINDS)))
        recovered = [metrics.share(outcome.right for outcome in some) for some in by_kind]
        rows.append([f"`{handle}`", *metrics.six(outcomes), *recovered])
    return metrics.table(["Handle", *metrics.COLUMNS, *KINDS], rows)
