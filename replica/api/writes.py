"""Requests that add ops to memory, and their answers."""

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct

from replica import limits
from replica.api.fields import Context, Reason, Ref, Request, Time
from replica.api.plans import Plan
from replica.api.reads import Hit, Near
from replica.checkouts.pointers import Mark
from replica.memory import contexts
from replica.memory.contracts import MAX_SAMPLES
from replica.memory.links import Kind, statement
from replica.memory.records import QUALITIES, Claim, Conflict
from replica.memory.values import Json, check_text, check_value, key_part

SEARCH_TEXT = "replica:search"
"""In a claim's provenance: the text that search is to read in place of the claim."""

Pointer = Annotated[str, Meta(min_length=1)]


class WriteOptions(Request):
    """What any write takes beside its body: query parameters and the `Idempotency-Key` header.

    `with_rivals` adds its `conflict` and its `similar` claims to the answer about a claim.
    `with_nearby` adds its nearest facts, which are then taken as seen, and not queued for review.
    `refuse_secrets` makes the policy `warn` act as `refuse`. `force` writes to a branch beside an
    older admin. `seen_in` is the branch that the writer reads: a write that is about one of its
    claims goes there.
    """

    wait_for: Annotated[int, Meta(ge=0, le=1000)] = 0
    timeout: Annotated[float, Meta(gt=0, le=3600)] = 10.0
    idempotency_key: (
        Annotated[str, Meta(pattern="^[ -~]+$", max_length=limits.MAX_IDEMPOTENCY_KEY_BYTES)] | None
    ) = None
    with_rivals: bool = False
    with_nearby: bool = False
    refuse_secrets: bool = False
    force: bool = False
    seen_in: Annotated[str, Meta(min_length=1)] | None = None


class InBranch(Request, kw_only=True):
    branch: str | None = None


class ClaimRequest(InBranch, tag="claim"):
    """`ttl_s` ends its validity that many seconds after `valid_from`, or after it is stored.

    `sources` are paths or URLs, which are stored with it as its evidence. A client in a checkout
    adds `marks`, by source, against which readers check their own.
    """

    namespace: str
    subject: str
    predicate: str
    value: Json
    confidence: Annotated[float, Meta(ge=0, le=1)] = 1.0
    timestamp: Time | None = None
    evidence_ids: tuple[str, ...] = ()
    provenance: dict[str, Json] = {}  # noqa: RUF012 - msgspec copies empty defaults
    valid_from: Time | None = None
    valid_until: Time | None = None
    ttl_s: Annotated[float, Meta(ge=1e-6, le=1e10)] | None = None
    context: Context = {}  # noqa: RUF012
    derived_from: Annotated[tuple[str, ...], Meta(max_length=limits.MAX_INPUTS)] = ()
    sources: Annotated[tuple[Pointer, ...], Meta(max_length=limits.MAX_SOURCES)] = ()
    marks: dict[str, Mark] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        self.namespace = key_part(self.namespace, "namespace")
        self.subject = key_part(self.subject, "subject")
        self.predicate = key_part(self.predicate, "predicate")
        check_value(self.value, "value")
        if self.branch is not None:
            self._normalize("branch")
        if self.context:
            self.context = contexts.check(self.context)
        if self.provenance:
            check_value(self.provenance, "provenance")
        for source in self.sources:
            check_text(source, "sources")
        if self.marks:
            check_value(self.marks, "marks")
        if self.timestamp or self.valid_from or self.valid_until:
            self._to_utc("timestamp", "valid_from", "valid_until")
        if self.valid_from and self.valid_until and self.valid_until <= self.valid_from:
            raise ValueError("`valid_until` must be later than `valid_from`")
        if self.ttl_s and self.valid_until:
            raise ValueError("give `ttl_s` or `valid_until`, not both")


class CorrectionRequest(ClaimRequest, tag="correction", kw_only=True):
    reason: Reason

    def __post_init__(self) -> None:
        super().__post_init__()
        check_text(self.reason, "reason")


class RetractionRequest(InBranch, tag="retraction"):
    """`namespace` may be left out when the target is a claim that this replica holds.

    With `if_active`, it and its batch are refused unless that claim is still active here.
    """

    reason: Reason
    namespace: str | None = None
    target_claim_id: str | None = None
    target_claim_ref: Ref | None = None
    subject: str | None = None
    predicate: str | None = None
    value: Json = UNSET
    supersedes_claim_id: str | None = None
    supersedes_claim_ref: Ref | None = None
    context: Context = {}  # noqa: RUF012
    if_active: bool = False
    provenance: dict[str, Json] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.provenance, "provenance")
        check_text(self.reason, "reason")
        given = [self.subject is not None, self.predicate is not None, self.value is not UNSET]
        by_handle = self.target_claim_id is not None or self.target_claim_ref is not None
        if any(given) != all(given) or by_handle == all(given):
            raise ValueError(
                "give `target_claim_id` and/or `target_claim_ref`, "
                "or else all of `subject`, `predicate` and `value`"
            )
        if all(given):
            check_value(self.value, "value")
        elif self.context:
            raise ValueError("`context` goes with `subject`, `predicate` and `value`")
        if self.namespace is None and self.target_claim_id is None:
            raise ValueError("missing field `namespace`")
        if self.if_active and self.target_claim_id is None:
            raise ValueError("`if_active` goes with `target_claim_id`")


