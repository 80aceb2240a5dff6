"""Claims whose own ops can't come back, as new claims by this replica."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import IO

import msgspec
from msgspec.structs import asdict, astuple, replace

from crypto.envelope import Signed, check, read_header
from crypto.ids import to_text
from replica.api.writes import (
    BatchRequest,
    BatchWritten,
    ClaimRequest,
    ContractInfo,
    EvidenceRequest,
    WriteOptions,
)
from replica.errors import ReplicaError, invalid
from replica.facts.branches import layer
from replica.facts.plugins import installed_functions
from replica.facts.rows import Rows
from replica.facts.writing import writes
from replica.limits import MAX_OP_BYTES
from replica.membership.entry.leaving import NOT_HANDED_OVER
from replica.memory.contracts import Contract, Registry
from replica.memory.records import Claim
from replica.memory.values import canonical, ref_digest, ref_to_text
from replica.node.node import Node
from replica.printable import name_some
from replica.retention import bundles
from replica.store.bodies import ClaimAdded, Entry, read_body, to_record
from replica.store.database import chunks, get_meta, set_meta
from replica.store.transaction import Snapshot, Transaction
from replica.times import to_us

_CAME_FROM = "came_from"
"""In `meta`: the cluster whose facts were last carried into this database."""
_KEPT_BACK_BY = "kept_back_by"
"""The author among those whose claims that cluster may never have had."""
_SOURCE_BYTES = 512
_BATCH_CLAIMS = 2000
_MAX_WARNINGS = 10
_OWN_FAULT = ("too_large", "invalid_request", "not_permitted")


def again(claim: Claim) -> ClaimRequest:
    """It keeps its time of observation. Its provenance says where it came from, if that fits."""
    source = {"reclaimed": {"claim_id": claim.claim_id, "author": claim.author}}
    if len(msgspec.msgpack.encode(claim)) > MAX_OP_BYTES - _SOURCE_BYTES:
        source = {}
    return ClaimRequest(
        **asdict(claim.key),
        value=claim.value,
        confidence=claim.confidence,
        timestamp=claim.timestamp,
        evidence_ids=claim.evidence_ids,
        provenance=claim.provenance | source,
        valid_from=claim.valid_from,
        valid_until=claim.valid_until,
        context=claim.context,
        derived_from=claim.derived_from,
    )


async def carry_over(node: Node, found: Snapshot, only: str | None = None) -> tuple[int, list[str]]:
    """Claim what another cluster's database holds. Returns how many claims, and what was left.

    Run again after it was cut short, it goes on after the last claim that is here. With `only`,
    it takes that namespace, and nothing that could tell of another.
    """
    left: list[str] = []
    used = {claim.key.predicate for claim in _in_order(found, only)} if only else None
    for predicate, rule in found.control.registry.rules.items():
        if used is not None and predicate not in used:
            continue
        if node.store.control.registry[predicate].contract == rule.contract:
            continue
        may_set = node.signer.is_admin(node.trust) and not (only and rule.contract.samples)
        if rule.contract.version and may_set:
            await node.store.write(node.signer.control, "ContractSet", rule.contract)
        elif rule.contract.version:
            left.append(f"an admin must set the contract of `{predicate}` again")
    rows, (done, new_ids) = Rows(found), await _carried_already(node, found, only)
    count = len(new_ids)
    # They may have been corrected or erased there since, and must not come back.
    returning = (
        _first_ids(found, only) if get_meta(found.db, _CAME_FROM) == node.trust.cluster else {}
    )
    new_ids |= returning
    if returning:
        left.append(f"facts that came from this same cluster are left to it: {len(returning):,}")

    async def write(some: dict[str, ClaimRequest | EvidenceRequest]) -> int:
        """One that is refused, as one at the limit of size may be, must not hold up the others."""
        try:
            batch = BatchRequest(tuple(some.values()))
            done = await writes.write(node, batch, BatchWritten, WriteOptions())
        except ReplicaError as error:
            if error.code not in _OWN_FAULT:
                raise
            if len(some) > 1:
                return sum([await write({old: request}) for old, request in some.items()])
            left.append(f"{next(iter(some))} was left behind: {error}")
            return 0
        new_ids.update(
            zip(some, (str(r.claim_id or r.evidence_id) for r in done.results), strict=True)
        )
        return len(some)

    def with_new_ids(claim: Claim) -> Claim:
        cited = tuple(new_ids[i] for i in claim.evidence_ids if i in new_ids)
        inputs = tuple(new_ids.get(i, i) for i in claim.derived_from)
        return replace(claim, evidence_ids=cited, derived_from=inputs)

    rest = (c for c in islice(_in_order(found, only), done, None) if c.claim_id not in returning)
    for claims in chunks(rest, _BATCH_CLAIMS):
        cited = (
            e
            for e in rows.evidence(claims)
            if e.evidence_id not in new_ids and only in (None, e.namespace)
        )
        await write(
            {e.evidence_id: EvidenceRequest(e.namespace, e.pointer, e.metadata) for e in cited}
        )
        waiting: dict[str, ClaimRequest | EvidenceRequest] = {}
        for claim in claims:
            if waiting.keys() & claim.derived_from:
                count, waiting = count + await write(waiting), {}
            waiting[claim.claim_id] = again(with_new_ids(claim))
        count += await write(waiting)
    await node.store.write(_note_source, found.trust.cluster, get_meta(found.db, NOT_HANDED_OVER))
    # A ban could end other members' claims for good, and a decision names claims that are gone.
    for what, number in zip(("ban", "decision"), rows.count_bans_and_decisions(), strict=True):
        if number and not only:
            left.insert(0, f"{what}s are not carried over, and there were {number:,}")
    if names := [name for _, name in layer.names(found.db, only)]:
        left.insert(0, f"branches stay where they were: {name_some(sorted(set(names)))}")
    if len(left) > _MAX_WARNINGS:
        left[_MAX_WARNINGS:] = [f"{len(left) - _MAX_WARNINGS:,} more were left behind"]
    return count, left


def _first_ids(found: Snapshot, only: str | None) -> dict[str, str]:
    sources = ((c.claim_id, c.provenance.get("reclaimed")) for c in _in_order(found, only))
    only_ours = get_meta(found.db, _KEPT_BACK_BY)
    return {
        claim_id: str(source.get("claim_id", claim_id))
        for claim_id, source in sources
        if isinstance(source, dict) and source.get("author") != only_ours
    }


def _note_source(tx: Transaction, cluster: bytes, kept_back_by: str | None) -> None:
    set_meta(tx.db, _CAME_FROM, cluster)
    set_meta(tx.db, _KEPT_BACK_BY, kept_back_by)


async def _carried_already(
    node: Node, found: Snapshot, only: str | None
) -> tuple[int, dict[str, str]]:
    """How far an earlier run got, and the new ids. A claim before that and not here was erased."""
    done, new_ids = 0, dict[str, str]()
    for some in chunks(enumerate(_in_order(found, only), 1), _BATCH_CLAIMS):
        copies = await node.store.read(_copies_of, [claim for _, claim in some])
        done = max([done, *(place for place, claim in some if claim.claim_id in copies)])
        new_ids |= copies
    return done, new_ids


def _copies_of(snapshot: Snapshot, claims: Sequence[Claim]) -> dict[str, str]:
    refs = [ref_digest(c.key.namespace, c.key.subject, c.key.predicate, c.value) for c in claims]
    here: dict[tuple[object, ...], Entry] = {
        (entry.namespace, b.subject, b.predicate, b.timestamp, canonical(b.provenance or {})): entry
        for entry in Rows(snapshot).claims_with(refs)
        if isinstance(b := entry.body, ClaimAdded)
    }
    copies = {}
    for claim in claims if here else ():
        said = to_us(claim.timestamp), canonical(again(claim).provenance)
        if entry := here.get((*astuple(claim.key), *said)):
            copies[claim.claim_id] = to_text(entry.op_id)
    return copies


def _in_order(found: Snapshot, only: str | None = None) -> Iterator[Claim]:
    """Conclusions come after their inputs."""
    conclusions = []
    for claim in Rows(found).unretracted_claims():
        if only not in (None, claim.key.namespace):
            continue
        if claim.derived_from:
            conclusions.append(claim)
        else:
            yield claim
    yield from sorted(conclusions, key=lambda claim: claim.claim_id)


def from_bundle(
    file: IO[bytes], cluster: bytes, names: Sequence[str], contracts: Iterable[ContractInfo]
) -> list[Claim]:
    """The claim that each id, or start of one, names. For a ref, the newest of that value."""
    found: dict[str, list[Claim]] = {name.strip().lower(): [] for name in names}
    # A ref may be over a normalized value.
    rules = (
        Contract(c.predicate, c.version, c.multi, c.normalize, None, c.normalize_ref)
        for c in contracts
    )
    registry = Registry({rule.predicate.encode(): rule for rule in rules}, installed_functions())
    for _, op in bundles.read(file, cluster):
        header = read_header(op.content)
        if (
            header
            and header.namespace
            and isinstance(body := read_body(header, op.content), ClaimAdded)
        ):
            entry = Entry(0, op.op_id, header.time_us, header.namespace, body)
            claim = to_record(entry, to_text(header.author), registry)
            assert isinstance(claim, Claim)
            refs = set(map(ref_to_text, registry[body.predicate].banning_refs(claim)))
            for name, claims in found.items():
                if (name in refs or claim.claim_id.startswith(name)) and isinstance(
                    check(op, cluster), Signed
                ):
                    claims.append(claim)
    for name, claims in found.items():
        if not claims:
            raise ReplicaError("not_found", f"the bundle holds no claim {name}; try an older one")
        if len(claims) > 1 and not name.startswith("sha256:"):
            raise invalid(f"more than one claim's id starts with {name}; give more of it")
    return [max(claims, key=lambda claim: claim.claim_id) for claims in found.values()]
