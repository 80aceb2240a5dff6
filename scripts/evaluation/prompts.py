"""How often a prompt gets a fact that it needs, and how often one that needs none gets nothing."""

from collections import Counter
from pathlib import Path

import msgspec

from replica.limits import PROMPT_BRIEF_CHARS
from scripts.evaluation import metrics
from scripts.evaluation.rivals import labelled, share
from scripts.evaluation.searching import indexed, replica_with


class _Need(msgspec.Struct, frozen=True):
    subject: str
    predicate: str


class _Prompt(msgspec.Struct):
    project: str
    prompt: str
    needs: list[_Need]


async def run(path: Path, model: str | None) -> str:
    """Memory holds the `a` sides of `pairs.jsonl`, which is beside the prompts."""
    prompts = msgspec.json.Decoder(_Prompt).decode_lines(path.read_bytes())
    facts = [
        {"type": "claim", "namespace": pair.project, **msgspec.structs.asdict(pair.a)}
        for pair in labelled(path.with_name("pairs.jsonl"))
    ]
    counts, sizes = Counter[str](), list[int]()
    async with replica_with(model, facts) as memory:
        await indexed(memory)
        for n, one in enumerate(prompts):
            terms = one.project, one.prompt
            told = await memory.brief(*terms, budget=PROMPT_BRIEF_CHARS, conversation=str(n))
            claims = [await memory.get_claim(i) for item in told.items for i in item.claim_ids]
            is_met = any(_Need(c.key.subject, c.key.predicate) in one.needs for c in claims)
            counts.update(needy=bool(one.needs), met=is_met, others=not one.needs)
            counts.update(silent=not (one.needs or told.text))
            sizes.append(len(told.text))
    headings = ["Gets a fact that it needs", "Needs none, and gets nothing", "Most characters"]
    row = [share(counts, "met", "needy"), share(counts, "silent", "others"), f"{max(sizes):,}"]
    return metrics.table(headings, [row])
