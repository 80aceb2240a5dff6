"""Reading through a branch. The rule is in `replica.memory.branches`, and this finds its rows.

The indexes say how the namespace stands. So here they offer candidates, and decide nothing.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cached_property

from crypto.ids import from_text
from replica.facts.across import links
from replica.facts.branches import layer as layers
from replica.facts.branches.layer import Layer
from replica.facts.reading import Reading
from replica.facts.rows import Rows
from replica.memory.links import OF_VALUES, Kind, Link, among
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Decision, Key, Retraction, id_of
from replica.memory.unicode import fold
from replica.memory.values import ref_from_text
from replica.store.transaction import Snapshot


def reading_in(
    snapshot: Snapshot,
    branch: str | None,
    at: datetime | None = None,
    *,
    as_of: datetime | None = None,
    past: bool = False,
) -> Reading:
    plain = Reading(snapshot, at, as_of=as_of, past=past)
    if branch is None or not (layer := layers.load(snapshot, branch)).records:
        return plain
    if as_of:
        then = {layer.seqs[id_of(r)]: r for r in plain.written(layer.records.values())}
        layer = Layer(branch, then, layer.control)
    return BranchReading(snapshot, layer, at, as_of=as_of, past=past)


class BranchRows(Rows):
    """A key that the namespace lacks gets a negative id."""

    def __init__(self, snapshot: Snapshot, layer: Layer) -> None:
        super().__init__(snapshot, layer.name.__eq__)
        self._layer, self._now = layer, snapshot.now

    def is_withdrawn(self, claim: Claim) -> bool:
        return (claim.key.namespace, claim.claim_id) in self._layer.withdrawn

    def _unretracted(self, own: Iterable[Claim]) -> list[Claim]:
        """The namespace's bans reach into the branch."""
        kept = [claim for claim in own if not self.is_withdrawn(claim)]
        mentions = Mentions(self.retractions(kept).values() if kept else (), self.registry)
        return [claim for claim in kept if not mentions.retracting(claim)]

    def _live(self, own: Iterable[Claim]) -> list[Claim]:
        return self._unretracted(c for c in own if not c.valid_until or c.valid_until > self._now)

    def _kept(self, theirs: Iterable[Claim]) -> list[Claim]:
        return [claim for claim in theirs if not self.is_withdrawn(claim)]

    def added(self, key: Key | None = None) -> list[Claim]:
        return self._live(self._layer.by_key.get(key, ()) if key else self._layer.claims.values())

    def added_keys(self) -> Mapping[Key, int]:
        return self._layer.key_ids

    def _own(self, key_id: int | None) -> Sequence[Claim]:
        if key_id is None:
            return ()
        if key_id < 0:
            return self._layer.by_key[self._layer.keys[~key_id]]
        query = "SELECT namespace, subject, predicate FROM keys WHERE id = ?"
        return self._layer.by_key.get(Key(*self.db.execute(query, (key_id,)).fetchone()), ())

    def key_id(self, key: Key) -> int | None:
        return super().key_id(key) or self._layer.key_ids.get(key)

    def keys_among(
        self, namespace: str, subjects: Sequence[str], predicates: Sequence[str]
    ) -> dict[Key, int]:
        asked, own = (
            (Key(namespace, s, p) for s in subjects for p in predicates),
            self._layer.key_ids,
        )
        found = super().keys_among(namespace, subjects, predicates)
        return {key: own[key] for key in asked if key in own} | found

    def keys_about(
        self, namespace: str, name: str, most: int, *, past: bool, but: Sequence[str] = ()
    ) -> list[Key]:
        own = (
            k for k in self._layer.about.get((namespace, fold(name)), ()) if k.subject not in but
        )
        return sorted({*own, *super().keys_about(namespace, name, most, past=past, but=but)})[:most]

    def keys_like(self, key: Key, *, past: bool) -> dict[Key, int]:
        own = self._layer.about.get((key.namespace, fold(key.subject)), ())
        return {k: found for k in own if (found := self.key_id(k))} | super().keys_like(
            key, past=past
        )

    def has_qualified_claims(self, key_id: int | None) -> bool:
        return True  # which only rules out a short cut

    def claims(self, key_id: int | None) -> list[Claim]:
        return self._kept(super().claims(key_id)) + self._live(self._own(key_id))

    def past_claims(
        self, key_id: int | None, valid_at: datetime | None, as_of: datetime | None
    ) -> list[Claim]:
        """With `as_of`, the layer has only what had been written by then."""
        own, live = self._own(key_id), {claim.claim_id for claim in self.claims(key_id)}
        others = (c for c in (own if as_of else self._unretracted(own)) if c.claim_id not in live)
        lasting = [
            c for c in others if not (valid_at and c.valid_until and c.valid_until <= valid_at)
        ]
        return self._kept(super().past_claims(key_id, valid_at, as_of)) + lasting

    def claims_of(self, refs: Iterable[bytes], *, past: bool) -> list[Claim]:
        refs = [*refs]
        own = {c.claim_id: c for ref in refs for c in self._layer.having.get(ref, ())}.values()
        return self._kept(super().claims_of(refs, past=past)) + (
            [*own] if past else self._live(own)
        )

    def mentioning(self, ids_or_refs: Iterable[bytes]) -> dict[int, Retraction]:
        names, layer = [*ids_or_refs], self._layer
        own = (r for name in names for r in layer.mentioning.get(name, ()))
        return super().mentioning(names) | {layer.seqs[r.op_id]: r for r in own}


