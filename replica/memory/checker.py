"""The contract checker: on samples, are a normalizer and an equality fit to be replicated?"""

from collections.abc import Iterator, Sequence
from itertools import product

from replica.memory.contracts import Equal, Normalize, apply
from replica.memory.values import Json, canonical

_REPEATS = 3


def faults(
    samples: Sequence[Json], normalize: Normalize | None, equal: Equal | None
) -> Iterator[str]:
    normalized = list(samples)
    if normalize is not None:
        normalized = [apply(normalize, sample)[0] for sample in samples]
        yield from _normalizer_faults(samples, normalized, normalize)
    if equal is not None:
        try:
            yield from _equality_faults(normalized, equal)
        except Exception as error:  # noqa: BLE001 - any failure of a plug-in is a finding
            yield f"the equality raised {type(error).__name__}: {error}"


def _normalizer_faults(
    samples: Sequence[Json], normalized: Sequence[Json], normalize: Normalize
) -> Iterator[str]:
    # Backwards, so that a function that remembers earlier calls shows it.
    for sample, result in [*zip(samples, normalized, strict=True)][::-1]:
        spelled = canonical(result)
        if any(canonical(apply(normalize, sample)[0]) != spelled for _ in range(_REPEATS)):
            yield f"the normalizer is unstable: it gives different results for {canonical(sample)}"
        elif (again := canonical(apply(normalize, result)[0])) != spelled:
            yield f"the normalizer is not idempotent: it turns its own {spelled} into {again}"


def _equality_faults(values: Sequence[Json], equal: Equal) -> Iterator[str]:
    positions = range(len(values))
    names = [canonical(value) for value in values]
    same, *repeats = (
        {(a, b): bool(equal(values[a], values[b])) for a, b in product(positions, repeat=2)}
        for _ in range(_REPEATS)
    )
    for (a, b), holds in same.items():
        if any(repeat[a, b] != holds for repeat in repeats):
            yield f"the equality is unstable for {names[a]} and {names[b]}"
        elif names[a] == names[b] and not holds:
            yield f"the equality is not reflexive: {names[a]} differs from itself"
        elif holds and not same[b, a]:
            yield f"the equality is not symmetric for {names[a]} and {names[b]}"
    for a, b, c in product(positions, repeat=3):
        if same[a, b] and same[b, c] and not same[a, c]:
            yield f"the equality is not transitive for {names[a]}, {names[b]} and {names[c]}"
