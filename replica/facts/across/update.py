"""Brings links, disputes and conclusions in line with one change to the key index.

Each conclusion and each `contradicts` link records in `depends` what it was judged by. A change
signals the handles that it touched, and only what depends on those is judged again.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator

from crypto.ids import from_text
from replica.facts.across import links
from replica.facts.events import Note
from replica.facts.reading import Reading
from replica.facts.rows import ACTIVE, JOIN_OPS, Rows, handle
from replica.memory import conclusions
from replica.memory.links import OF_VALUES, Spellings
from replica.memory.records import Claim, is_valid_at
from replica.memory.values import ref_from_text
from replica.store.bodies import ClaimAdded, Entry
from replica.store.database import scalar, select_in
from replica.store.transaction import Transaction

_FLAGGED = "claims LEFT JOIN conclusions USING (seq)"
_Pair = tuple[str, str, str]
"""A namespace, and the two refs of a link."""


def doubt(key_or_ref: int) -> int:
    """Signals that its conflict or dispute may have changed, which most writes don't do."""
    return ~key_or_ref


class Across:
    def __init__(self, tx: Transaction, notes: list[Note]) -> None:
        self._tx, self._db, self._rows, self._notes = tx, tx.db, Rows(tx), notes
        self.is_in_use = bool(scalar(tx.db, "SELECT 1 FROM depends"))
        """Whether there is any need to signal."""
        self._signals: set[int] = set()
        self._conclusions: set[int] = set()
        self._pairs: set[_Pair] = set()
        self._before: dict[str, Spellings] = {}
        """Of the namespaces whose links changed."""
        self._rejoined = defaultdict[str, set[str]](set)
        """By namespace, the refs that may now be one fact with more values, or with fewer."""

    # What changed

    def signal(self, handles: Iterable[int]) -> None:
        if self.is_in_use:
            self._signals.update(handles)

    def changed(self, claim: Claim, seq: int | None = None) -> None:
        """It came, went, or began or ceased to hold."""
        if self.is_in_use:
            refs = self._rows.registry[claim.key.predicate].banning_refs(claim)
            self.signal(map(handle, (from_text(claim.claim_id), *refs)))
        if seq and claim.derived_from:
            self._conclusions.add(seq)

    def added(self, entry: Entry, body: ClaimAdded, key_id: int) -> None:
        if body.derived_from:
            self._conclusions.add(entry.seq)
        links.add(self._db, entry, body, key_id)

    def removed(self, seq: int, claim: Claim) -> None:
        self.changed(claim)
        self._set_active(seq, False)
        for table in ("links", "conclusions", "depends"):
            self._db.execute(f"DELETE FROM {table} WHERE seq = ?", (seq,))

    def _set_active(self, seq: int, active: bool) -> None:
        query = "SELECT namespace, kind, a, b FROM links WHERE seq = ? AND active != ?"
        for namespace, kind, a, b in self._db.execute(query, (seq, active)).fetchall():
            if kind not in (*OF_VALUES, "pinned") and namespace not in self._before:
                self._before[namespace] = links.spellings(self._db, namespace, self._rows.registry)
            self._db.execute("UPDATE links SET active = ? WHERE seq = ?", (active, seq))
            if kind == "contradicts":
                self._pairs.add((namespace, a, b))
            if kind in OF_VALUES:
                self._depend(seq, _handles(a, b))
                self._rejoined[namespace].update((a, b) if kind != "compatible" else ())

    def _depend(self, seq: int, handles: Iterable[int]) -> None:
        rows = ((found, seq) for found in handles)
        self._db.executemany("INSERT OR IGNORE INTO depends VALUES (?, ?)", rows)

    # Before keys are settled

    def settle_links(self, key_ids: Collection[int]) -> Iterator[int]:
        """Returns the keys that are now read otherwise."""
        query = "SELECT seq, state FROM links JOIN claims USING (seq) WHERE links.key IN (?)"
        states = dict(select_in(self._db, query, key_ids))
        for seq, claim in self._rows.by_seq(states, Claim).items():
            self._set_active(seq, states[seq] >= ACTIVE and is_valid_at(claim, self._tx.now))
        while self._rejoined:
            namespace, ends = self._rejoined.popitem()
            yield from self._keys_saying(links.joining(self._db, namespace, ends)[1])
        while self._before:
            namespace, old = self._before.popitem()
            links.renew(self._db, namespace)
            new = links.spellings(self._db, namespace, self._rows.registry)
            subjects, predicates = old.differences(new)
            yield from self._keys_of(namespace, "subject", subjects)
            yield from self._keys_of(namespace, "predicate", predicates)

    def linked_predicates(self) -> Iterator[int]:
        """The keys that a change of contract may have joined or parted."""
        query = (
            "SELECT namespace, a, b FROM links "
            "WHERE kind IN ('same_predicate', 'many_values') AND active"
        )
        named = defaultdict[str, set[str]](set)
        for namespace, *ends in self._db.execute(query):
            named[namespace].update(ends)
        for namespace, predicates in named.items():
            yield from self._keys_of(namespace, "predicate", predicates)

    def _keys_saying(self, refs: Iterable[str]) -> list[int]:
        tables = "claim_handles JOIN claims USING (seq)"
        query = f"SELECT DISTINCT key FROM {tables} WHERE handle IN (?) AND state >= {ACTIVE}"
        return [key_id for (key_id,) in select_in(self._db, query, _handles(*refs))]

    def _keys_of(self, namespace: str, column: str, names: Collection[str]) -> list[int]:
        found = [*self._rows.keys_named(namespace, column, names).values()]
        self.signal(found)
        return found

    # After

    def settle(self) -> None:
        if self._signals or self._pairs or self._conclusions:
            reading = Reading(self._tx)
            query = (
                "SELECT namespace, a, b FROM depends JOIN links USING (seq) "
                "WHERE handle IN (?) AND kind = 'contradicts' AND active"
            )
            for pair in sorted(self._pairs.union(select_in(self._db, query, self._signals))):
                self._settle_dispute(reading, pair)
            self._settle_conclusions(reading, self._conclusions | self._resting_on(self._signals))
        self.is_in_use = self.is_in_use or bool(self._pairs or self._conclusions)
        for done in (self._signals, self._pairs, self._conclusions):
            done.clear()

    def _settle_dispute(self, reading: Reading, pair: _Pair) -> None:
        db, namespace, this = self._db, pair[0], "namespace = ? AND a = ? AND b = ?"
        found = reading.disputes_by(
            seq for seq, _ in links.between(db, namespace, "contradicts", *pair[1:])
        )
        was = db.execute(f"SELECT key, link FROM disputes WHERE {this}", pair).fetchone()
        if found:
            now = self._rows.key_id(found[0].key), from_text(found[0].link_id or "")
            db.execute("INSERT OR REPLACE INTO disputes VALUES (?, ?, ?, ?, ?)", (*pair, *now))
        else:
            db.execute(f"DELETE FROM disputes WHERE {this}", pair)
        if bool(found) != bool(was):
            note = (
                Note("conflict_opened", namespace, *now)
                if found
                else Note("conflict_closed", namespace, *was)
            )
            self._notes.append(note)
            self._signals.update(map(doubt, _handles(*pair[1:])))

    def _resting_on(self, handles: Iterable[int]) -> set[int]:
        query = "SELECT seq FROM depends JOIN conclusions USING (seq) WHERE handle IN (?)"
        return {seq for (seq,) in select_in(self._db, query, handles)}

    def _settle_conclusions(self, reading: Reading, queued: set[int]) -> None:
        """Inputs mostly come before their conclusions, so that order judges each about once."""
        waiting, flipped = sorted(queued), dict[int, Note]()
        while waiting:
            queued.remove(seq := heapq.heappop(waiting))
            for again in self._settle_conclusion(reading, seq, flipped) - queued:
                queued.add(again)
                heapq.heappush(waiting, again)
        self._notes += flipped.values()

    def _settle_conclusion(self, reading: Reading, seq: int, flipped: dict[int, Note]) -> set[int]:
        """Returns the conclusions that must be judged because of it."""
        db, query = self._db, f"SELECT key, state, stale FROM {_FLAGGED} WHERE seq = ?"
        key_id, state, was = db.execute(query, (seq,)).fetchone()
        claim = self._rows.by_seq([seq], Claim)[seq]
        above = self._resting_on([handle(from_text(claim.claim_id))])
        if state < ACTIVE and not above:  # or every conclusion there ever was would slow its inputs
            db.execute("DELETE FROM conclusions WHERE seq = ?", (seq,))
            db.execute(
                "DELETE FROM depends WHERE seq = ? AND seq NOT IN (SELECT seq FROM links)", (seq,)
            )
            return set()
        stale, untracked = False, set[int]()
        for found in conclusions.inputs(claim, reading):
            claim_id, below = found.claim_id, found.claim
            self._depend(seq, set(self._judged_by(reading, claim, found)))
            stale |= found.why is not None
            if below and below.derived_from:
                query = f"SELECT seq, stale FROM {_FLAGGED} {JOIN_OPS} WHERE op.id = ?"
                its_seq, flag = db.execute(query, (from_text(claim_id),)).fetchone()
                stale |= bool(flag)
                if flag is None:
                    untracked.add(its_seq)
        db.execute(
            "INSERT OR REPLACE INTO conclusions VALUES (?, ?, ?)", (seq, claim.key.namespace, stale)
        )
        if stale == bool(was):
            return untracked
        if state >= ACTIVE and not flipped.pop(seq, None):
            op_id = from_text(claim.claim_id)
            flipped[seq] = Note(
                "stale_opened" if stale else "stale_closed", claim.key.namespace, key_id, op_id
            )
        return untracked | above

    def _judged_by(
        self, reading: Reading, conclusion: Claim, found: conclusions.Input
    ) -> Iterator[int]:
        yield handle(input_id := from_text(found.claim_id))
        if found.claim is None and (ref := reading.recorded_refs(conclusion).get(input_id)):
            yield handle(ref)
        alike = {claim.claim_ref: claim for claim in (*found.standing, found.claim) if claim}
        for claim in alike.values():
            refs = self._rows.registry[claim.key.predicate].banning_refs(claim)
            handles = [*reading.keys(claim.key).values(), *map(handle, refs)]
            yield from map(doubt, handles)
            if found.claim not in found.standing:  # it has gone, so any equal claim matters
                yield from handles


def _handles(*refs: str) -> list[int]:
    return [handle(ref_from_text(ref)) for ref in refs]
