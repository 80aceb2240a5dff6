"""The bodies of data ops as they are signed, and the records that they stand for."""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from crypto.envelope import FORMAT, Header, Reason, read_header
from crypto.ids import to_text
from crypto.nesting import check_nesting
from crypto.statements import Bytes32
from replica.errors import ReplicaError
from replica.limits import MAX_CLOCK_LEAD_US, MAX_INPUTS
from replica.memory import contexts
from replica.memory.contracts import Registry
from replica.memory.records import Claim, Decision, Evidence, Key, Record, Retraction
from replica.memory.values import Json, check_value, key_part, ref_to_text
from replica.times import MAX_US, MIN_US, from_us

T = TypeVar("T")
Microseconds = Annotated[int, Meta(ge=MIN_US, le=MAX_US)]

ASKS_FOR_ERASURE = bytes(32)
"""In the index of what retractions name, those that ask for an erasure are also under this."""


class _FirstClaimAdded(Struct, frozen=True, omit_defaults=True):
    """What the first release reads. By default the confidence is 1, and the time the op's."""

    subject: str
    predicate: str
    value: Json
    confidence: Annotated[float, Meta(ge=0, le=1)] | None = None
    timestamp: Microseconds | None = None
    evidence_ids: tuple[Bytes32, ...] = ()
    provenance: dict[str, Json] | None = None
    valid_from: Microseconds | None = None
    valid_until: Microseconds | None = None


class ClaimAdded(_FirstClaimAdded, frozen=True):
    context: dict[str, str] | None = None
    derived_from: Annotated[tuple[Bytes32, ...], Meta(max_length=MAX_INPUTS)] = ()
    derived_refs: tuple[Bytes32 | None, ...] = ()
    """For each input that its writer held, the ref. It stands in once the input is purged."""

    @property
    def is_qualified(self) -> bool:
        return self.valid_from is not None or self.valid_until is not None or bool(self.context)


class _FirstClaimRetracted(Struct, frozen=True, omit_defaults=True):
    reason: str
    target_claim_id: Bytes32 | None = None
    target_claim_ref: Bytes32 | None = None
    supersedes_claim_id: Bytes32 | None = None
    supersedes_claim_ref: Bytes32 | None = None


class ClaimRetracted(_FirstClaimRetracted, frozen=True):
    provenance: dict[str, Json] | None = None
    erase: bool = False
    """Its author asks the admins to erase the target."""

    @property
    def names(self) -> list[bytes]:
        return [name for name in msgspec.structs.astuple(self)[1:5] if name]

    @property
    def indexed_under(self) -> list[bytes]:
        return [*self.names, ASKS_FOR_ERASURE] if self.erase else self.names


class EvidenceAdded(Struct, frozen=True):
    pointer: str
    metadata: dict[str, Json] = {}


class DecisionAdded(Struct, frozen=True):
    scope: str
    payload: dict[str, Json] = {}


Plain = ClaimAdded | ClaimRetracted | EvidenceAdded | DecisionAdded


class Branched(Struct, frozen=True, omit_defaults=True):
    """One op of a branch. An older host knows no such kind, so it relays it and shows nothing."""

    branch: str
    claim: ClaimAdded | None = None
    retraction: ClaimRetracted | None = None
    decision: DecisionAdded | None = None

    @classmethod
    def of(cls, branch: str, body: ClaimAdded | ClaimRetracted | DecisionAdded) -> "Branched":
        if isinstance(body, ClaimAdded):
            return cls(branch, body)
        return (
            cls(branch, retraction=body)
            if isinstance(body, ClaimRetracted)
            else cls(branch, decision=body)
        )

    @property
    def inner(self) -> ClaimAdded | ClaimRetracted | DecisionAdded:
        (one,) = (body for body in (self.claim, self.retraction, self.decision) if body is not None)
        return one


Body = Plain | Branched


def unwrapped(body: T | Branched) -> T | Plain:
    return body.inner if isinstance(body, Branched) else body


_DECODERS: dict[str, msgspec.msgpack.Decoder[Body]] = {
    kind.__name__: msgspec.msgpack.Decoder(kind)
    for kind in (ClaimAdded, ClaimRetracted, EvidenceAdded, DecisionAdded, Branched)
}
_FIRST_FORMS: dict[object, type[Struct]] = {
    ClaimAdded: _FirstClaimAdded,
    ClaimRetracted: _FirstClaimRetracted,
}


