"""Claims whose own ops can't come back, as new claims by this replica."""

from collections.abc import Iterable, Sequence
from typing import IO

import msgspec
from msgspec.structs import asdict

from crypto.envelope import Signed, check, read_header
from crypto.ids import to_text
from replica.api.writes import ClaimRequest, ContractInfo
from replica.errors import ReplicaError, invalid
from replica.facts.plugins import installed_functions
from replica.limits import MAX_OP_BYTES
from replica.memory.contracts import Contract, Registry
from replica.memory.records import Claim
from replica.memory.values import ref_to_text
from replica.retention import bundles
from replica.store.bodies import ClaimAdded, Entry, read_body, to_record

_SOURCE_BYTES = 512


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
