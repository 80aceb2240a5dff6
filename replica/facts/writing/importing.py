"""Adds the claims that are not here yet, so that importing a file again adds nothing."""

from collections.abc import Sequence

from crypto.ids import from_text
from replica.api import plans
from replica.api import writes as api
from replica.errors import ReplicaError, invalid
from replica.facts.rows import Rows
from replica.facts.writing.writer import Writer, evidence_for, located
from replica.memory.records import Evidence
from replica.memory.values import canonical, ref_digest
from replica.node.node import Node
from replica.store.bodies import ClaimAdded, EvidenceAdded
from replica.store.signer import Signer
from replica.store.transaction import Transaction

_MAX_WARNINGS = 10


async def import_claims(node: Node, request: api.ImportRequest) -> api.Imported:
    return await node.store.write(_add_new, node.signer, request)


def _add_new(tx: Transaction, signer: Signer, request: api.ImportRequest) -> api.Imported:
    refs = [ref_digest(c.namespace, c.subject, c.predicate, c.value) for c in request.claims]
    writer, known, registry = Writer(tx, signer), _Assertions(Rows(tx)), tx.control.registry
    for entry in Rows(tx).claims_with(refs):
        if isinstance(old := entry.body, ClaimAdded):
            known.add(ref_digest(entry.namespace, old.subject, old.predicate, old.value), old)
    warnings: list[str] = []
    drafts, new = [], []
    for position, (claim, ref) in enumerate(zip(request.claims, refs, strict=True)):
        try:
            if claim.ttl_s and claim.valid_from is None:
                raise invalid("`ttl_s` needs `valid_from` here, or each import would add it")
            body = writer.claim_body(claim)
            is_new = known.add(ref, body, evidence_for(claim) if claim.sources else ())
            if is_new and claim.sources and not request.dry_run:
                body = writer.cite(claim, body)
            if is_new or request.dry_run:
                drafted = signer.draft(tx, claim.namespace, body)
        except ReplicaError as error:
            raise located(f"claims[{position}]", error) from None
        if not is_new:
            continue
        drafts.append(drafted)
        new.append(ref)
        if len(warnings) < _MAX_WARNINGS and (
            complaint := registry[claim.predicate].complaint(claim.value)
        ):
            warnings.append(f"{claim.subject} {claim.predicate}: {complaint}")
    plan = plans.check(request.plan, new)
    if not request.dry_run:
        signer.stage(tx, drafts)
    return api.Imported(len(drafts), len(refs) - len(drafts), 0, tuple(warnings), plan)


class _Assertions:
    """Tells a claim from its repeats. Most refs occur once, and are compared no further."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._first: dict[bytes, tuple[ClaimAdded, Sequence[EvidenceAdded]]] = {}
        self._times: dict[tuple[object, ...], set[int | None]] = {}

    def add(self, ref: bytes, body: ClaimAdded, sources: Sequence[EvidenceAdded] = ()) -> bool:
        """Whether it is new."""
        first = self._first.setdefault(ref, (body, sources))
        if first[0] is body:
            return True
        self._times_of(ref, *first).add(first[0].timestamp)
        times = self._times_of(ref, body, sources)
        # A row without a timestamp was given one when it was first imported.
        is_new = not times or (body.timestamp is not None and body.timestamp not in times)
        times.add(body.timestamp)
        return is_new

    def _times_of(
        self, ref: bytes, body: ClaimAdded, sources: Sequence[EvidenceAdded]
    ) -> set[int | None]:
        # Sources get new ids at each import, so evidence is compared by what it says.
        stored = self._rows.by_id(body.evidence_ids, Evidence)
        unseen = set(body.evidence_ids).difference(from_text(e.evidence_id) for e in stored)
        said: list[Evidence | EvidenceAdded] = [*stored, *sources]
        cited = frozenset({*unseen, *((e.pointer, canonical(e.metadata)) for e in said)})
        support = body.confidence, cited, canonical(body.provenance or {}), body.derived_from
        where = canonical(body.context), body.valid_from, body.valid_until
        return self._times.setdefault((ref, *support, *where), set())
