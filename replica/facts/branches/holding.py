"""What a branch holds in one namespace. It exists while that is anything."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from crypto.envelope import time_of
from crypto.ids import from_text
from replica.api.branches import Branch, BranchesQuery
from replica.api.paging import from_cursor, take_page
from replica.api.reads import Page
from replica.facts.across import citations
from replica.facts.branches import layer as layers
from replica.facts.branches.reading import BranchReading
from replica.facts.reading import Reading
from replica.facts.rows import Rows
from replica.memory.records import Claim, Decision, Record, Retraction, id_of, origin_of
from replica.memory.values import ref_from_text
from replica.store.transaction import Snapshot
from replica.times import from_us

_CITING_CLAIMS = 8


class Held(NamedTuple):
    claims: list[Claim]
    withdrawals: list[tuple[Retraction, Claim]]
    """Of the namespace's claims. One whose target has not arrived waits for that."""
    decisions: list[Decision]

    @property
    def ids(self) -> list[str]:
        records: list[Record] = [*self.claims, *(r for r, _ in self.withdrawals), *self.decisions]
        return [*map(id_of, records)]


def held(snapshot: Snapshot, reading: BranchReading, namespace: str) -> Held:
    layer, outside = reading.layer, Reading(snapshot)
    claims = [c for c in layer.claims.values() if c.key.namespace == namespace]
    own = [r for r in layer.retractions if r.namespace == namespace]
    targets = (
        (r, r.target_claim_id not in layer.seqs and outside.claim(r.target_claim_id or ""))
        for r in own
    )
    return Held(
        [claim for claim in claims if not reading.rows.is_withdrawn(claim)],
        [(r, target) for r, target in targets if target and target.key.namespace == namespace],
        [decision for decision in layer.decisions if decision.namespace == namespace],
    )


def still_live(snapshot: Snapshot, found: Held) -> list[Claim]:
    """Of those that it withdrew, the ones that the namespace has not retracted itself."""
    targets, outside = {c.claim_id: c for _, c in found.withdrawals}, Reading(snapshot)
    return [targets[i] for i in sorted(targets) if not outside.is_retracted(targets[i])]


def listed(snapshot: Snapshot, query: BranchesQuery) -> Page[Branch]:
    def each() -> Iterator[tuple[tuple[str, str], Branch]]:
        for namespace, name in layers.names(snapshot.db, query.namespace, query.within):
            reading = BranchReading(snapshot, layers.load(snapshot, name))
            found = held(snapshot, reading, namespace)
            claims = [c for c in reading.rows.added() if c.key.namespace == namespace]
            withdrawn = still_live(snapshot, found)
            if claims or withdrawn or found.decisions:
                citing = islice((c for c in reversed(claims) if c.evidence_ids), _CITING_CLAIMS)
                cited = tuple(
                    s for s in citations.of_values(reading, citing) if s.mark and not s.via
                )
                updated = from_us(time_of(from_text(max(found.ids))))
                yield (
                    (namespace, name),
                    Branch(name, namespace, len(claims), len(withdrawn), updated, cited),
                )

    every, after = [*each()], from_cursor(query.cursor, ("", ""), tuple[str, str])
    page, cursor = take_page((pair for pair in every if pair[0] > after), query.limit)
    return Page(page, len(every), cursor)


def copies_of(snapshot: Snapshot, ids: Iterable[bytes]) -> list[Claim]:
    """The claims that merges made of some of a branch's."""
    rows = Rows.of_every_branch(snapshot)
    ids, outside = [*ids], Rows(snapshot)
    originals = {claim.claim_id: claim for claim in rows.by_id(ids, Claim)}
    for claim in outside.by_id(ids, Claim):
        del originals[claim.claim_id]
    alike = rows.claims_of((ref_from_text(c.claim_ref) for c in originals.values()), past=True)
    return [claim for claim in alike if str(origin_of(claim).get("op_id")) in originals]


def every_claim(snapshot: Snapshot) -> Iterator[tuple[str, Claim]]:
    """Of every branch, with its name, whether or not the branch still holds it."""
    for name in sorted({name for _, name in layers.names(snapshot.db)}):
        yield from ((name, claim) for claim in layers.load(snapshot, name).claims.values())
