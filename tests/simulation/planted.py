"""Bugs to plant in the product, one at a time, to show that the simulator's checks can fail."""

import inspect
import textwrap
from contextlib import contextmanager
from unittest import mock

from crypto.trust import Standing
from replica.facts.indexing import Update
from replica.membership import rotation
from replica.store import admission
from replica.store.store import Store
from sync.pull import Pull
from sync.puller import Puller

BUGS = {
    "one generous revocation saves an op": (Standing, "excludes", "any(", "all("),
    "purged ops are let back in": (admission, "_admit_signed", "trust.purges and", "False and"),
    "a late grant frees nothing": (admission, "_apply_control", "_readmit(tx, key)", "pass"),
    "a retraction misses a later target": (Update, "_add_handles", "if name in mentioned", "if 0"),
    "digests keep removed ids": (Store, "_publish", "if not present", "if False"),
    "large ops are never fetched": (Pull, "_rest", "*map(_FetchLarge, answer.large), ", ""),
    "agreement is never noticed": (
        Puller,
        "lane_to_pull",
        "not known and (lane, theirs) not in self._recent_roots",
        "lane",
    ),
    "a rotation keeps none of the old key's ops": (
        rotation,
        "retire_predecessor",
        'b"".join(held)',
        'b""',
    ),
}


@contextmanager
def planted(name):
    owner, attribute, right, wrong = BUGS[name]
    function, defined = getattr(owner, attribute), {}
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(right) == 1, f"{attribute} has changed; plant this bug anew"
    exec(source.replace(right, wrong), function.__globals__, defined)
    with mock.patch.object(owner, attribute, defined[attribute]):
        yield