class EvidenceRequest(InBranch, tag="evidence"):
    namespace: str
    pointer: Pointer
    metadata: dict[str, Json] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        check_text(self.pointer, "pointer")
        check_value(self.metadata, "metadata")
        if self.metadata.get("quality", "none") not in QUALITIES:
            raise ValueError(f"`metadata.quality` must be one of {', '.join(QUALITIES)}")


class DecisionRequest(InBranch, tag="decision"):
    """A payload's `selected_claim_id` is tied to the conflict that it is in now, in `context`."""

    namespace: str
    scope: str
    payload: dict[str, Json] = {}  # noqa: RUF012
    context: Context = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.payload, "payload")


class AddLinkRequest(InBranch, tag="link", kw_only=True):
    """`a` and `b` are spellings, or claim ids to link values, or a subject and predicate to pin."""

    namespace: str
    kind: Kind
    a: str
    b: str | None = None
    reason: Reason
    provenance: dict[str, Json] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.b is None) != (self.kind == "many_values"):
            wanted = "needs both `a` and `b`" if self.b is None else "takes only `a`, and no `b`"
            raise ValueError(f"a `{self.kind}` link {wanted}")
        self._normalize("a", "b")
        if self.a == self.b and self.kind != "pinned":
            raise ValueError("`a` and `b` are the same")
        check_text(self.reason, "reason")
        check_value(self.provenance, "provenance")

    def as_claim(self, a: str, b: str) -> ClaimRequest:
        """Given its ends as spellings or refs."""
        provenance = {**self.provenance, "reason": self.reason}
        return ClaimRequest(self.namespace, *statement(self.kind, a, b), provenance=provenance)


Write = (
    ClaimRequest
    | CorrectionRequest
    | RetractionRequest
    | EvidenceRequest
    | DecisionRequest
    | AddLinkRequest
)


class BatchRequest(InBranch):
    writes: Annotated[tuple[Write, ...], Meta(max_length=limits.MAX_BATCH_WRITES)]

    def __post_init__(self) -> None:
        super().__post_init__()
        if (
            len(
                named := {self.branch or write.branch for write in self.writes}
                | {w.branch for w in self.writes if w.branch}
            )
            > 1
        ):
            raise ValueError("a batch's writes must all be in one `branch`, or all in none")
        self.branch = next(iter(named), self.branch)


class ForgetRequest(InBranch, kw_only=True):
    """It retracts, by id, the claims that fit all that is given. Their values can be claimed again.

    `context` takes in narrower ones, `source` the lines of a file and the files of a folder, and
    `claim_id` that claim's repeats. `erase` also asks the admins to erase the writer's own claims
    among them, and takes in those that were retracted before.
    """

    namespace: str
    reason: Reason
    subject: str | None = None
    predicate: str | None = None
    value: Json = UNSET
    context: Context = {}  # noqa: RUF012
    agent: Annotated[str, Meta(min_length=1)] | None = None
    source: Pointer | None = None
    claim_id: str | None = None
    provenance: dict[str, Json] = {}  # noqa: RUF012
    dry_run: bool = False
    plan: Plan | None = None
    erase: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("reason", "agent", "source"):
            check_text(getattr(self, name) or "", name)
        check_value(self.provenance, "provenance")
        if self.value is not UNSET:
            check_value(self.value, "value")


class KeepRequest(InBranch, kw_only=True):
    """It claims that value again, or else `value`, and retracts the `rivals` that say otherwise.

    With `renew`, the new claim also replaces the old one, and rests on what its inputs are now.
    """

    claim_id: str
    rivals: Annotated[tuple[str, ...], Meta(max_length=limits.MAX_BATCH_WRITES)] = ()
    reason: Reason
    value: Json = UNSET
    renew: bool = False
    provenance: dict[str, Json] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        check_text(self.reason, "reason")
        check_value(self.provenance, "provenance")
        if self.value is not UNSET:
            check_value(self.value, "value")
        if not (self.rivals or self.renew):
            raise ValueError("give the ids of its `rivals`, or `renew`")


VerdictKind = Literal["replaces", "contradicts", "same_value", "neither"]


