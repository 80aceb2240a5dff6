"""MemoryAgentBench's single-hop conflict questions, with its facts dealt to three replicas."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import msgspec

from replica.limits import MAX_BATCH_WRITES
from replica.memory.values import Json
from scripts.evaluation import metrics, sentences, surfaces
from scripts.evaluation.metrics import Task

_START = datetime(2024, 1, 1, tzinfo=UTC)


class _Metadata(msgspec.Struct):
    source: str


class Record(msgspec.Struct):
    context: str
    questions: list[str]
    answers: list[list[str]]
    metadata: _Metadata


def load(path: Path) -> list[Record]:
    if not (raw := path.read_bytes()).startswith(b"PAR1"):
        return msgspec.json.decode(raw, type=list[Record])
    from pyarrow import parquet

    return msgspec.convert(parquet.read_table(path).to_pylist(), list[Record])


def claims_of(record: Record, seconds_per_fact: float) -> list[dict[str, Json]]:
    """The facts carry no time, only a number, so each is dated by that."""
    claims = []
    for number, fact in re.findall(r"(?m)^(\d+)\. (.+)$", record.context):
        predicate, subject, value = sentences.read(fact)
        at = _START + timedelta(seconds=int(number) * seconds_per_fact)
        key = {"namespace": record.metadata.source, "subject": subject, "predicate": predicate}
        claims.append({"type": "claim", **key, "value": value, "timestamp": at})
    return claims


def convert(path: Path, seconds_per_fact: float) -> tuple[list[dict[str, Json]], list[Task]]:
    claims, tasks = [], []
    for record in load(path):
        if "_sh_" not in (source := record.metadata.source):
            continue
        claims += claims_of(record, seconds_per_fact)
        for question, answers in zip(record.questions, record.answers, strict=True):
            predicate, subject = sentences.read(question)
            tasks.append(Task((source, subject, predicate), tuple(answers)))
    if not tasks:
        raise ValueError("it has no single-hop record; give the Conflict_Resolution split")
    return claims, tasks


async def run(path: Path, seconds_per_fact: float) -> str:
    claims, tasks = convert(path, seconds_per_fact)
    async with surfaces.three_replicas() as replicas:
        for start in range(0, len(claims), MAX_BATCH_WRITES):
            batch = claims[start : start + MAX_BATCH_WRITES]
            for place, replica in enumerate(replicas):
                await replica.batch(batch[place::3])
        memory, rows = await surfaces.merged(replicas), []
        for surface in surfaces.SURFACES:
            outcomes = [await surfaces.ask(memory, surface, task) for task in tasks]
            rows.append([surface, *metrics.six([o for o in outcomes if o.disputed])])
    return metrics.table(["Surface", *metrics.COLUMNS], rows)
