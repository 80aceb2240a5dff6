"""Adds the claims that are not here yet, so that importing a file again adds nothing."""

from replica.api import writes as api
from replica.errors import ReplicaError, invalid
from replica.facts.rows import Rows
from replica.facts.writing.writes import Writer, located
from replica.memory.values import canonical, ref_digest
from replica.node.node import Node
from replica.store.bodies import ClaimAdded
from replica.store.signer import Signer
from replica.store.transaction import Transaction

_MAX_WARNINGS = 10


async def import_claims(node: Node, request: api.ImportRequest) -> api.Imported:
    return await node.store.write(_add_new, node.signer, request)


def _add_new(tx: Transaction, signer: Signer, request: api.ImportRequest) -> api.Imported:
    refs = [ref_digest(c.namespace, c.subject, c.predicate, c.value) for c in request.claims]
    writer, known, registry = Writer(tx, signer), _Assertions(), tx.control.registry
    for entry in Rows(tx).claims_with(refs):
        if isinstance(old := entry.body, ClaimAdded):
            known.add(ref_digest(entry.namespace, old.subject, old.predicate, old.value), old)
    warnings: list[str] = []
    drafts = []
    for position, (claim, ref) in enumerate(zip(request.claims, refs, strict=True)):
        try:
            if claim.ttl_s and claim.valid_from is None:
                raise invalid("`ttl_s` needs `valid_from` here, or each import would add it")
            body = writer.claim_body(claim)
            is_new = known.add(ref, body)
            if is_new or request.dry_run:
                drafted = signer.draft(tx, claim.namespace, body)
        except ReplicaError as error:
            raise located(f"claims[{position}]", error) from None
        if not is_new:
            continue
        drafts.append(drafted)
        if len(warnings) < _MAX_WARNINGS and (
            complaint := registry[claim.predicate].complaint(claim.value)
        ):
            warnings.append(f"{claim.subject} {claim.predicate}: {complaint}")
    if not request.dry_run:
        signer.stage(tx, drafts)
    return api.Imported(len(drafts), len(refs) - len(drafts), 0, tuple(warnings))


class _Assertions:
    """Tells a claim from its repeats. Most refs occur once, and are compared no further."""

    def __init__(self) -> None:
        self._first: dict[bytes, ClaimAdded] = {}
        self._times: dict[tuple[object, ...], set[int | None]] = {}

    def add(self, ref: bytes, body: ClaimAdded) -> bool:
        """Whether it is new."""
        first = self._first.setdefault(ref, body)
        if first is body:
            return True
        self._times_of(ref, first).add(first.timestamp)
        times = self._times_of(ref, body)
        # A row without a timestamp was given one when it was first imported.
        is_new = not times or (body.timestamp is not None and body.timestamp not in times)
        times.add(body.timestamp)
        return is_new

    def _times_of(self, ref: bytes, body: ClaimAdded) -> set[int | None]:
        support: tuple[object, ...] = (
            body.confidence,
            body.evidence_ids,
            canonical(body.provenance or {}),
        )
        support += canonical(body.context), body.derived_from
        return self._times.setdefault((ref, *support, body.valid_from, body.valid_until), set())
