"""From records to state: which claims are active, and where they conflict."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from operator import attrgetter

from replica.memory.contracts import Registry, Rule
from replica.memory.records import (
    Claim,
    Conflict,
    Decision,
    Evidence,
    Key,
    Record,
    Retraction,
    is_valid_at,
)
from replica.memory.values import canonical, ref_to_text


@dataclass(frozen=True)
class KeyState:
    """The active claims of one key, in id order."""

    claims: tuple[Claim, ...]
    groups: tuple[int, ...]
    """For each claim, the position of the first claim with the same value."""
    conflict: Conflict | None
    problem: str | None


@dataclass(frozen=True)
class MemoryState:
    keys: Mapping[Key, KeyState]
    evidence: Mapping[str, Evidence]
    decisions: tuple[Decision, ...]
    superseding: frozenset[str]
    """The active claims that a retraction names as its replacement."""

    @property
    def conflicts(self) -> tuple[Conflict, ...]:
        return tuple(state.conflict for state in self.keys.values() if state.conflict)


class Mentions:
    """Which retractions name a claim, as their target or as its replacement."""

    def __init__(self, retractions: Iterable[Retraction], registry: Registry) -> None:
        self._registry = registry
        self._targets: defaultdict[tuple[str, str], list[Retraction]] = defaultdict(list)
        self._replacements: defaultdict[tuple[str, str], list[Retraction]] = defaultdict(list)
        self._any_refs = False
        for r in retractions:
            self._any_refs |= bool(r.target_claim_ref or r.supersedes_claim_ref)
            for handle in filter(None, (r.target_claim_id, r.target_claim_ref)):
                self._targets[r.namespace, handle].append(r)
            for handle in filter(None, (r.supersedes_claim_id, r.supersedes_claim_ref)):
                self._replacements[r.namespace, handle].append(r)

    def retracting(self, claim: Claim) -> list[Retraction]:
        return self._naming(claim, self._targets)

    def favouring(self, claim: Claim) -> list[Retraction]:
        return self._naming(claim, self._replacements)

    def _naming(
        self, claim: Claim, index: Mapping[tuple[str, str], list[Retraction]]
    ) -> list[Retraction]:
        handles = [claim.claim_id]
        if self._any_refs:
            refs = self._registry[claim.key.predicate].refs(claim.key, claim.value)
            handles.extend(map(ref_to_text, refs.values()))
        # Looking up under the claim's namespace is what confines a retraction to its own.
        found = {r.op_id: r for h in handles for r in index.get((claim.key.namespace, h), ())}
        return [found[op_id] for op_id in sorted(found)]


def materialize(records: Iterable[Record], registry: Registry, valid_at: datetime) -> MemoryState:
    """The state at one instant. Order and repetition among `records` make no difference."""
    claims: dict[str, Claim] = {}
    retractions: list[Retraction] = []
    evidence: dict[str, Evidence] = {}
    decisions: dict[str, Decision] = {}
    for record in records:
        if isinstance(record, Claim):
            claims[record.claim_id] = record
        elif isinstance(record, Retraction):
            retractions.append(record)
        elif isinstance(record, Evidence):
            evidence[record.evidence_id] = record
        else:
            decisions[record.decision_id] = record

    mentions = Mentions(retractions, registry)
    active: defaultdict[Key, list[Claim]] = defaultdict(list)
    superseding = set()
    for claim in sorted(claims.values(), key=attrgetter("claim_id")):
        if is_valid_at(claim, valid_at) and not mentions.retracting(claim):
            active[claim.key].append(claim)
            if mentions.favouring(claim):
                superseding.add(claim.claim_id)
    return MemoryState(
        {key: _key_state(tuple(active[key]), registry[key.predicate]) for key in sorted(active)},
        dict(sorted(evidence.items())),
        tuple(decisions[decision_id] for decision_id in sorted(decisions)),
        frozenset(superseding),
    )


def _key_state(claims: tuple[Claim, ...], rule: Rule) -> KeyState:
    groups = tuple(rule.groups(claim.value for claim in claims)) if len(claims) > 1 else (0,)
    values = len(set(groups))
    conflict = None
    if values > 1 and not rule.contract.multi:
        reason = f"{values} distinct values are active for a predicate that takes one"
        conflict = conflict_set(claims, groups, reason)
    return KeyState(claims, groups, conflict, rule.problem)


def conflict_set(claims: tuple[Claim, ...], groups: tuple[int, ...], reason: str) -> Conflict:
    key = claims[0].key
    identity = [key.namespace, key.subject, key.predicate, [claim.claim_id for claim in claims]]
    conflict_id = sha256(canonical(identity).encode()).hexdigest()[:32]
    values = tuple(claims[first].value for first in dict.fromkeys(groups))
    return Conflict(conflict_id, key, claims, values, reason)