class Entry(Struct, frozen=True, gc=False):
    """A data op of the op-set that reaches the views."""

    seq: int
    op_id: bytes
    time_us: int
    namespace: str
    body: Plain
    branch: str | None = None

    @classmethod
    def of(cls, seq: int, op_id: bytes, header: Header, body: Body) -> "Entry":
        branch = body.branch if isinstance(body, Branched) else None
        return cls(seq, op_id, header.time_us, header.namespace or "", unwrapped(body), branch)


def read_body(header: Header, content: bytes) -> Body | Reason:
    """The second stage of admission, except for the clock."""
    decoder = _DECODERS.get(header.kind)
    if header.format != FORMAT or decoder is None:
        return Reason.UNSUPPORTED
    try:
        body = _decode(decoder, check_nesting(content[header.body_offset :]))
        _check(header, body)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return Reason.MALFORMED
    return body


def _decode(decoder: msgspec.msgpack.Decoder[Body], packed: bytes) -> Body:
    try:
        inner = unwrapped(body := decoder.decode(packed))
        if (
            type(inner) is ClaimAdded
            and inner.context
            and contexts.check(inner.context) != inner.context
        ):
            raise ValueError("its context is not in NFC")
        if type(inner) is ClaimRetracted:
            check_value(inner.provenance, "provenance")
    except (ValueError, TypeError, OverflowError):
        if (first := _FIRST_FORMS.get(decoder.type)) is None:
            raise
        # An earlier release obeys such an op, so its newer fields count as absent.
        body = decoder.type(*msgspec.structs.astuple(msgspec.msgpack.decode(packed, type=first)))
    return body


def _check(header: Header, body: Body) -> None:
    parts = [header.namespace or ""]
    if isinstance(body, Branched):
        parts.append(body.branch)
        _check(header, body.inner)
        if (said := body.retraction) and (said.target_claim_ref or said.supersedes_claim_ref):
            raise ValueError("a branch bans nothing")
    elif isinstance(body, ClaimAdded):
        parts += body.subject, body.predicate
        check_value(body.value, "value")
        check_value(body.provenance, "provenance")
        if body.timestamp is not None and body.timestamp > header.time_us + MAX_CLOCK_LEAD_US:
            raise ValueError("it was observed after it was signed")
        start, end = body.valid_from, body.valid_until
        if start is not None and end is not None and end <= start:
            raise ValueError("it is never valid")
    elif isinstance(body, ClaimRetracted):
        if not (body.target_claim_id or body.target_claim_ref):
            raise ValueError("it has no target")
    elif isinstance(body, EvidenceAdded):
        check_value(body.metadata, "metadata")
    else:
        parts.append(body.scope)
        check_value(body.payload, "payload")
    for part in parts:
        if key_part(part, "key") != part:
            raise ValueError("its key is not in NFC")


def to_record(entry: Entry, author: str, registry: Registry) -> Record:
    op_id, body, time = to_text(entry.op_id), entry.body, from_us(entry.time_us)
    if isinstance(body, ClaimAdded):
        key, rule = Key(entry.namespace, body.subject, body.predicate), registry[body.predicate]
        return Claim(
            op_id,
            ref_to_text(rule.shown_ref(rule.refs(key, body.value, body.context))),
            key,
            body.value,
            1.0 if body.confidence is None else body.confidence,
            time if body.timestamp is None else from_us(body.timestamp),
            tuple(map(to_text, body.evidence_ids)),
            body.provenance or {},
            author,
            None if body.valid_from is None else from_us(body.valid_from),
            None if body.valid_until is None else from_us(body.valid_until),
            body.context or {},
            tuple(map(to_text, body.derived_from)),
        )
    if isinstance(body, ClaimRetracted):
        return Retraction(
            op_id,
            entry.namespace,
            body.reason,
            author,
            time,
            to_text(body.target_claim_id) if body.target_claim_id else None,
            ref_to_text(body.target_claim_ref) if body.target_claim_ref else None,
            to_text(body.supersedes_claim_id) if body.supersedes_claim_id else None,
            ref_to_text(body.supersedes_claim_ref) if body.supersedes_claim_ref else None,
            body.provenance or {},
        )
    if isinstance(body, EvidenceAdded):
        return Evidence(op_id, entry.namespace, body.pointer, body.metadata, author, time)
    return Decision(op_id, entry.namespace, body.scope, body.payload, author, time)


def to_entry(seq: int, op_id: bytes, content: bytes) -> Entry:
    header = read_header(content)
    body = read_body(header, content) if header else Reason.MALFORMED
    if header is None or header.namespace is None or isinstance(body, Reason):
        raise ReplicaError(
            "damaged", f"the stored op {to_text(op_id)} is damaged; run `replica verify --repair`"
        )
    return Entry.of(seq, op_id, header, body)
