"""Bugs to plant in the product, one at a time, to show that the simulator's checks can fail."""

import inspect
import json
import textwrap
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

from crypto.trust import Roots, Standing
from replica.daemon.service import Service
from replica.facts.indexing import Update
from replica.membership import problems, revocation, succession
from replica.membership.entry import invitations
from replica.membership.rotation import Rotation
from replica.memory import compaction
from replica.node.peers import Peer
from replica.node.scope_tries import ScopeTries
from replica.retention import reclaiming
from replica.store import admission, eviction
from replica.store.local import trust_file
from replica.store.store import Store
from sync.pull import Pull
from sync.puller import Puller
from tests.simulation.chaos import attempt
from tests.simulation.world import World

HINTS = Path(__file__).with_suffix(".json")
BUGS = {
    "one generous revocation saves an op": (Standing, "excludes", "> 0", "== len(self.families)"),
    "purged ops are let back in": (admission, "_admit_signed", "trust.purges and", "False and"),
    "a late grant frees nothing": (admission, "_apply_control", "_readmit(tx, key)\n", "pass\n"),
    "an eviction skips ops between its steps": (eviction, "_advance", "(seqs[0],", "(seqs[0] - 2,"),
    "a retraction misses a later target": (Update, "_add_handles", "if name in mentioned", "if 0"),
    "digests keep removed ids": (Store, "_publish", "if not present", "if False"),
    "large ops are never fetched": (Pull, "_rest", "*map(_FetchLarge, answer.large), ", ""),
    "agreement is never noticed": (
        Puller,
        "_differs",
        "not known and (lane, theirs) not in self._recent_roots",
        "lane",
    ),
    "a rotation keeps none of the old key's ops": (
        succession,
        "retire_predecessor",
        "sorted(kept)",
        "[]",
    ),
    "a schedule retires a key without hearing every member": (
        Rotation,
        "_retire",
        "else RETIRE_KEY_UNATTENDED",
        "else RETIRE_KEY_BY_HAND",
    ),
    "keep lists leave out what was purged": (
        revocation,
        "purged_ops",
        "return found",
        "return set()",
    ),
    "a backup brings retired keys back": (trust_file, "reconcile", "saved.difference(held)", "[]"),
    "a retraction is compacted ahead of its claim": (
        compaction,
        "removable",
        "[target, r.op_id]",
        "[r.op_id]",
    ),
    "excluded writes stay where they are": (Puller, "_offers_excluded", "theirs is None", "True"),
    "a retired root goes on counting": (Roots, "counts", "and op_id in self.kept", ""),
    "no host follows a handover": (Roots, "hands_over_to", "isinstance(said, Succession)", "False"),
    "a share misses new ops": (ScopeTries, "committed", "if self.tries:", "if False:"),
    "a successor sheds its scope": (succession, "_grant", "standing.reads", "None"),
    "releases cancel out": (Standing, "objections", "all(", "any("),
    "missing keep lists are no cause for a warning": (
        problems,
        "trust_problems",
        "cover.lists is None",
        "False",
    ),
    "a move that was cut off starts again": (
        reclaiming,
        "_carried_already",
        "return done,",
        "return 0,",
    ),
    "a start leaves a move unfinished": (Service, "start", "if self._move_in:", "if False:"),
    "a schedule trusts a clock that peers dispute": (
        Peer,
        "disputes_our_clock",
        "return",
        "return False and",
    ),
    "a lost trust.db takes the root for a new one": (
        trust_file,
        "_make_up_for_a_loss",
        "add_pin(tx.trust_file, root, _pinned_at(tx, root))",
        "add_pin(tx.trust_file, tx.trust.cluster, 0); add_pin(tx.trust_file, root, tx.now_us)",
    ),
    "a revocation ignores `since`": (revocation, "_revoke", "request.since", "None"),
    "a retired pod can't return": (invitations, "may_return", "not is_ended", "is_ended"),
}


def hints():
    """For each bug, the seeds that last caught it."""
    return json.loads(HINTS.read_text())


def catch(name, seeds):
    """The first of the seeds that fails with that bug and passes without it, and how it fails."""
    with mock.patch.object(World, "patience_s", 90):
        for seed in seeds:
            with altered(*BUGS[name]):
                why = attempt(seed)
            if why and not _without_a_bug(seed):
                return seed, why
    return None


_without_a_bug = cache(attempt)


@contextmanager
def altered(owner, attribute, right, wrong):
    """The function's code is swapped, so a module that imported it by name gets the bug too."""
    function, defined = _plain(getattr(owner, attribute)), {}
    source, sound = textwrap.dedent(inspect.getsource(function)), function.__code__
    assert source.count(right) == 1, f"{attribute} has changed; plant this bug anew"
    exec(source.replace(right, wrong), function.__globals__, defined)
    function.__code__ = _plain(defined[attribute]).__code__
    try:
        yield
    finally:
        function.__code__ = sound


def _plain(function):
    return function.fget if isinstance(function, property) else function
