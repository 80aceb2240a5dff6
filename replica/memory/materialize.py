"""From records to state: which claims are active, and where they conflict."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from operator import attrgetter
from typing import NamedTuple

from replica.memory import contexts, links
from replica.memory.contexts import Context
from replica.memory.contracts import Registry
from replica.memory.links import Sameness, Spellings
from replica.memory.records import (
    Claim,
    Conflict,
    Decision,
    Evidence,
    Key,
    Record,
    Retraction,
    is_valid_at,
    support_of,
)
from replica.memory.values import Json, canonical, ref_to_text, twin

_KEY = attrgetter("key")
ONLY_THE_TYPE = "only the type differs: one of them is text"


@dataclass(frozen=True)
class KeyState:
    """The active claims of one key, under all its linked spellings, in id order."""

    claims: tuple[Claim, ...]
    groups: tuple[int, ...]
    """For each claim, the position of the first claim with the same value."""
    conflict: Conflict | None
    problem: str | None
    takes_many: bool = False
    depends_on: tuple[str, ...] = ()
    """The dimensions of context that keep its values apart."""
    disputes: tuple[Conflict, ...] = ()
    remark: str | None = None


@dataclass(frozen=True)
class MemoryState:
    keys: Mapping[Key, KeyState]
    """Linked spellings go under the first of them that has a claim."""
    evidence: Mapping[str, Evidence]
    decisions: tuple[Decision, ...]
    superseding: frozenset[str]
    """The active claims that a retraction names as its replacement."""

    @property
    def conflicts(self) -> tuple[Conflict, ...]:
        return tuple(state.conflict for state in self.keys.values() if state.conflict)

    @property
    def disputes(self) -> tuple[Conflict, ...]:
        found = [dispute for state in self.keys.values() for dispute in state.disputes]
        return distinct(found) if found else ()


def distinct(conflicts: Iterable[Conflict]) -> tuple[Conflict, ...]:
    return tuple({conflict.conflict_id: conflict for conflict in conflicts}.values())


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
            handles += map(ref_to_text, self._registry[claim.key.predicate].banning_refs(claim))
        # Looking up under the claim's namespace is what confines a retraction to its own.
        found = {r.op_id: r for h in handles for r in index.get((claim.key.namespace, h), ())}
        return [found[op_id] for op_id in sorted(found)]


class Active(NamedTuple):
    """`claims` are in id order."""

    claims: list[Claim]
    evidence: Mapping[str, Evidence]
    decisions: tuple[Decision, ...]
    superseding: frozenset[str]


def materialize(
    records: Iterable[Record],
    registry: Registry,
    valid_at: datetime,
    context: Context | None = None,
) -> MemoryState:
    """The state at one instant. Order and repetition among `records` make no difference."""
    found = active(records, registry, valid_at)
    linking = defaultdict[str, list[links.Link]](list)
    for claim, link in links.among(found.claims):
        linking[claim.key.namespace].append(link)
    namespaces = {claim.key.namespace for claim in found.claims}
    spellings = {name: Spellings(linking[name], registry) for name in namespaces}
    same = {name: Sameness(linking[name], registry) for name in namespaces}
    return arrange(found, spellings, same, disputes(found.claims, registry), context)


def active(records: Iterable[Record], registry: Registry, valid_at: datetime) -> Active:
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
    standing = [
        claim
        for claim in sorted(claims.values(), key=attrgetter("claim_id"))
        if is_valid_at(claim, valid_at) and not mentions.retracting(claim)
    ]
    return Active(
        standing,
        dict(sorted(evidence.items())),
        tuple(decisions[decision_id] for decision_id in sorted(decisions)),
        frozenset(claim.claim_id for claim in standing if mentions.favouring(claim)),
    )


def disputes(claims: Sequence[Claim], registry: Registry) -> list[Conflict]:
    """What the `contradicts` links among some active claims make of the others."""
    pairs: dict[tuple[str, str, str], Claim] = {}
    for claim, link in links.among(claims):
        if link.kind == "contradicts":
            pairs.setdefault((claim.key.namespace, link.a, link.b), claim)
    saying = defaultdict[tuple[str, str], list[Claim]](list)
    for claim in claims if pairs else ():
        for ref in registry[claim.key.predicate].own_refs(claim):
            saying[claim.key.namespace, ref_to_text(ref)].append(claim)
    found = []
    for (namespace, *refs), linking in sorted(pairs.items()):
        left, right = (saying[namespace, ref] for ref in refs)
        if left and right and {c.claim_id for c in left}.isdisjoint(c.claim_id for c in right):
            found.append(
                _dispute(linking, refs, *sorted((left, right), key=lambda s: s[0].claim_id))
            )
    return found


def _dispute(link: Claim, refs: list[str], first: list[Claim], second: list[Claim]) -> Conflict:
    claims = tuple(sorted(first + second, key=attrgetter("claim_id")))
    identity = [refs, [claim.claim_id for claim in claims]]
    why = link.provenance.get("reason")
    reason = "the values are linked as contradicting" + (f": {why}" if isinstance(why, str) else "")
    values, support = (first[0].value, second[0].value), (support_of(first), support_of(second))
    return Conflict(_hash(identity), first[0].key, claims, values, reason, link.claim_id, support)


def arrange(
    found: Active,
    spellings: Mapping[str, Spellings],
    same: Mapping[str, Sameness],
    in_dispute: Iterable[Conflict],
    context: Context | None,
) -> MemoryState:
    """Sort active claims into facts. `spellings` and `same` are by namespace."""
    facts: defaultdict[tuple[str, str, str], list[Claim]] = defaultdict(list)
    for claim in found.claims:
        if not context or contexts.overlap(claim.context, context):
            facts[spellings[claim.key.namespace].group(claim.key)].append(claim)
    against: defaultdict[str, list[Conflict]] = defaultdict(list)
    for dispute in in_dispute:
        for claim in dispute.candidates:
            against[claim.claim_id].append(dispute)
    keys = {}
    for claims in facts.values():
        key = min(map(_KEY, claims))
        disputed = (
            distinct(d for c in claims for d in against.get(c.claim_id, ())) if against else ()
        )
        keys[key] = _key_state(
            key, tuple(claims), spellings[key.namespace], same[key.namespace], disputed
        )
    return MemoryState(dict(sorted(keys.items())), *found[1:])


def _key_state(
    key: Key,
    claims: tuple[Claim, ...],
    spellings: Spellings,
    same: Sameness,
    disputed: tuple[Conflict, ...],
) -> KeyState:
    rule, many = spellings.registry[key.predicate], spellings.takes_many(key.predicate)
    groups: tuple[int, ...] = (0,)
    if len(claims) > 1:
        groups = same.groups(claims, rule.groups(claim.value for claim in claims))
    conflict = None
    depends_on: tuple[str, ...] = ()
    if any(groups) and not many:
        places = [claim.context for claim in claims]
        depends_on = contexts.dividing(places)
        if rivals := contexts.contested(places, groups) if depends_on else range(len(claims)):
            conflict = _rivalry(key, [claims[n] for n in rivals], [groups[n] for n in rivals])
    remark = spellings.skipped.get(claims[-1].claim_id)
    return KeyState(claims, groups, conflict, rule.problem, many, depends_on, disputed, remark)


def _rivalry(key: Key, claims: Sequence[Claim], groups: Sequence[int]) -> Conflict:
    values = _distinct_values(claims, groups)
    reason = f"{len(values)} distinct values are active for a predicate that takes one"
    others = {canonical(value) for value in values if not isinstance(value, str | list | dict)}
    if others and any(isinstance(v, str) and canonical(twin(v)) in others for v in values):
        where = "between two of them " if len(values) > 2 else ""
        reason += f", and {where}{ONLY_THE_TYPE}"
    return conflict_set(key, claims, groups, reason)


def conflict_set(key: Key, claims: Sequence[Claim], groups: Sequence[int], reason: str) -> Conflict:
    identity = [key.namespace, key.subject, key.predicate, [claim.claim_id for claim in claims]]
    sides = defaultdict[int, list[Claim]](list)
    for claim, group in zip(claims, groups, strict=True):
        sides[group].append(claim)
    values, support = _distinct_values(claims, groups), tuple(map(support_of, sides.values()))
    return Conflict(_hash(identity), key, tuple(claims), values, reason, None, support)


def _distinct_values(claims: Sequence[Claim], groups: Sequence[int]) -> tuple[Json, ...]:
    firsts: dict[int, Json] = {}
    for claim, group in zip(claims, groups, strict=True):
        firsts.setdefault(group, claim.value)
    return tuple(firsts.values())


def _hash(identity: Json) -> str:
    return sha256(canonical(identity).encode()).hexdigest()[:32]
