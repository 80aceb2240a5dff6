"""On the default branch: which of memory's branches seem to have landed, and which could go."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from replica.checkouts.checkout import Checkout
from replica.checkouts.remarks import quoted

_OLD = timedelta(days=30)
_MOST_LOOKED_AT, _MOST_NAMED = 20, 3


def _has_landed(checkout: Checkout, branch: Mapping[str, Any]) -> bool:
    """Its cited lines are here, or else all that its git branch changed is, squashed or not."""
    git, marks = checkout.git, [source["mark"] for source in branch["sources"]]
    tip = git.commit_of(ref := f"refs/heads/{branch['name']}")
    marks = [mark for mark in marks if "lines" in mark and checkout.is_ours(mark)]
    if marks and all(checkout.check(mark).state == "holds" for mark in marks):
        # Lines that were here before the git branch began show nothing.
        fork = git.fork_of(tip) if tip else ""
        if not (fork and fork != tip and all(checkout.was_at(fork, mark) for mark in marks)):
            return fork != tip or not tip or git.has_moved(ref)
    tip = tip or git.commit_of(ref := f"refs/remotes/origin/{branch['name']}")
    if not (tip and (fork := git.fork_of(tip))):
        return False
    if fork == tip:
        return git.has_moved(ref)
    changed, missing = git.differing(fork, tip), git.differing("HEAD", tip)
    return bool(changed) and missing is not None and missing.isdisjoint(changed or ())


def advice(checkout: Checkout, branches: Iterable[Mapping[str, Any]], room: int) -> list[str]:
    """Each has the fields of a `Branch`, as JSON. The lines take at most `room` characters."""
    if checkout.project.branch != checkout.project.default_branch:
        return []
    latest = sorted(branches, key=lambda branch: str(branch["updated"]), reverse=True)
    landed = [b for b in latest[:_MOST_LOOKED_AT] if _has_landed(checkout, b)]
    since = datetime.now(UTC) - _OLD
    old = [b for b in latest if b not in landed and datetime.fromisoformat(b["updated"]) < since]
    lines = []
    for some, words in (
        (
            landed,
            "The work of these memory branches seems to have landed, so `diff` and `merge` them",
        ),
        (old, "These memory branches are a month old, and could go with `discard`"),
    ):
        names = ", ".join(quoted(branch["name"]) for branch in some[:_MOST_NAMED])
        more = f" and {len(some) - _MOST_NAMED} more" if some[_MOST_NAMED:] else ""
        if some and (room := room - len(line := f"{words}: {names}{more}.") - 1) >= 0:
            lines.append(line)
    return lines