class Verdict(Request):
    """On two claims, by id. `replaces` retracts `b` in favour of `a`."""

    a: str
    b: str
    verdict: VerdictKind
    reason: Reason | None = None

    def __post_init__(self) -> None:
        check_text(self.reason or "", "reason")


class VerdictsRequest(InBranch):
    namespace: str
    verdicts: Annotated[tuple[Verdict, ...], Meta(max_length=limits.MAX_VERDICTS)]
    provenance: dict[str, Json] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.provenance, "provenance")


class ImportRequest(Request):
    """Claims that are added unless the same assertion is already here, active or not."""

    claims: Annotated[tuple[ClaimRequest, ...], Meta(max_length=limits.MAX_BATCH_WRITES)]
    dry_run: bool = False
    plan: Plan | None = None

    def __post_init__(self) -> None:
        if any(claim.branch for claim in self.claims):
            raise ValueError("an import takes no `branch`; write a batch there")


class Claimed(Struct, frozen=True):
    """No current view shows a `suppressed` claim: a retraction covers it, or it has `expired`."""

    claim_id: str
    claim_ref: str
    status: Literal["active", "conflict", "suppressed"]
    warnings: tuple[str, ...] = ()
    near: tuple[Near, ...] = ()
    expired: bool = False
    conflict: Conflict | None = None
    similar: tuple[Hit, ...] = ()
    nearby: tuple[Hit, ...] = ()


class Corrected(Claimed, frozen=True, kw_only=True):
    retracted: tuple[str, ...]


class Linked(Struct, frozen=True):
    """Retracting the claim undoes the link. A warning says why a link has no effect."""

    claim_id: str
    warnings: tuple[str, ...] = ()


class Retracted(Struct, frozen=True, omit_defaults=True):
    op_id: str
    warnings: tuple[str, ...] = ()


class Forgotten(Struct, frozen=True):
    """The ids of the claims that went or, in a preview, that would. `examples` are a preview's.

    With `more`, it stopped at the most that one write can take, and is to be repeated.
    """

    retracted: tuple[str, ...]
    more: bool = False
    examples: tuple[Claim, ...] = ()
    plan: str | None = None
    warnings: tuple[str, ...] = ()


class Ruling(Struct, frozen=True):
    """What one verdict did. Retracting `link_id` undoes it. A warning says why it did nothing."""

    a: str
    b: str
    verdict: VerdictKind
    retracted: tuple[str, ...] = ()
    link_id: str | None = None
    warnings: tuple[str, ...] = ()


class Judged(Struct, frozen=True):
    results: tuple[Ruling, ...]


class EvidenceAdded(Struct, frozen=True, omit_defaults=True):
    evidence_id: str
    warnings: tuple[str, ...] = ()


class DecisionAdded(Struct, frozen=True, omit_defaults=True):
    decision_id: str
    warnings: tuple[str, ...] = ()


Written = Claimed | Linked | Retracted | Forgotten | Judged | EvidenceAdded | DecisionAdded


class BatchResult(Struct, frozen=True, omit_defaults=True):
    """The answer to one write of a batch, with the fields that its own route gives."""

    claim_id: str | None = None
    claim_ref: str | None = None
    status: Literal["active", "conflict", "suppressed"] | None = None
    warnings: tuple[str, ...] = ()
    retracted: tuple[str, ...] | None = None
    op_id: str | None = None
    evidence_id: str | None = None
    decision_id: str | None = None
    near: tuple[Near, ...] = ()
    expired: bool = False


class BatchWritten(Struct, frozen=True):
    results: tuple[BatchResult, ...]


class Merged(Struct, frozen=True):
    added: int = 0
    duplicates: int = 0
    quarantined: int = 0

    def __add__(self, other: "Merged") -> "Merged":
        return Merged(
            self.added + other.added,
            self.duplicates + other.duplicates,
            self.quarantined + other.quarantined,
        )


class Imported(Merged, frozen=True, omit_defaults=False):
    warnings: tuple[str, ...] = ()
    plan: str | None = None


class ContractRequest(Request):
    """Custom functions need `samples`: values on which every replica checks its own copy."""

    predicate: str
    multi: bool = False
    normalize: str | None = None
    equal: str | None = None
    normalize_ref: bool = False
    samples: Annotated[tuple[Json, ...], Meta(max_length=MAX_SAMPLES)] = ()

    def __post_init__(self) -> None:
        self._normalize("predicate", "normalize", "equal")
        for sample in self.samples:
            check_value(sample, "samples")
        if self.normalize_ref and self.normalize is None:
            raise ValueError("`normalize_ref` needs `normalize`")


class ContractInfo(Struct, frozen=True):
    """Version 0 is a default. `problem` says why this replica can't honour the contract."""

    predicate: str
    version: int
    multi: bool
    normalize: str | None
    equal: str | None
    normalize_ref: bool
    problem: str | None
