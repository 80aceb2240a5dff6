"""Turns write requests into ops."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, NamedTuple, TypeVar

from msgspec.structs import asdict

from crypto.envelope import time_of
from crypto.ids import from_text, to_text
from replica.api import writes as api
from replica.errors import ReplicaError, invalid, refused
from replica.facts.across import links
from replica.facts.reading import Reading
from replica.facts.rows import Rows
from replica.facts.writing import answers, linking
from replica.facts.writing.answers import key_of
from replica.facts.writing.receipts import Receipt
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory import corrections
from replica.memory.links import KINDS
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Evidence, Key
from replica.memory.values import ref_from_text
from replica.node import waiting
from replica.node.node import Node
from replica.store import admission, bodies, ops
from replica.store.bodies import ClaimAdded, ClaimRetracted, Entry
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import MAX_US, from_us, to_rfc_3339, to_us

R = TypeVar("R")

_REPEATED = "claimed again since"
_FOR_GOOD = "this value is banned for good: no later claim of it will be shown"
_UNSEEN = (
    "no claim with that id is known here, so nothing has changed. Check the id; "
    "the retraction applies if that claim ever arrives"
)


def _us(moment: datetime | None) -> int | None:
    return None if moment is None else to_us(moment)


def located(place: str, error: ReplicaError) -> ReplicaError:
    return ReplicaError(error.code, f"`{place}`: {error.message}")


async def write(
    node: Node, request: api.Write | api.BatchRequest, response: type[R], options: api.WriteOptions
) -> R:
    if node.is_retired:
        await waiting.let_back_in(node, options.timeout)
    key = options.idempotency_key
    job = _Job(node.signer, request, response, Receipt.of(key, request) if key else None)
    answer, op_ids = await node.store.submit(job)
    if options.wait_for and op_ids:
        await waiting.replicated(node, op_ids, options.wait_for, options.timeout)
    return answer


@dataclass
class _Job(Generic[R]):
    signer: Signer
    request: api.Write | api.BatchRequest
    response: type[R]
    receipt: Receipt | None

    def stage(self, tx: Transaction) -> None:
        self._writer = Writer(tx, self.signer)
        self._earlier = self.receipt.find(tx, self.response) if self.receipt else None
        if self._earlier is None:
            self._staged = self._writer.stage(self.request)

    def answer(self, tx: Transaction) -> tuple[R, list[bytes]]:
        reading = Reading(tx)
        response, op_ids = self._earlier or self._first_answer(tx, reading)
        return answers.with_near(reading, self.request, response), op_ids

    def _first_answer(self, tx: Transaction, reading: Reading) -> tuple[R, list[bytes]]:
        each = [_answer(reading, staged) for staged in self._staged]
        response: Any = (
            api.BatchWritten(tuple(api.BatchResult(**asdict(answer)) for answer in each))
            if isinstance(self.request, api.BatchRequest)
            else each[0]
        )
        if self.receipt:
            self.receipt.keep(tx, response, self._writer.op_ids)
        return response, self._writer.op_ids


class _StagedClaim(NamedTuple):
    """Its status is known only once it is admitted."""

    request: api.ClaimRequest | api.AddLinkRequest
    op_id: bytes
    retracted: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()


def _answer(reading: Reading, staged: _StagedClaim | api.Written) -> api.Written:
    if not isinstance(staged, _StagedClaim):
        return staged
    if isinstance(staged.request, api.AddLinkRequest):
        return answers.linked(reading, staged.request, staged.op_id)
    claimed = answers.claimed(reading, staged.request, staged.op_id)
    if staged.retracted is None:
        return claimed
    said: dict[str, Any] = asdict(claimed) | {"warnings": claimed.warnings + staged.warnings}
    return api.Corrected(**said, retracted=staged.retracted)


def _left_alone(found: corrections.Others) -> tuple[str, ...]:
    if found.wider:
        return (f"{len(found.wider)} rival claims also hold outside this context, and so stay",)
    if not (found.rivals or found.equal):
        return ("it retracted nothing, since this key had no claim to correct",)
    return ()


class Writer:
    """One request. It stages ops, and answers once those are admitted."""

    def __init__(self, tx: Transaction, signer: Signer) -> None:
        self.op_ids: list[bytes] = []
        self._tx = tx
        self._rows = Rows(tx)
        self._signer = signer
        self._staged_keys: set[Key] | None = None
        """Keys with ops that are staged and not yet indexed. None where any key may have some."""

    def _sign(self, namespace: str, body: bodies.Body) -> bytes:
        self.op_ids.append(self._signer.data(self._tx, namespace, body))
        return self.op_ids[-1]

    def _catch_up(self, key: Key | None = None) -> set[Key]:
        """Make earlier writes visible: all of them, or at least those to one key."""
        if key is None or self._staged_keys is None or key in self._staged_keys:
            admission.flush(self._tx)
            self._staged_keys = set()
        return self._staged_keys

    def stage(self, request: api.Write | api.BatchRequest) -> list[_StagedClaim | api.Written]:
        if not isinstance(request, api.BatchRequest):
            return [self._stage_one(request)]
        staged = []
        for position, item in enumerate(request.writes):
            try:
                staged.append(self._stage_one(item))
            except ReplicaError as error:
                raise located(f"writes[{position}]", error) from None
        return staged

    def _stage_one(self, request: api.Write) -> _StagedClaim | api.Written:
        match request:
            case api.CorrectionRequest():
                return self._correct(request)
            case api.ClaimRequest():
                return self._claim(request)
            case api.AddLinkRequest():
                return self._link(request)
            case api.RetractionRequest():
                return self._retract(request)
            case api.EvidenceRequest():
                body = bodies.EvidenceAdded(request.pointer, request.metadata)
                return api.EvidenceAdded(to_text(self._sign(request.namespace, body)))
            case api.DecisionRequest():
                return api.DecisionAdded(to_text(self._decide(request)))

    def claim_body(self, request: api.ClaimRequest) -> ClaimAdded:
        timestamp, now_us = _us(request.timestamp), self._tx.now_us
        if timestamp is not None and timestamp > now_us + MAX_CLOCK_LEAD_US:
            raise invalid(
                "`timestamp` says when the fact was observed, so it may be at most 5 minutes "
                f"ahead of this replica's clock ({to_rfc_3339(from_us(now_us))}); "
                "use `valid_from` for a fact that starts later"
            )
        cited: tuple[bytes, ...] = ()
        if request.evidence_ids:
            self._catch_up()
            cited = tuple(
                self._rows.find_id(i, "evidence_ids", Evidence) for i in request.evidence_ids
            )
        valid_from, valid_until = _us(request.valid_from), _us(request.valid_until)
        if request.ttl_s:
            start_us = now_us if valid_from is None else valid_from
            if (valid_until := start_us + round(request.ttl_s * 1e6)) > MAX_US:
                raise invalid("`ttl_s` must end before the year 10000")
        confidence = None if request.confidence == 1 else request.confidence
        support = confidence, timestamp, cited, request.provenance or None, valid_from, valid_until
        return ClaimAdded(
            request.subject,
            request.predicate,
            request.value,
            *support,
            request.context or None,
            *self._inputs(request),
        )

    def _inputs(
        self, request: api.ClaimRequest
    ) -> tuple[tuple[bytes, ...], tuple[bytes | None, ...]]:
        """Their ids, and the refs of those that are here."""
        refs: dict[bytes, bytes | None] = {}
        for text in request.derived_from:
            self._catch_up()
            if (claim := self._rows.find(text, "derived_from", Claim)) is None:
                refs[ops.id_range(text, "derived_from")[0]] = None
            elif claim.key.namespace != request.namespace:
                raise invalid(f"`derived_from`: {text} is a claim in another namespace")
            else:
                refs[from_text(claim.claim_id)] = self._rows.registry[
                    claim.key.predicate
                ].lasting_ref(claim)
        return tuple(refs), tuple(refs.values())

    def _claim(self, request: api.ClaimRequest) -> _StagedClaim:
        op_id = self._sign(request.namespace, self.claim_body(request))
        if request.predicate in KINDS:
            self._staged_keys = None
        elif self._staged_keys is not None:
            self._staged_keys.add(key_of(request))
        return _StagedClaim(request, op_id)

    def _link(self, request: api.AddLinkRequest) -> _StagedClaim:
        """A link that is here already is not made twice, so that one retraction undoes it."""
        self._catch_up()
        self._staged_keys = None
        ends = linking.ends(self._rows, request)
        body = self.claim_body(request.as_claim(*ends))
        if made := links.between(self._tx.db, request.namespace, request.kind, *ends):
            self._signer.draft(self._tx, request.namespace, body)  # which checks the right to write
            self.op_ids.append(from_text(made[0][1]))
            return _StagedClaim(request, self.op_ids[-1])
        return _StagedClaim(request, self._sign(request.namespace, body))

    def _correct(self, request: api.CorrectionRequest) -> _StagedClaim:
        key, rows = key_of(request), self._rows
        body = self.claim_body(request)
        self._catch_up(key).add(key)
        spellings = Reading(self._tx).spellings(key.namespace)
        if spellings.takes_many(key.predicate):
            raise refused(
                f"`{key.predicate}` takes many values, so a new one has no rivals to correct; "
                "withdraw the wrong value (`retract` or the tool `forget`) and store the right one"
            )
        if spellings.touches(key.subject, key.predicate) or request.derived_from:
            self._catch_up().add(key)
        reading, claims = Reading(self._tx), []
        for key_id in reading.keys(key).values():
            # An expired rival would still dispute the new claim in a view of its own time.
            claims += rows.claims(key_id) + rows.past_claims(key_id, request.valid_from, None)
        op_id = self._sign(key.namespace, body)
        author = self._tx.trust.label(self._signer.member.public) or ""
        entry = Entry(0, op_id, time_of(op_id), key.namespace, body)
        new = bodies.to_record(entry, author, rows.registry)
        assert isinstance(new, Claim)
        found = corrections.others(new, claims, rows.registry[key.predicate])
        mentions = Mentions(rows.retractions([new, *found.repeats]).values(), rows.registry)
        # A value that was retracted for good replaces nothing: the key would be left empty.
        if mentions.retracting(new):
            return _StagedClaim(request, op_id, ())
        # Saying a stale conclusion again replaces it, or the fact would stay flagged for ever.
        replaced = [rival.claim_id for rival in found.rivals]
        replaced += [stale.claim_id for stale in reading.stale(found.equal)]
        for claim_id in replaced:
            self._sign(
                key.namespace, ClaimRetracted(request.reason, from_text(claim_id), None, op_id)
            )
        for old in found.repeats:
            if old.claim_id not in replaced and corrections.adds_nothing(old, new, mentions):
                self._sign(key.namespace, ClaimRetracted(_REPEATED, from_text(old.claim_id)))
        return _StagedClaim(request, op_id, tuple(replaced), _left_alone(found))

    def _retract(self, request: api.RetractionRequest) -> api.Retracted:
        rows, namespace = self._rows, request.namespace
        self._catch_up()
        self._staged_keys = None
        target_id = target_ref = favoured_id = None
        if request.target_claim_id is not None:
            target_id = rows.find_id(request.target_claim_id, "target_claim_id", Claim)
            targets = rows.by_id([target_id], Claim)
            if request.if_active and not any(map(self._is_active, targets)):
                raise ReplicaError("not_active", "that claim is not active here; read it again")
            for target in targets:
                if namespace not in (None, target.key.namespace):
                    raise invalid(
                        "`target_claim_id` is a claim in another namespace, "
                        f"and a retraction in {namespace!r} would not touch it"
                    )
                namespace = target.key.namespace
        if namespace is None:
            raise ReplicaError(
                "not_found",
                "no claim with that id is known here. Check the id, or give its `namespace` to "
                "retract it anyway",
            )
        if request.target_claim_ref is not None:
            target_ref = ref_from_text(request.target_claim_ref)
        elif request.subject is not None and request.predicate is not None:
            rule = rows.registry[request.predicate]
            if rule.problem:
                raise refused(f"the value's ref can't be worked out: {rule.problem}")
            key = Key(namespace, request.subject, request.predicate)
            target_ref = rule.shown_ref(rule.refs(key, request.value, request.context))
        if request.supersedes_claim_id is not None:
            favoured_id = rows.find_id(request.supersedes_claim_id, "supersedes_claim_id", Claim)
        favoured_ref = ref_from_text(request.supersedes_claim_ref or "") or None
        body = ClaimRetracted(request.reason, target_id, target_ref, favoured_id, favoured_ref)
        warnings = [_FOR_GOOD] * bool(target_ref)
        warnings += [_UNSEEN] * bool(target_id and not rows.by_id([target_id], Claim))
        return api.Retracted(to_text(self._sign(namespace, body)), tuple(warnings))

    def _is_active(self, claim: Claim) -> bool:
        state = Reading(self._tx).state(claim.key, claim.context)
        return any(claim in held.claims for held in state.keys.values())

    def _decide(self, request: api.DecisionRequest) -> bytes:
        payload = dict(request.payload)
        if isinstance(selected := payload.get("selected_claim_id"), str):
            self._catch_up()
            claim = self._rows.find(selected, "payload.selected_claim_id", Claim)
            if claim is not None:
                if claim.key.namespace != request.namespace:
                    raise invalid("the selected claim is in another namespace")
                payload["selected_claim_id"] = claim.claim_id
                state = Reading(self._tx).state(claim.key, request.context or claim.context)
                for held in state.keys.values():
                    if held.conflict and held.depends_on:
                        named = " and ".join(held.depends_on)
                        raise invalid(
                            f"the fact depends on {named}; give the `context` to decide in"
                        )
                    if held.conflict and claim in held.conflict.candidates:
                        payload.setdefault("conflict_id", held.conflict.conflict_id)
        return self._sign(request.namespace, bodies.DecisionAdded(request.scope, payload))
