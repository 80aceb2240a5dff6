"""Turns write requests into ops."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Literal

import msgspec

from crypto.ids import from_text, to_text
from replica.api import writes as api
from replica.errors import ReplicaError, invalid, refused
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Evidence, Key, overlap
from replica.memory.values import canonical, ref_digest, ref_from_text, ref_to_text
from replica.store import bodies
from replica.store.bodies import ClaimAdded, ClaimRetracted, Entry
from replica.store.database import select_in
from replica.store.ledger import Ledger
from replica.store.rows import RETRACTED, handle, to_entry
from replica.store.signer import Signer
from replica.times import MAX_US, from_us, to_rfc_3339, to_us

_MAX_IMPORT_WARNINGS = 10


def _key(request: api.ClaimRequest) -> Key:
    return Key(request.namespace, request.subject, request.predicate)


def _us(moment: datetime | None) -> int | None:
    return None if moment is None else to_us(moment)


def _at(place: str, error: ReplicaError) -> ReplicaError:
    return ReplicaError(error.code, f"`{place}`: {error.message}")


class Writer:
    """One request. Its methods stage ops, and return how to answer once those are admitted."""

    def __init__(self, ledger: Ledger, signer: Signer) -> None:
        self.op_ids: list[bytes] = []
        self._ledger = ledger
        self._rows = ledger.rows
        self._signer = signer
        self._staged_keys: set[Key] | None = None
        """Keys with ops that are staged and not yet indexed. None where any key may have some."""

    def _sign(self, namespace: str, body: bodies.Body) -> bytes:
        self.op_ids.append(self._signer.data(self._ledger, namespace, body))
        return self.op_ids[-1]

    def _catch_up(self, key: Key | None = None) -> set[Key]:
        """Make earlier writes visible: all of them, or at least those to one key."""
        if key is None or self._staged_keys is None or key in self._staged_keys:
            self._ledger.flush()
            self._staged_keys = set()
        return self._staged_keys

    def write(self, request: api.Write) -> Callable[[], api.Written]:
        match request:
            case api.CorrectionRequest():
                return self._correct(request)
            case api.ClaimRequest():
                return self._claim(request)
            case api.RetractionRequest():
                retracted = api.Retracted(to_text(self._retract(request)))
                return lambda: retracted
            case api.EvidenceRequest():
                body = bodies.EvidenceAdded(request.pointer, request.metadata)
                added = api.EvidenceAdded(to_text(self._sign(request.namespace, body)))
                return lambda: added
            case api.DecisionRequest():
                decided = api.DecisionAdded(to_text(self._decide(request)))
                return lambda: decided

    def batch(self, request: api.BatchRequest) -> Callable[[], api.BatchWritten]:
        answers = []
        for position, write in enumerate(request.writes):
            try:
                answers.append(self.write(write))
            except ReplicaError as error:
                raise _at(f"writes[{position}]", error) from None
        return lambda: api.BatchWritten(
            tuple(api.BatchResult(**msgspec.structs.asdict(answer())) for answer in answers)
        )

    def _claim_body(self, request: api.ClaimRequest) -> ClaimAdded:
        timestamp, now_us = _us(request.timestamp), self._ledger.now_us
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
        return ClaimAdded(
            request.subject,
            request.predicate,
            request.value,
            None if request.confidence == 1 else request.confidence,
            timestamp,
            cited,
            request.provenance or None,
            valid_from,
            valid_until,
        )

    def _claim(self, request: api.ClaimRequest) -> Callable[[], api.Claimed]:
        op_id = self._sign(request.namespace, self._claim_body(request))
        if self._staged_keys is not None:
            self._staged_keys.add(_key(request))
        return lambda: self._claimed(request, op_id)

    def _claimed(self, request: api.ClaimRequest, op_id: bytes) -> api.Claimed:
        state, disputed = self._ledger.db.execute(
            "SELECT state, disputed FROM ops JOIN claims USING (seq) JOIN keys ON keys.id = key "
            "WHERE ops.id = ?",
            (op_id,),
        ).fetchone()
        rule = self._rows.registry[request.predicate]
        warnings = [rule.complaint(request.value), rule.problem]
        status: Literal["active", "conflict", "suppressed"] = "conflict" if disputed else "active"
        if state == RETRACTED:
            status = "suppressed"
            warnings.append("the claim is stored, but a retraction keeps it out of every view")
        ref = rule.shown_ref(rule.refs(_key(request), request.value))
        return api.Claimed(to_text(op_id), ref_to_text(ref), status, tuple(filter(None, warnings)))

    def _correct(self, request: api.CorrectionRequest) -> Callable[[], api.Corrected]:
        key, rows = _key(request), self._rows
        rule = rows.registry[key.predicate]
        if rule.contract.multi:
            raise refused(
                f"`{key.predicate}` takes many values, so a new one has no rivals to correct; "
                "retract the wrong claim, and claim the right value"
            )
        body = self._claim_body(request)
        self._catch_up(key).add(key)
        claims = rows.claims(rows.key_id(key))
        op_id = self._sign(key.namespace, body)
        new = bodies.to_record(Entry(0, op_id, 0, key.namespace, body), "", rows.registry)
        assert isinstance(new, Claim)
        # A value that was retracted for good replaces nothing: the key would be left empty.
        if Mentions(rows.retractions([new]).values(), rows.registry).retracting(new):
            claims = []
        groups = rule.groups([request.value, *(claim.value for claim in claims)])[1:]
        rivals = sorted(
            claim.claim_id
            for claim, group in zip(claims, groups, strict=True)
            if group != 0 and overlap(claim, new)
        )
        for rival in rivals:
            retraction = ClaimRetracted(request.reason, from_text(rival), supersedes_claim_id=op_id)
            self._sign(key.namespace, retraction)
        return lambda: api.Corrected(
            *msgspec.structs.astuple(self._claimed(request, op_id)), retracted=tuple(rivals)
        )

    def _retract(self, request: api.RetractionRequest) -> bytes:
        rows, namespace = self._rows, request.namespace
        self._catch_up()
        self._staged_keys = None
        target_id = target_ref = favoured_id = None
        if request.target_claim_id is not None:
            target_id = rows.find_id(request.target_claim_id, "target_claim_id", Claim)
            for target in rows.by_id([target_id], Claim):
                if namespace not in (None, target.key.namespace):
                    raise invalid(
                        "`target_claim_id` is a claim in another namespace, "
                        f"and a retraction in {namespace!r} would not touch it"
                    )
                namespace = target.key.namespace
        if namespace is None:
            raise ReplicaError(
                "not_found",
                "this replica has not seen that claim; give its `namespace` to retract it anyway",
            )
        if request.target_claim_ref is not None:
            target_ref = ref_from_text(request.target_claim_ref)
        elif request.subject is not None and request.predicate is not None:
            rule = rows.registry[request.predicate]
            if rule.problem:
                raise refused(f"the value's ref can't be worked out: {rule.problem}")
            key = Key(namespace, request.subject, request.predicate)
            target_ref = rule.shown_ref(rule.refs(key, request.value))
        if request.supersedes_claim_id is not None:
            favoured_id = rows.find_id(request.supersedes_claim_id, "supersedes_claim_id", Claim)
        favoured_ref = ref_from_text(request.supersedes_claim_ref or "") or None
        body = ClaimRetracted(request.reason, target_id, target_ref, favoured_id, favoured_ref)
        return self._sign(namespace, body)

    def _decide(self, request: api.DecisionRequest) -> bytes:
        payload = dict(request.payload)
        if isinstance(selected := payload.get("selected_claim_id"), str):
            self._catch_up()
            claim = self._rows.find(selected, "payload.selected_claim_id", Claim)
            if claim is not None:
                if claim.key.namespace != request.namespace:
                    raise invalid("the selected claim is in another namespace")
                payload["selected_claim_id"] = claim.claim_id
                state = self._rows.state(self._rows.key_id(claim.key), from_us(self._ledger.now_us))
                for conflict in state.conflicts:
                    if claim in conflict.candidates:
                        payload.setdefault("conflict_id", conflict.conflict_id)
        return self._sign(request.namespace, bodies.DecisionAdded(request.scope, payload))

    def add_new(self, request: api.ImportRequest) -> api.Imported:
        """Stage the claims that are not here yet, so that importing a file again adds nothing."""
        refs = [ref_digest(c.namespace, c.subject, c.predicate, c.value) for c in request.claims]
        known, registry = self._assertions(refs), self._rows.registry
        warnings: list[str] = []
        added = 0
        for position, (claim, ref) in enumerate(zip(request.claims, refs, strict=True)):
            try:
                if claim.ttl_s and claim.valid_from is None:
                    raise invalid("`ttl_s` needs `valid_from` here, or each import would add it")
                body = self._claim_body(claim)
                if request.dry_run:
                    self._signer.try_data(self._ledger, claim.namespace, body)
                if not known.add(ref, body):
                    continue
                if not request.dry_run:
                    self._sign(claim.namespace, body)
            except ReplicaError as error:
                raise _at(f"claims[{position}]", error) from None
            added += 1
            if len(warnings) < _MAX_IMPORT_WARNINGS and (
                complaint := registry[claim.predicate].complaint(claim.value)
            ):
                warnings.append(f"{claim.subject} {claim.predicate}: {complaint}")
        return api.Imported(added, len(refs) - added, 0, tuple(warnings))

    def _assertions(self, refs: Sequence[bytes]) -> "_Assertions":
        """The stored claims that have one of these plain refs."""
        query = (
            "SELECT seq, id, content FROM claim_handles JOIN claims USING (seq) "
            "JOIN ops USING (seq) WHERE handle IN (?)"
        )
        found = _Assertions()
        for row in select_in(self._ledger.db, query, sorted({handle(ref) for ref in refs})):
            entry = to_entry(*row)
            if isinstance(body := entry.body, ClaimAdded):
                found.add(
                    ref_digest(entry.namespace, body.subject, body.predicate, body.value), body
                )
        return found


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
        support = body.confidence, body.evidence_ids, canonical(body.provenance or {})
        return self._times.setdefault((ref, *support, body.valid_from, body.valid_until), set())
