"""What links, contexts and derivations should make of some ops. As naive and apart as `model`."""

from functools import cache
from itertools import combinations

from crypto.ids import from_text
from tests.simulation import model


def key_of(op):
    return op.namespace, op.body["subject"], op.body["predicate"]


def context_of(op):
    return op.body.get("context") or {}


def overlap(a, b):
    return all(context_of(b).get(name, value) == value for name, value in context_of(a).items())


class Readings:
    def __init__(self, visible, purged, now_us):
        self._purged, self._now_us = purged, now_us
        self._claims = {op.id: op for op in visible if op.kind == "ClaimAdded"}
        self._unretracted = [op for claims in model.active(visible).values() for op in claims]
        self.active = sorted(op for op in self._unretracted if not self._has_expired(op))
        self._links, self._spellings = cache(self._links), cache(self._spellings)

    def _has_expired(self, op):
        return (op.body.get("valid_until") or float("inf")) <= self._now_us

    def _links(self, namespace, kind):
        found = (op for op in self.active if key_of(op)[::2] == (namespace, f"replica:{kind}"))
        return [set(op.body["value"].values()) for op in found]

    def _spellings(self, namespace, kind, name):
        links, names = self._links(namespace, kind), {name}
        if kind == "same_predicate":
            links = [ends for ends in links if len({e in model.MULTI_VALUED for e in ends}) == 1]
        for _ in links:
            names = names.union(*(ends for ends in links if ends & names))
        return names

    def claims(self, key):
        """The active claims of a key, under all its spellings."""
        namespace, subject, predicate = key
        subjects = self._spellings(namespace, "same_subject", subject)
        predicates = self._spellings(namespace, "same_predicate", predicate)
        keys = {(namespace, s, p) for s in subjects for p in predicates}
        return [op for op in self.active if key_of(op) in keys]

    def rivals(self, key):
        predicates = self._spellings(key[0], "same_predicate", key[2])
        many = set(model.MULTI_VALUED).union(*self._links(key[0], "many_values"))
        pairs = () if predicates & many else combinations(self.claims(key), 2)
        same = self._values(self.claims(key))
        found = ((a, b) for a, b in pairs if overlap(a, b) and b.id not in same[a.id])
        return {op.id for pair in found for op in pair}

    def _joined(self, op):
        name = f"sha256:{model.own_ref(op).hex()}"
        refs = self._spellings(op.namespace, "same_value", name)
        is_void = any(ends <= refs for ends in self._links(op.namespace, "contradicts"))
        return {name} if is_void else refs

    def _values(self, claims):
        """For each claim, the ids of those that have one value with it, directly or by a chain."""
        joined, same = {op.id: self._joined(op) for op in claims}, {op.id: {op.id} for op in claims}
        for a, b in combinations(claims, 2):
            if a.body["value"] == b.body["value"] or joined[a.id] & joined[b.id]:
                both = same[a.id] | same[b.id]
                same.update(dict.fromkeys(both, both))
        return same

    def _saying(self, namespace, ref):
        return [op for op in self.active if op.namespace == namespace and model.own_ref(op) == ref]

    def _disputes(self):
        for namespace in {op.namespace for op in self.active}:
            for ends in set(map(frozenset, self._links(namespace, "contradicts"))):
                sides = [self._saying(namespace, bytes.fromhex(end[7:])) for end in ends]
                if all(sides):
                    yield {op.id for side in sides for op in side}

    def conflicts(self):
        """The ids of the candidates of each."""
        own = {frozenset(self.rivals(key)) for key in set(map(key_of, self.active))}
        return sorted(sorted(ids) for ids in (*own, *self._disputes()) if ids)

    def _causes(self, op, disputed):
        refs = dict(
            zip(op.body.get("derived_from", ()), op.body.get("derived_refs", ()), strict=False)
        )
        for op_id in op.body.get("derived_from", ()):
            below, standing = self._claims.get(op_id), []
            if below and below.namespace == op.namespace:
                yield from self._causes(below, disputed)
                why = "expired" if below in self._unretracted else "retracted"
                standing = [below] if below in self.active else self._equals(below)
            elif (why := "purged" if op_id in self._purged else "unknown") == "purged":
                standing = self._saying(op.namespace, refs.get(op_id))
            if all(claim.id in disputed for claim in standing):
                yield op_id, "disputed" if standing else why

    def _equals(self, op):
        return [
            other
            for other in self.claims(key_of(op))
            if other.body["value"] == op.body["value"]
            and context_of(other).items() <= context_of(op).items()
        ]

    def stale(self):
        disputed = {op_id for ids in self.conflicts() for op_id in ids}
        causes = {op.id: sorted(set(self._causes(op, disputed))) for op in self.active}
        return {op_id: because for op_id, because in causes.items() if because}


def conflicts_in(page):
    return sorted([from_text(claim.claim_id) for claim in c.candidates] for c in page.items)


def stale_in(items):
    return {
        from_text(s.claim_id): [(from_text(c.claim_id), c.why) for c in s.because] for s in items
    }
