"""Evidence recall at 10 on LoCoMo, with each turn stored as a note about its speaker."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import mean

import msgspec

from replica.memory.values import Json
from scripts.evaluation import metrics
from scripts.evaluation.searching import indexed, replica_with

_ADVERSARIAL = 5
_HITS = 10
_TURN_S = 10


class _Question(msgspec.Struct):
    question: str
    category: int
    evidence: list[str] = []


class _Turn(msgspec.Struct):
    speaker: str
    dia_id: str
    text: str
    blip_caption: str | None = None


class _Sample(msgspec.Struct):
    sample_id: str
    conversation: dict[str, str | list[_Turn]]
    qa: list[_Question]


def _claims(sample: _Sample) -> list[dict[str, Json]]:
    claims = []
    for name, turns in sample.conversation.items():
        if isinstance(turns, list):
            began = f"{sample.conversation[f'{name}_date_time']} +0000"
            start = datetime.strptime(began, "%I:%M %p on %d %B, %Y %z").astimezone(UTC)
            for number, turn in enumerate(turns):
                key = {"namespace": sample.sample_id, "subject": turn.speaker, "predicate": "note"}
                text = turn.text + (f" [{turn.blip_caption}]" if turn.blip_caption else "")
                at = start + timedelta(seconds=number * _TURN_S)
                said = {"value": text, "timestamp": at, "provenance": {"turn": turn.dia_id}}
                claims.append({"type": "claim", **key, **said})
    return claims


async def run(path: Path, model: str | None) -> str:
    samples = msgspec.json.decode(path.read_bytes(), type=list[_Sample])
    recall = defaultdict[str, list[float]](list)
    async with replica_with(model, [c for sample in samples for c in _claims(sample)]) as memory:
        await indexed(memory)
        for sample in samples:
            for asked in sample.qa:
                evidence = set(re.findall(r"D\d+:\d+", " ".join(asked.evidence)))
                if evidence and asked.category != _ADVERSARIAL:
                    hits = await memory.search(asked.question, sample.sample_id, limit=_HITS)
                    found = evidence & {hit.claim.provenance["turn"] for hit in hits.items}
                    for row in (sample.sample_id, "All"):
                        recall[row].append(len(found) / len(evidence))
    names = sorted(recall, key=lambda name: name == "All")
    rows = [[name, str(len(recall[name])), f"{mean(recall[name]):.3f}"] for name in names]
    return metrics.table(["Conversation", "Questions", f"Evidence recall at {_HITS}"], rows)
