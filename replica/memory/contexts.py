"""Contexts: where a claim holds. Only claims whose contexts overlap can conflict."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from replica.limits import MAX_CONTEXT_ENTRIES
from replica.memory.values import key_part

Context = Mapping[str, str]


def check(context: Context) -> dict[str, str]:
    """In NFC and in order. Raises ValueError if it can't be a context."""
    if len(context) > MAX_CONTEXT_ENTRIES:
        raise ValueError(
            f"`context` has {len(context)} entries, and may have {MAX_CONTEXT_ENTRIES}"
        )
    checked = {}
    for name, value in context.items():
        if "=" in (dimension := key_part(name, "a dimension of context")):
            raise ValueError(f"the dimension {name!r} of `context` must not contain `=`")
        checked[dimension] = key_part(value, f"context.{dimension}")
    if len(checked) < len(context):
        raise ValueError("`context` has two dimensions that are the same text in NFC")
    return dict(sorted(checked.items()))


def from_pairs(pairs: Iterable[str]) -> dict[str, str]:
    """From texts such as `env=prod`. Raises ValueError."""
    context: dict[str, str] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"write a `context` as DIMENSION=VALUE, not {pair[:64]!r}")
        if context.setdefault(name, value) != value:
            raise ValueError(f"`context` gives the dimension {name[:64]!r} two values")
    return context


def overlap(left: Context, right: Context) -> bool:
    return all(right.get(name, value) == value for name, value in left.items())


def is_within(narrow: Context, wide: Context) -> bool:
    return narrow.items() >= wide.items()


def dividing(contexts: Iterable[Context]) -> tuple[str, ...]:
    """The dimensions on which any two disagree. Without one, they all overlap."""
    seen: dict[str, str] = {}
    named = (entry for context in contexts for entry in context.items())
    return tuple(sorted({name for name, value in named if seen.setdefault(name, value) != value}))


def contested(contexts: Sequence[Context], values: Sequence[int]) -> list[int]:
    """The positions of the claims that overlap one with another value.

    Claims that name the same dimensions are compared in bulk, so a thousand hosts cost no square.
    """
    shapes = defaultdict[frozenset[str], list[int]](list)
    for place, context in enumerate(contexts):
        shapes[frozenset(context)].append(place)
    found = set[int]()
    for ours, places in shapes.items():
        for theirs, others in shapes.items():
            if not (places := [place for place in places if place not in found]):
                break
            shared, claimed = sorted(ours & theirs), dict[tuple[str, ...], set[int]]()
            for place in others:
                claimed.setdefault(tuple(contexts[place][n] for n in shared), set()).add(
                    values[place]
                )
            for place in places:
                there = claimed.get(tuple(contexts[place][name] for name in shared), ())
                if len(there) > (values[place] in there):
                    found.add(place)
    return sorted(found)
