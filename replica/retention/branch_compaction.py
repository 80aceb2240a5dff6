"""Compaction changes no branch's view. Of a branch, it takes only what a merge or discard undid."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from crypto.ids import from_text, to_text
from replica.facts.branches import holding, layer
from replica.memory.records import Record, Retraction, id_of, namespace_of
from replica.store import ops
from replica.store.transaction import Snapshot


def spent(snapshot: Snapshot, cut_us: int) -> tuple[list[list[bytes]], set[str]]:
    """Groups of an op and the old retractions that ended it, and the evidence that those cite."""
    groups, cited = list[list[bytes]](), set[str]()
    for namespace, name in layer.names(snapshot.db):
        records = layer.load(snapshot, name).records.values()
        own = {id_of(record): record for record in records if namespace_of(record) == namespace}
        for first, *ends in _if_all_is_over(snapshot, own, cut_us):
            groups.append([*map(from_text, (first, *ends))])
            cited.update(getattr(own[first], "evidence_ids", ()))
    return groups, cited


def _if_all_is_over(snapshot: Snapshot, own: dict[str, Record], cut_us: int) -> list[list[str]]:
    """While a branch holds anything, a retraction may lead from that to what it replaced."""
    received = ops.received(snapshot.db, [*map(from_text, own)])
    ending = defaultdict[str, list[str]](list)
    for said in (r for r in own.values() if isinstance(r, Retraction)):
        if said.target_claim_id in own:
            ending[said.target_claim_id].append(said.op_id)
    ends = {op_id for some in ending.values() for op_id in some}
    firsts = sorted(own.keys() - ends)

    def is_over(op_id: str) -> bool:
        return any(received[from_text(end)] <= cut_us for end in ending.get(op_id, ()))

    if not (ends.isdisjoint(ending) and all(map(is_over, firsts))):
        return []
    return [[op_id, *ending.get(op_id, ())] for op_id in firsts]


def is_overtaken(
    later: Snapshot, ids: Sequence[bytes], known: Collection[str], groups: Sequence[list[bytes]]
) -> bool:
    """Whether a new claim of a branch rests on one of these, or what ended one no longer counts."""
    going = set(map(to_text, ids))
    new = (claim for _, claim in holding.every_claim(later) if claim.claim_id not in known)
    needed = {op_id for first, *ends in groups if to_text(first) in going for op_id in ends}
    lost = (
        op_id
        for op_id in needed - ops.present(later.db, needed)
        if not later.trust.is_purged(op_id)
    )
    return any(lost) or any(not going.isdisjoint(claim.derived_from) for claim in new)
