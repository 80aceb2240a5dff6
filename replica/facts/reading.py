"""Memory at one instant: loads what bears on a key, and hands it to memory's pure functions."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cached_property

from crypto.ids import from_text, to_text
from crypto.patterns import fits
from replica.facts.across import links
from replica.facts.rows import JOIN_OPS, SELECT_RECORDS, Rows
from replica.memory import contexts, materialize
from replica.memory.conclusions import Tracer
from replica.memory.contexts import Context
from replica.memory.links import Kind, Link, Sameness, Spellings, among, in_order
from replica.memory.materialize import Active, KeyState, MemoryState, Mentions
from replica.memory.records import Claim, Conflict, Decision, Key, Record, Stale, id_of, is_valid_at
from replica.memory.values import Json, ref_from_text, ref_to_text
from replica.store import ops
from replica.store.bodies import ClaimAdded, to_entry
from replica.store.database import scalar
from replica.store.transaction import Snapshot
from replica.times import to_us


class Reading:
    """A `replica.memory.conclusions.Memory`. It remembers what it has read, so it is for one read.

    `past` is for any instant but the present, which needs the live claims alone.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        at: datetime | None = None,
        *,
        as_of: datetime | None = None,
        past: bool = False,
    ) -> None:
        self.rows, self._trust = Rows(snapshot), snapshot.trust
        self.db, self.registry = snapshot.db, snapshot.control.registry
        self.valid_at, self._as_of, self.past = at or snapshot.now, as_of, past
        # Ids start with the op's time, and their text sorts as their bytes do.
        self._end = as_of and to_text(max(0, to_us(as_of) + 1).to_bytes(8) + bytes(24))
        self._spellings: dict[str, Spellings] = {}
        self._equals: dict[str, list[Claim]] = {}
        self._linked: dict[tuple[str, Kind | None], bool] = {}
        self._last: tuple[object, KeyState | None] = None, None

    # What a branch overrides

    def added_links(self, namespace: str | None, kind: Kind | None = None) -> dict[int, Link]:
        """Those of the branch that is being read, by seq, active or not."""
        return {}

    def added_decisions(self) -> Sequence[Decision]:
        return ()

    def touched_keys(self) -> Mapping[Key, int]:
        """Those that may be in conflict in that branch, though they are not in the namespace."""
        return {}

    def _has_other_spellings(self, namespace: str) -> bool:
        return False

    # Facts

    def written(self, records: Iterable[Record]) -> list[Record]:
        return [record for record in records if not self._end or id_of(record) < self._end]

    def _active(self, claims: Sequence[Claim], *, ranked: bool = False) -> Active:
        """Live claims need what is around them only to be ranked against each other."""
        if len(claims) == 1 and not (ranked or self.past):
            valid = [claim for claim in claims if is_valid_at(claim, self.valid_at)]
            return Active(valid, {}, (), frozenset())
        records = self.rows.around(claims) if ranked or self.past else claims
        return materialize.active(self.written(records), self.registry, self.valid_at)

    def spellings(self, namespace: str) -> Spellings:
        if (found := self._spellings.get(namespace)) is None:
            if not self.has_link(namespace):
                found = Spellings((), self.registry)
            elif self.past or self._has_other_spellings(namespace):
                linking = self._links(
                    [*links.of_spellings(self.db, namespace), *self.added_links(namespace)]
                )
                found = Spellings((link for _, link in linking), self.registry)
            else:
                found = links.spellings(self.db, namespace, self.registry)
            self._spellings[namespace] = found
        return found

    def has_link(self, namespace: str, kind: Kind | None = None) -> bool:
        """Active or not."""
        if (asked := (namespace, kind)) not in self._linked:
            is_possible = kind is None or self.has_link(namespace)
            self._linked[asked] = is_possible and (
                links.has_any(self.db, namespace, kind) or bool(self.added_links(namespace, kind))
            )
        return self._linked[asked]

    def _links(self, seqs: Iterable[int]) -> list[tuple[Claim, Link]]:
        claims = list(self.rows.by_seq(seqs, Claim).values())
        return list(among(self._active(claims, ranked=True).claims))

    def keys(self, key: Key) -> dict[Key, int]:
        """The keys that are read as this one, with their ids."""
        return self.rows.keys_among(key.namespace, *self.spellings(key.namespace).of(key))

    def state(
        self, key: Key, context: Context | None = None, key_id: int | None = None
    ) -> MemoryState:
        """Of one key, under all its spellings. Its id, if that is at hand, saves looking it up."""
        spellings, claims = self.spellings(key.namespace), []
        is_alone = key_id and not spellings.touches(key.subject, key.predicate)
        for found in [key_id] if is_alone else self.keys(key).values():
            claims += self.rows.claims(found)
            if self.past:
                claims += self.rows.past_claims(found, self.valid_at, self._as_of)
        active = self._active(claims, ranked=len(claims) > 1)
        same = {key.namespace: self.sameness(active.claims if len(claims) > 1 else ())}
        return materialize.arrange(
            active, {key.namespace: spellings}, same, self.disputes(active.claims), context
        )

    def sameness(self, claims: Sequence[Claim]) -> Sameness:
        """At least of some claims of one namespace."""
        if not (claims and self.has_link(namespace := claims[0].key.namespace, "same_value")):
            return Sameness((), self.registry)
        refs = (ref_to_text(r) for c in claims for r in self.registry[c.key.predicate].own_refs(c))
        seqs, joined = self._joining(namespace, refs)
        seqs |= self.naming(namespace, "contradicts", joined) if seqs else set()
        return Sameness((link for _, link in self._links(seqs)), self.registry)

    def _joining(self, namespace: str, refs: Iterable[str]) -> tuple[set[int], set[str]]:
        added = self.added_links(namespace, "same_value")
        ends = (end for link in added.values() for end in (link.a, link.b))
        seqs, joined = links.joining(self.db, namespace, [*refs, *ends], past=self.past)
        return seqs | added.keys(), joined

    def naming(self, namespace: str, kind: Kind, ends: Iterable[str]) -> set[int]:
        """The seqs of the links, active or not, that have one of these ends."""
        wanted, added = set(ends), self.added_links(namespace, kind)
        own = {seq for seq, link in added.items() if not wanted.isdisjoint((link.a, link.b))}
        return own | links.naming(self.db, namespace, kind, wanted)

    def links_between(self, namespace: str, kind: Kind, a: str, b: str) -> list[tuple[int, str]]:
        """The seq and claim id of each active link of just those ends, the oldest first."""
        found, ends = links.between(self.db, namespace, kind, a, b), (*in_order(kind, a, b), "")[:2]
        found += (
            (seq, link.claim_id)
            for seq, link in self.added_links(namespace, kind).items()
            if (link.a, link.b) == ends
        )
        active = {claim.claim_id for claim, _ in self._links(seq for seq, _ in found)}
        return sorted((pair for pair in found if pair[1] in active), key=lambda pair: pair[1])

    def pinned(self, only: str | None, within: Sequence[str] | None) -> list[Key]:
        """In the order in which they were pinned."""
        seqs = *links.of_kind(self.db, "pinned", only, within), *self.added_links(only, "pinned")
        keys = (Key(claim.key.namespace, link.a, link.b) for claim, link in self._links(seqs))
        return [key for key in dict.fromkeys(keys) if fits(within, key.namespace)]

    def disputed_pairs(
        self, only: str | None, within: Sequence[str] | None
    ) -> list[tuple[str, str, str]]:
        """The namespace and ends of each active `contradicts` link."""
        seqs = (
            *links.of_kind(self.db, "contradicts", only, within),
            *self.added_links(only, "contradicts"),
        )
        return sorted({(claim.key.namespace, link.a, link.b) for claim, link in self._links(seqs)})

    def twins(self, claim: Claim) -> list[Claim]:
        """The active claims that links make one fact with it, in other words."""
        found = self.saying(map(ref_from_text, self.sameness([claim]).of(claim)))
        return [
            twin
            for twin in found
            if twin.key.namespace == claim.key.namespace and twin.claim_ref != claim.claim_ref
        ]

    def some_values(self, key: Key, context: Context | None, most: int) -> tuple[Json, ...]:
        """The newest few of just that spelling, at a cost that its many others barely add to."""
        key_id = self.rows.key_id(key)
        if self.past or self.rows.has_qualified_claims(key_id):
            found = [
                c
                for held in self.state(key, context).keys.values()
                for c in held.claims
                if c.key == key
            ]
        else:
            found = self.rows.newest_of_each_value(key_id, most)
        groups = self.registry[key.predicate].groups(claim.value for claim in reversed(found))
        return tuple(found[-1 - first].value for first in sorted(set(groups))[:most])[::-1]

    def saying(self, refs: Iterable[bytes]) -> list[Claim]:
        """The active claims that have one of these as a ref of their own."""
        wanted = set(refs)
        found = self._active(self.rows.claims_of(wanted, past=self.past)).claims
        return [c for c in found if wanted.intersection(self.registry[c.key.predicate].own_refs(c))]

    def has_disputes(self, namespace: str) -> bool:
        """False if it has no link that could make one."""
        return self.has_link(namespace, "contradicts")

    def disputes(self, claims: Sequence[Claim]) -> list[Conflict]:
        """At least those of some claims of one namespace."""
        if not (claims and self.has_disputes(namespace := claims[0].key.namespace)):
            return []
        refs = (ref_to_text(r) for c in claims for r in self.registry[c.key.predicate].own_refs(c))
        return self.disputes_by(self.naming(namespace, "contradicts", refs))

    def disputes_by(self, link_seqs: Iterable[int]) -> list[Conflict]:
        linking = self._links(link_seqs)
        sides = self.saying(ref_from_text(end) for _, link in linking for end in (link.a, link.b))
        claims = {claim.claim_id: claim for claim in (*sides, *(claim for claim, _ in linking))}
        return materialize.disputes([claims[i] for i in sorted(claims)], self.registry)

    def conflict(self, claim: Claim, context: Context | None = None) -> Conflict | None:
        """The conflict of its key, if the claim is a candidate in that."""
        found = self._conflict_of_key(claim, context)
        return found if found and claim in found.candidates else None

    def conflict_of_value(self, claim: Claim, context: Context | None) -> Conflict | None:
        """The same, if any claim of its value is, in whichever context."""
        found = self._conflict_of_key(claim, context)
        values = [claim.value, *(found.distinct_values if found else ())]
        if found and self.has_link(claim.key.namespace, "same_value"):
            values += (candidate.value for candidate in found.candidates)
        return found if 0 in self.registry[claim.key.predicate].groups(values)[1:] else None

    def _conflict_of_key(self, claim: Claim, context: Context | None) -> Conflict | None:
        spellings = self.spellings(claim.key.namespace)
        if spellings.takes_many(claim.key.predicate):
            return None
        if self._is_index_current and not self.rows.is_disputed(claim.key):
            return None
        if self._last[0] != (asked := (spellings.group(claim.key), context)):
            self._last = asked, next(iter(self.state(claim.key, context).keys.values()), None)
        return self._last[1].conflict if self._last[1] else None

    def disputes_of_value(self, claim: Claim) -> tuple[Conflict, ...]:
        """Saying a value again, in a narrower context or another spelling, does not clear it."""
        if not self.has_disputes(claim.key.namespace):
            return ()
        alike = list({same.claim_ref: same for same in (claim, *self.equals(claim))}.values())
        return tuple(d for d in self.disputes(alike) if any(same in d.candidates for same in alike))

    @cached_property
    def _is_index_current(self) -> bool:
        """The index's flags lag while the clock has yet to be applied."""
        query = "SELECT 1 FROM keys WHERE review_at <= ?"
        return not (self.past or scalar(self.db, query, (to_us(self.valid_at),)))

    # Conclusions

    def stale(self, claims: Iterable[Claim]) -> tuple[Stale, ...]:
        found = (self._tracer.stale(claim) for claim in claims if claim.derived_from)
        return tuple(filter(None, found))

    @cached_property
    def _tracer(self) -> Tracer:
        def is_flagged(claim: Claim) -> bool:
            query = f"SELECT stale FROM conclusions {JOIN_OPS} WHERE op.id = ?"
            return bool(scalar(self.db, query, (from_text(claim.claim_id),)) != 0)

        return Tracer(self, is_flagged) if self._is_index_current else Tracer(self)

    def claim(self, claim_id: str) -> Claim | None:
        query = f"{SELECT_RECORDS} claims {JOIN_OPS} WHERE op.id = ?"
        found = self.rows.records(self.db.execute(query, (from_text(claim_id),)), Claim)
        return next((c for c in found.values() if self.written([c])), None)

    def is_purged(self, claim_id: str) -> bool:
        return self._trust.is_purged(from_text(claim_id))

    def is_retracted(self, claim: Claim) -> bool:
        found = self.rows.retractions([claim]).values()
        mentions = Mentions((r for r in found if self.written([r])), self.registry)
        return bool(mentions.retracting(claim))

    def is_active(self, claim: Claim) -> bool:
        state = self.state(claim.key, claim.context)
        return any(claim in held.claims for held in state.keys.values())

    def is_disputed(self, claim: Claim) -> bool:
        return bool(self.conflict(claim)) or any(
            claim in d.candidates for d in self.disputes([claim])
        )

    def repeats(self, claim: Claim) -> list[Claim]:
        """The live claims of just that key, value and context."""
        found = self.rows.claims(self.rows.key_id(claim.key))
        return [other for other in found if other.claim_ref == claim.claim_ref]

    def equals(self, claim: Claim) -> list[Claim]:
        if claim.claim_ref not in self._equals:
            self._equals[claim.claim_ref] = self._find_equals(claim)
        return self._equals[claim.claim_ref]

    def _find_equals(self, claim: Claim) -> list[Claim]:
        rule = self.registry[claim.key.predicate]
        if rule.equal:
            found = [c for state in self.state(claim.key).keys.values() for c in state.claims]
        else:
            refs = (r for key in self.keys(claim.key) for r in rule.refs(key, claim.value).values())
            found = self._active(self.rows.claims_of(refs, past=self.past)).claims
        group = self.spellings(claim.key.namespace).group
        differing = rule.groups([claim.value, *(other.value for other in found)])[1:]
        return [
            other
            for other, differs in zip(found, differing, strict=True)
            if not differs
            and group(other.key) == group(claim.key)
            and contexts.is_within(claim.context, other.context)
        ]

    def equals_of_purged(self, conclusion: Claim, claim_id: str) -> list[Claim]:
        ref = self.recorded_refs(conclusion).get(from_text(claim_id))
        return [
            c
            for c in self.saying([ref] if ref else [])
            if c.key.namespace == conclusion.key.namespace
        ]

    def recorded_refs(self, conclusion: Claim) -> dict[bytes, bytes | None]:
        query = f"SELECT seq, id, content FROM {ops.VIEW} WHERE op.id = ?"
        body = to_entry(*self.db.execute(query, (from_text(conclusion.claim_id),)).fetchone()).body
        assert isinstance(body, ClaimAdded)
        return dict(zip(body.derived_from, body.derived_refs, strict=False))
