"""Turns each kind of write into its ops."""

from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from crypto.envelope import time_of
from crypto.ids import ID_BYTES, from_text, to_text
from replica.api import writes as api
from replica.checkouts.pointers import MARK
from replica.errors import ReplicaError, invalid, refused
from replica.facts.across import citations
from replica.facts.branches.reading import reading_in
from replica.facts.reading import Reading
from replica.facts.rows import Rows
from replica.facts.writing import linking
from replica.facts.writing.answers import key_of
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory import corrections
from replica.memory.links import KINDS
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Evidence, Key, Retraction, agent_of
from replica.memory.values import Json, canonical, ref_from_text
from replica.store import admission, bodies, ops
from replica.store.bodies import ClaimAdded, ClaimRetracted, Entry
from replica.store.signer import Signer
from replica.store.transaction import Transaction
from replica.times import MAX_US, from_us, to_rfc_3339, to_us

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


class StagedClaim(NamedTuple):
    """Its status is known only once it is admitted."""

    request: api.ClaimRequest | api.AddLinkRequest
    op_id: bytes
    retracted: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()


def _left_alone(found: corrections.Others) -> tuple[str, ...]:
    if found.wider:
        return (f"{len(found.wider)} rival claims also hold outside this context, and so stay",)
    if not (found.rivals or found.equal):
        return ("it retracted nothing, since this key had no claim to correct",)
    return ()


def only_the_agent(provenance: dict[str, Json]) -> dict[str, Json]:
    """For the ops that go with a claim. They may outlast its erasure, so they hold no more."""
    agent = provenance.get("agent")
    return {"agent": agent} if isinstance(agent, str) else {}


def evidence_for(request: api.ClaimRequest) -> list[bodies.EvidenceAdded]:
    by, marks = only_the_agent(request.provenance), request.marks
    return [
        bodies.EvidenceAdded(source, {**by, MARK: marks[source]} if source in marks else by)
        for source in dict.fromkeys(request.sources)
    ]


class Owner(NamedTuple):
    """Another host's agent may have the same name, and be another."""

    agent: str
    is_on_many_hosts: bool


