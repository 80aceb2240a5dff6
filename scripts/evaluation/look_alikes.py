"""How many rivals are found among facts that are written as notes, in varied wording."""

from pathlib import Path

import msgspec

from scripts.evaluation import metrics
from scripts.evaluation.searching import replica_with


class _Note(msgspec.Struct):
    text: str
    about: str
    """Notes that share it are rivals. The replica never sees it."""


async def run(path: Path, model: str | None) -> str:
    notes = msgspec.json.Decoder(_Note).decode_lines(path.read_bytes())
    about: dict[str, str] = {}
    found, alarms = list[bool](), list[bool]()
    async with replica_with(model) as memory:
        for note in notes:
            claim_id = (await memory.claim("notes", "facts", "note", note.text)).claim_id
            shown = [about[hit.claim.claim_id] for hit in (await memory.similar(claim_id)).items]
            if note.about in about.values():
                found.append(note.about in shown)
            else:
                alarms.append(bool(shown))
            about[claim_id] = note.about
    row = [
        f"{sum(some) / (len(some) or 1):.1%} ({sum(some)}/{len(some)})" for some in (found, alarms)
    ]
    return metrics.table(["Rivals found", "False alarms"], [row])
