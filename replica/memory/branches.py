"""A branch is a named layer over a namespace.

The rule: reading a branch is reading the namespace's records together with the branch's own. So it
has the namespace as it is now, plus the branch's claims, less what the branch withdrew, and
conflicts, links and staleness follow as they do anywhere.

A branch's retractions name ids, and ban nothing. One may also name a retraction or a decision of
the same branch, which then counts no more. That is how a merge or a discard empties it. There is no
other state, so a write that arrives late simply makes the branch hold something again.
"""

from collections.abc import Iterable

from replica.memory.records import Claim, Record, Retraction, id_of, namespace_of


def in_force(own: Iterable[Record]) -> list[Record]:
    """What a branch's records add to those of its namespace. Their order makes no difference."""
    own = [*own]
    named = {(r.namespace, r.target_claim_id) for r in own if isinstance(r, Retraction)}
    return [r for r in own if isinstance(r, Claim) or (namespace_of(r), id_of(r)) not in named]
