"""Which of one key's ops can go without changing any view, now or after any later merge."""

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime

from replica.memory.contracts import Registry
from replica.memory.materialize import Mentions, materialize
from replica.memory.records import Claim, Evidence, Record, Retraction, quality_of
from replica.memory.resolvers import RANKED
from replica.memory.view import build_view


def removable(
    records: Sequence[Record],
    registry: Registry,
    aged: Collection[str],
    is_purged: Callable[[str], bool],
    expired: Collection[str] = (),
) -> list[list[str]]:
    """Groups of op ids, each of which must be purged together, with its claim first.

    `aged` are the retractions that were received before the grace period began. `expired` are
    claims that the operator lets go, retracted or not.
    """
    retractions = [record for record in records if isinstance(record, Retraction)]
    mentions = Mentions(retractions, registry)
    retracted = {c.claim_id: mentions.retracting(c) for c in records if isinstance(c, Claim)}
    dead = {
        i: found
        for i, found in retracted.items()
        if i in expired or any(r.op_id in aged for r in found)
    }

    def is_spent(r: Retraction) -> bool:
        # A ref reaches claims that are yet to come, and a replacement that lives is ranked by it.
        if r.target_claim_ref or r.supersedes_claim_ref:
            return False
        favoured = r.supersedes_claim_id
        return favoured is None or favoured in dead or is_purged(favoured)

    groups = [[claim_id, *(r.op_id for r in rs if is_spent(r))] for claim_id, rs in dead.items()]
    # The claim is named again, since a replica may get this purge before the one that took it.
    orphans = ((r.target_claim_id, r) for r in retractions if is_spent(r))
    return groups + [[target, r.op_id] for target, r in orphans if target and is_purged(target)]


def underlying(derivations: Mapping[str, Sequence[str]], going: Collection[str]) -> set[str]:
    """The claims that some conclusion which stays rests on, at any depth. They stay too."""
    kept = set[str]()
    waiting = [claim_id for claim_id in derivations if claim_id not in going]
    while waiting:
        new = set(derivations.get(waiting.pop(), ())) - kept
        kept |= new
        waiting += new
    return kept


def may_discard(evidence: Evidence) -> bool:
    """Rated evidence stays: a claim that is made later may cite it, and is ranked by it."""
    return quality_of(evidence) == "none"


def is_equivalent(
    before: Sequence[Record], after: Sequence[Record], registry: Registry, now: datetime
) -> bool:
    """Whether views agree now, and the same claims stand with the same backing at all times."""
    old, new = materialize(before, registry, now), materialize(after, registry, now)
    return _standing(before, registry) == _standing(after, registry) and all(
        build_view(old, resolver) == build_view(new, resolver) for resolver in RANKED.values()
    )


def _standing(records: Sequence[Record], registry: Registry) -> dict[str, object]:
    """All that a view at any instant takes from other records than the unretracted claims."""
    mentions = Mentions((r for r in records if isinstance(r, Retraction)), registry)
    evidence = {e.evidence_id: quality_of(e) for e in records if isinstance(e, Evidence)}
    return {
        c.claim_id: (bool(mentions.favouring(c)), [evidence.get(i, "none") for i in c.evidence_ids])
        for c in records
        if isinstance(c, Claim) and not mentions.retracting(c)
    }