class BranchReading(Reading):
    def __init__(
        self,
        snapshot: Snapshot,
        layer: Layer,
        at: datetime | None = None,
        *,
        as_of: datetime | None = None,
        past: bool = False,
    ) -> None:
        super().__init__(snapshot, at, as_of=as_of, past=past)
        self.layer, self.rows = layer, BranchRows(snapshot, layer)
        self._is_index_current = False

    def claim(self, claim_id: str) -> Claim | None:
        return self.layer.claims.get(claim_id) or super().claim(claim_id)

    def added_decisions(self) -> Sequence[Decision]:
        return self.layer.decisions

    def added_links(self, namespace: str | None, kind: Kind | None = None) -> dict[int, Link]:
        return {
            self.layer.seqs[claim.claim_id]: link
            for claim, link in self.layer.links
            if namespace in (None, claim.key.namespace) and kind in (None, link.kind)
        }

    @cached_property
    def _taken(self) -> tuple[list[tuple[Claim, Link]], set[Key]]:
        if (found := self.layer.taken) is None:
            ids = {from_text(i) for _, i in self.layer.withdrawn if i and i not in self.layer.seqs}
            targets = self.rows.by_id(ids, Claim)
            found = [*among(targets)], {claim.key for claim in targets}
            if len(targets) == len(ids):  # else one may still arrive
                self.layer.taken = found
        return found

    @cached_property
    def _changed_links(self) -> list[tuple[Claim, Link]]:
        """Those that the branch added or withdrew."""
        return [*self.layer.links, *self._taken[0]]

    def _has_other_spellings(self, namespace: str) -> bool:
        changed = (link for claim, link in self._changed_links if claim.key.namespace == namespace)
        return any(link.kind not in (*OF_VALUES, "pinned") for link in changed)

    def touched_keys(self) -> Mapping[Key, int]:
        """A withdrawal can make a conflict too, if its claim was what joined two values."""
        keys = {*self.layer.keys, *self._taken[1]}
        for namespace in {claim.key.namespace for claim, _ in self._changed_links}:
            keys.update(self._relinked(namespace))
        return {k: key_id for key in keys for k, key_id in self.keys(key).items()}

    def _relinked(self, namespace: str) -> Iterable[Key]:
        changed = [link for claim, link in self._changed_links if claim.key.namespace == namespace]
        ends = {end for link in changed if link.kind in OF_VALUES for end in (link.a, link.b)}
        joined = self._joining(namespace, ends)[1] if ends else ()
        yield from (claim.key for claim in self.saying(map(ref_from_text, joined)))
        old, new = links.spellings(self.db, namespace, self.registry), self.spellings(namespace)
        for column, names in zip(("subject", "predicate"), old.differences(new), strict=True):
            yield from self.rows.keys_named(namespace, column, names)
