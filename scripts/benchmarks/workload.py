"""Typical claims: short text values with provenance, keys in no order, a tenth of them rivals."""

import random
from collections.abc import Iterator
from pathlib import Path

import msgspec

from replica.memory.values import Json

NAMESPACE = "project"
_PREDICATES = ("owner", "status", "deadline", "location", "depends_on", "summary")
_SYLLABLES = [consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"]
_rng = random.Random(0)
WORDS = ["".join(_rng.choices(_SYLLABLES, k=_rng.randint(2, 4))) for _ in range(20_000)]


def key(number: int) -> tuple[str, str, str]:
    number -= number % 10 == 9
    subject = f"{WORDS[number * 7919 % len(WORDS)]}-{number // len(WORDS)}"
    return NAMESPACE, subject, _PREDICATES[number % len(_PREDICATES)]


def claims(count: int, start: int = 0) -> Iterator[dict[str, Json]]:
    rng = random.Random(start)
    for number in range(start, start + count):
        namespace, subject, predicate = key(number)
        yield {
            "namespace": namespace,
            "subject": subject,
            "predicate": predicate,
            "value": " ".join(rng.choices(WORDS, k=rng.randint(1, 5))),
            "confidence": rng.choice((0.7, 0.9, 1.0)),
            "provenance": {"agent": f"agent-{rng.randrange(8)}"},
        }


def write_file(path: Path, count: int) -> Path:
    with path.open("wb") as file:
        file.writelines(msgspec.json.encode(claim) + b"\n" for claim in claims(count))
    return path
