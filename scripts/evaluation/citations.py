"""Cites random lines at one commit of this project, and checks them at a later one.

The truth is `git blame`'s, across the two as if they were neighbours, following moves and copies.
"""

import random
import re
import subprocess
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

from replica.checkouts.checkout import Checkout
from replica.checkouts.pointers import Pointer
from scripts.evaluation import metrics
from scripts.evaluation.rivals import share

_ROOT = Path(__file__).parents[2]
_MOST_LINES = 15
Place = tuple[str, int]
"""A path, and a line's number: either its own, or among those that are not blank."""


def _git(folder: Path, *arguments: str | Path) -> str:
    who = "-c", "user.name=evaluation", "-c", "user.email=evaluation@test.invalid"
    return subprocess.check_output(["git", *who, "-C", folder, *arguments]).decode(errors="replace")


def _texts(clone: Path) -> dict[str, list[str]]:
    names = _git(clone, "grep", "-Il", "").splitlines()
    return {name: (clone / name).read_text().split("\n") for name in names}


def _fates(clone: Path, old: str) -> dict[Place, set[Place]]:
    """Where each line of the old commit now is."""
    found = defaultdict[Place, set[Place]](set)
    for name in _texts(clone):
        blame = _git(clone, "blame", "--line-porcelain", "-w", "-M", "-C", f"{old}..", "--", name)
        lines = re.findall(r"(?ms)^([0-9a-f]{40}) (\d+) .*?^filename (.*?)\n\t(.*?)$", blame)
        for n, (commit, was, source, _) in enumerate(line for line in lines if line[3].strip()):
            if commit.startswith(old):
                found[source, int(was)].add((name, n))
    return found


def run(old: str, new: str, spans: int, seed: int) -> str:
    rng, counts = random.Random(seed), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        _git(clone := Path(folder), "clone", "-q", "--no-checkout", _ROOT, ".")
        _git(clone, "checkout", "-q", "--detach", old)
        texts, writer, cited = _texts(clone), Checkout.at(clone), []
        assert writer is not None
        every_line = [
            (p, n) for p, lines in texts.items() for n, t in enumerate(lines, 1) if t.strip()
        ]
        for path, first in rng.sample(every_line, spans):
            last = min(len(texts[path]), first + rng.randrange(_MOST_LINES))
            own = [(path, n) for n in range(first, last + 1) if texts[path][n - 1].strip()]
            cited.append((own, writer.mark(Pointer(path, first, last))))
        _git(clone, "checkout", "-q", "-b", "reader", new)
        reader = Checkout.at(clone)
        states = [reader.check(mark).state if reader and mark else "unmarked" for _, mark in cited]
        squashed = _git(clone, "commit-tree", f"{new}^{{tree}}", "-p", old, "-m", "all").strip()
        _git(clone, "checkout", "-q", squashed)
        fates = _fates(clone, _git(clone, "rev-parse", old).strip())
    for (own, _), state in zip(cited, states, strict=True):
        survives = any(
            all((name, start + n) in fates[line] for n, line in enumerate(own))
            for name, start in fates[own[0]]
        )
        counts.update(
            survive=survives, held=survives and state == "holds", unknown=state == "unknown"
        )
        counts.update(edited=not survives, flagged=not survives and state != "holds", all=1)
    headings = ["Survivors that are `holds`", "Others that are not", "All that are `unknown`"]
    parts = ("held", "survive"), ("flagged", "edited"), ("unknown", "all")
    return metrics.table(headings, [[share(counts, *part) for part in parts]])