class Writer:
    """One request. It stages ops, and answers once those are admitted."""

    def __init__(
        self,
        tx: Transaction,
        signer: Signer,
        only_own: Owner | None = None,
        branch: str | None = None,
    ) -> None:
        """`only_own` may retract no other's claim."""
        self._only_own = only_own
        self.op_ids: list[bytes] = []
        self.tx = tx
        self._cited: dict[tuple[object, ...], bytes] = {}
        self.branch, self._plain_rows = branch, Rows(tx)
        self._signer = signer
        self._staged_keys: set[Key] | None = None
        """Keys with ops that are staged and not yet indexed. None where any key may have some."""

    def reading(self) -> Reading:
        """As of what has been admitted so far."""
        return reading_in(self.tx, self.branch)

    @property
    def _rows(self) -> Rows:
        return self.reading().rows if self.branch else self._plain_rows

    def outside(self) -> "Writer":
        """For the same request, in the namespace itself."""
        (other := Writer(self.tx, self._signer, self._only_own)).op_ids = self.op_ids
        return other

    def _is_owned(self, claim: Claim | Retraction, owner: Owner) -> bool:
        is_from_here = claim.author == self.author
        return agent_of(claim) == owner.agent and (is_from_here or owner.is_on_many_hosts)

    def _sign(self, namespace: str, body: bodies.Plain) -> bytes:
        if self._only_own and isinstance(body, ClaimRetracted):
            ids, rows = [body.target_claim_id or b""], self._rows
            targets = *rows.by_id(ids, Claim), *(rows.by_id(ids, Retraction) if self.branch else ())
            if not any(self._is_owned(claim, self._only_own) for claim in targets):
                raise ReplicaError(
                    "forbidden",
                    "this token is append-only, and may retract only its own claims. "
                    "Claim the other value, and the two will show as a conflict",
                )
        # Evidence says nothing until a claim cites it, so a branch needs none of its own.
        said: bodies.Body = body
        if self.branch and not isinstance(body, bodies.EvidenceAdded):
            said = bodies.Branched.of(self.branch, body)
        self.op_ids.append(self._signer.data(self.tx, namespace, said))
        return self.op_ids[-1]

    def catch_up(self, key: Key | None = None) -> set[Key]:
        """Make earlier writes visible: all of them, or at least those to one key."""
        if key is None or self._staged_keys is None or key in self._staged_keys:
            admission.settle(self.tx)
            self._staged_keys = set()
        return self._staged_keys

    def stage(self, request: api.Write) -> StagedClaim | api.Written:
        match request:
            case api.CorrectionRequest():
                return self._correct(request)
            case api.ClaimRequest():
                return self.claim(request)
            case api.AddLinkRequest():
                return self.link(request)
            case api.RetractionRequest():
                return self._retract(request)
            case api.EvidenceRequest():
                body = bodies.EvidenceAdded(request.pointer, request.metadata)
                return api.EvidenceAdded(to_text(self._sign(request.namespace, body)))
            case api.DecisionRequest():
                return api.DecisionAdded(to_text(self._decide(request)))

    def claim_body(self, request: api.ClaimRequest) -> ClaimAdded:
        """It does not cite the request's `sources` yet."""
        timestamp, now_us = _us(request.timestamp), self.tx.now_us
        if timestamp is not None and timestamp > now_us + MAX_CLOCK_LEAD_US:
            raise invalid(
                "`timestamp` says when the fact was observed, so it may be at most 5 minutes "
                f"ahead of this replica's clock ({to_rfc_3339(from_us(now_us))}); "
                "use `valid_from` for a fact that starts later"
            )
        cited: tuple[bytes, ...] = ()
        if request.evidence_ids:
            self.catch_up()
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

    def cite(self, request: api.ClaimRequest, body: ClaimAdded) -> ClaimAdded:
        """Stage evidence for the request's `sources`, once for all that this writer cites."""
        ids = []
        for evidence in evidence_for(request):
            place = request.namespace, evidence.pointer, canonical(evidence.metadata)
            if place not in self._cited:
                self._cited[place] = self._sign(request.namespace, evidence)
            ids.append(self._cited[place])
        return replace(body, evidence_ids=(*body.evidence_ids, *ids)) if ids else body

    def withdraw(
        self,
        namespace: str,
        claim_id: str,
        reason: str,
        provenance: dict[str, Json],
        favoured: bytes | None = None,
        *,
        erase: bool = False,
    ) -> None:
        names = from_text(claim_id), None, favoured, None
        self._sign(namespace, ClaimRetracted(reason, *names, provenance or None, erase))

    @property
    def author(self) -> str:
        return self.tx.trust.label(self._signer.member.public) or ""

    def restate(self, namespace: str, body: ClaimAdded | bodies.DecisionAdded) -> bytes:
        self._staged_keys = None
        return self._sign(namespace, body)

    def is_banned(self, request: api.ClaimRequest) -> bool:
        """A value that was retracted for good replaces nothing: the key would be left empty."""
        new = self._record(request, self.claim_body(request), bytes(ID_BYTES))
        return self.reading().is_retracted(new)

    def _record(self, request: api.ClaimRequest, body: ClaimAdded, op_id: bytes) -> Claim:
        entry = Entry(0, op_id, time_of(op_id), request.namespace, body)
        claim = bodies.to_record(entry, self.author, self._rows.registry)
        assert isinstance(claim, Claim)
        return claim

    def _inputs(
        self, request: api.ClaimRequest
    ) -> tuple[tuple[bytes, ...], tuple[bytes | None, ...]]:
        """Their ids, and the refs of those that are here."""
        refs: dict[bytes, bytes | None] = {}
        for text in request.derived_from:
            self.catch_up()
            if (claim := self._rows.find(text, "derived_from", Claim)) is None:
                refs[ops.id_range(text, "derived_from")[0]] = None
            elif claim.key.namespace != request.namespace:
                raise invalid(f"`derived_from`: {text} is a claim in another namespace")
            else:
                refs[from_text(claim.claim_id)] = self._rows.registry[
                    claim.key.predicate
                ].lasting_ref(claim)
        return tuple(refs), tuple(refs.values())

    def claim(self, request: api.ClaimRequest) -> StagedClaim:
        op_id = self._sign(request.namespace, self.cite(request, self.claim_body(request)))
        if request.predicate in KINDS:
            self._staged_keys = None
        elif self._staged_keys is not None:
            self._staged_keys.add(key_of(request))
        return StagedClaim(request, op_id)

    def link(self, request: api.AddLinkRequest) -> StagedClaim:
        """A link that is here already is not made twice, so that one retraction undoes it."""
        self.catch_up()
        self._staged_keys = None
        ends = linking.ends(self._rows, request)
        body = self.claim_body(request.as_claim(*ends))
        if made := self.reading().links_between(request.namespace, request.kind, *ends):
            self._signer.draft(self.tx, request.namespace, body)  # which checks the right to write
            self.op_ids.append(from_text(made[0][1]))
            return StagedClaim(request, self.op_ids[-1])
        return StagedClaim(request, self._sign(request.namespace, body))

    def _correct(self, request: api.CorrectionRequest) -> StagedClaim:
        key, body = key_of(request), self.claim_body(request)
        self.catch_up(key).add(key)
        spellings = self.reading().spellings(key.namespace)
        if spellings.takes_many(key.predicate):
            raise refused(
                f"`{key.predicate}` takes many values, so a new one has no rivals to correct; "
                "withdraw the wrong value (`retract` or the tool `forget`) and store the right one"
            )
        if spellings.touches(key.subject, key.predicate) or request.derived_from:
            self.catch_up().add(key)
        reading, claims = self.reading(), []
        rows = reading.rows
        for key_id in reading.keys(key).values():
            # An expired rival would still dispute the new claim in a view of its own time.
            claims += rows.claims(key_id) + rows.past_claims(key_id, request.valid_from, None)
        op_id = self._sign(key.namespace, body := self.cite(request, body))
        new, by = self._record(request, body, op_id), only_the_agent(request.provenance)
        found = corrections.others(new, claims, rows.registry[key.predicate])
        mentions = Mentions(rows.retractions([new, *found.repeats]).values(), rows.registry)
        if mentions.retracting(new):  # as in `is_banned`
            return StagedClaim(request, op_id, ())
        # Saying a stale conclusion again replaces it, or the fact would stay flagged for ever.
        replaced = [rival.claim_id for rival in found.rivals]
        replaced += [stale.claim_id for stale in reading.stale(found.equal)]
        for claim_id in replaced:
            self.withdraw(key.namespace, claim_id, request.reason, by, op_id)
        # So does citing a fact's lines anew, even in another file.
        recited = [old for old in found.equal if request.marks and citations.is_marked(rows, old)]
        spare = (old for old in found.repeats if corrections.adds_nothing(old, new, mentions))
        own = (old for old in spare if not self.branch or old in rows.added(old.key))
        for old in {claim.claim_id: claim for claim in (*own, *recited)}.values():
            if old.claim_id not in replaced:
                self.withdraw(key.namespace, old.claim_id, _REPEATED, by)
        return StagedClaim(request, op_id, tuple(replaced), _left_alone(found))

    def _retract(self, request: api.RetractionRequest) -> api.Retracted:
        self.catch_up()
        rows, namespace = self._rows, request.namespace
        if self.branch and (
            request.target_claim_ref or request.subject or request.supersedes_claim_ref
        ):
            raise invalid("a branch withdraws by id, and bans nothing; use `forget` there")
        self._staged_keys = None
        target_id = target_ref = favoured_id = None
        if request.target_claim_id is not None:
            target_id = rows.find_id(request.target_claim_id, "target_claim_id", Claim)
            targets = rows.by_id([target_id], Claim)
            if request.if_active and not any(map(self.reading().is_active, targets)):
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
        names = target_id, target_ref, favoured_id, favoured_ref
        body = ClaimRetracted(request.reason, *names, request.provenance or None)
        warnings = [_FOR_GOOD] if target_ref else []
        if target_id and not rows.by_id([target_id], Claim):
            warnings.append(_UNSEEN)
        return api.Retracted(to_text(self._sign(namespace, body)), tuple(warnings))

    def _decide(self, request: api.DecisionRequest) -> bytes:
        payload = dict(request.payload)
        if isinstance(selected := payload.get("selected_claim_id"), str):
            self.catch_up()
            claim = self._rows.find(selected, "payload.selected_claim_id", Claim)
            if claim is not None:
                if claim.key.namespace != request.namespace:
                    raise invalid("the selected claim is in another namespace")
                payload["selected_claim_id"] = claim.claim_id
                state = self.reading().state(claim.key, request.context or claim.context)
                for held in state.keys.values():
                    if held.conflict and held.depends_on:
                        named = " and ".join(held.depends_on)
                        raise invalid(
                            f"the fact depends on {named}; give the `context` to decide in"
                        )
                    if held.conflict and claim in held.conflict.candidates:
                        payload.setdefault("conflict_id", held.conflict.conflict_id)
        return self._sign(request.namespace, bodies.DecisionAdded(request.scope, payload))
