"""MemoryAgentBench's multi-hop questions, answered by the first path under `latest`."""

from pathlib import Path

from scripts.evaluation import agentbench, metrics
from scripts.evaluation.searching import replica_with


async def run(path: Path, model: str | None) -> str:
    rows, all_right, all_asked = [], 0, 0
    for record in agentbench.load(path):
        if "_mh_" in (source := record.metadata.source):
            async with replica_with(model, agentbench.claims_of(record, 1)) as memory:
                right = 0
                for question, answers in zip(record.questions, record.answers, strict=True):
                    found = await memory.ask(source, question, resolver="latest", limit=1)
                    right += any(first.value in answers for first in found.items)
            rows.append([source, str(len(record.questions)), str(right)])
            all_right, all_asked = all_right + right, all_asked + len(record.questions)
    if not rows:
        raise ValueError("it has no multi-hop record; give the Conflict_Resolution split")
    rows.append(["All", str(all_asked), str(all_right)])
    return metrics.table(["Source", "Questions", "First path right"], rows)
