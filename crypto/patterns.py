"""Patterns of namespaces, in which `*` alone is special: it stands for any run of characters."""

from collections.abc import Sequence


def matches(pattern: str, namespace: str) -> bool:
    first, *rest = pattern.split("*")
    if not rest:
        return pattern == namespace
    if not namespace.startswith(first):
        return False
    at = len(first)
    for part in rest[:-1]:
        at = namespace.find(part, at)
        if at < 0:
            return False
        at += len(part)
    return namespace.endswith(rest[-1], at)


def fits(patterns: Sequence[str] | None, namespace: str) -> bool:
    """None stands for every namespace."""
    return patterns is None or "*" in patterns or any(matches(p, namespace) for p in patterns)


def includes(wide: Sequence[str] | None, narrow: Sequence[str] | None) -> bool:
    """Whether all that fits `narrow` is sure to fit `wide`. Only a star can match a star."""
    return all(fits(wide, pattern) for pattern in (("*",) if narrow is None else narrow))


def reaches(patterns: Sequence[str] | None, prefix: str) -> bool:
    """Whether any namespace that starts with `prefix` fits."""
    starts = (pattern.partition("*") for pattern in patterns or ("*",))
    return any(
        head.startswith(prefix) or (star and prefix.startswith(head)) for head, star, _ in starts
    )
