"""The methods of `Client`, `AsyncClient` and `Replica` that write and read memory."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from msgspec import UNSET
from msgspec.structs import replace

from replica.api import endpoints, fields, reads, writes
from replica.api.branches import Branch, BranchMerged, Discarded
from replica.api.endpoints import Endpoint
from replica.api.reads import Page, ResolverName
from replica.client import branching, sources
from replica.client.methods import Call, Method, R, make
from replica.limits import DEFAULT_BRIEF_CHARS, DEFAULT_PAGE, DEFAULT_PATHS
from replica.memory.links import Kind, statement
from replica.memory.records import Claim, Conflict, Decision, Evidence, Stale
from replica.memory.resolvers import Resolver
from replica.memory.unicode import nfc
from replica.memory.values import Json
from replica.memory.view import Projection, resolve_again

When = datetime | str
"""An aware datetime, or RFC 3339 text."""


class WaitOptions(TypedDict, total=False):
    wait_for: int
    """Return only once this many peers hold the write durably."""
    timeout: float
    """Seconds to wait for them. The write stands locally either way."""
    idempotency_key: str
    """A write repeated with the same key is stored once. By default each call has its own."""


class WriteOptions(WaitOptions, total=False):
    branch: str | None
    """Write in this layer over the namespace."""
    force: bool
    """Do so even while an admin runs a version that knows no branches."""
    refuse_secrets: bool
    """Fail if it seems to hold a credential, unless the replica's policy allows those."""


class ClaimOptions(WriteOptions, total=False):
    confidence: float
    timestamp: When | None
    """When the fact was observed. By default, now."""
    evidence_ids: Sequence[str]
    provenance: Mapping[str, Json]
    valid_from: When | None
    valid_until: When | None
    ttl: timedelta | float | None
    """Sets `valid_until`, this long (or this many seconds) after `valid_from` or now."""
    context: Mapping[str, str]
    """Where it holds, such as `{"env": "prod"}`. Only overlapping claims conflict."""
    derived_from: Sequence[str]
    """The claims that it was concluded from. It is flagged as stale if one ceases to stand."""
    sources: Sequence[str]
    """Paths or URLs, which are stored as its evidence. In a checkout, lines are fingerprinted."""
    with_rivals: bool
    """Fill in the answer's `conflict` and `similar`."""
    with_nearby: bool
    """Fill in the answer's `nearby`, for you to `judge`. Those pairs are not queued for review."""


class ViewOptions(TypedDict, total=False):
    resolver: ResolverName | Resolver
    scope: str | None
    """Whose decisions the `decided` resolver follows."""
    prefer: Sequence[str]
    """Members or agents whose claims rank first, in order."""
    as_of: When | None
    """Leave out what was written later."""
    valid_at: When | None
    """The instant at which claims must be valid. By default `as_of`, or now."""
    context: Mapping[str, str]
    """Take only the claims that overlap it."""
    branch: str | None
    """Read through this layer."""


class FactOptions(ViewOptions, total=False):
    with_suspects: bool
    """Fill in the answer's `suspects`."""


class MemoryCalls:
    _folder: Path | None = Path()
    """Sources are marked and checked in the checkout around it."""

    _branch: str | None = None
    _place: Callable[[Call[Any]], Call[Any]] | None = None

    def branch(self, name: str, *, force: bool = False) -> Self:
        """A client whose reads and writes are all in that branch. It shares this one's connections.

        `force` writes there even while an admin runs a version that knows no branches.
        """
        name = fields.check({"claim_id": "", "branch": name}, reads.ClaimQuery).branch or ""
        return self._within(name, partial(branching.into, name, force=force))

    def _within(self, branch: str, place: Callable[[Call[Any]], Call[Any]]) -> Self:
        other = copy(self)
        shared = {name: getattr(self, name) for name in ("_send", "_stream") if hasattr(self, name)}
        vars(other).update(shared, _branch=branch, _place=place)
        return other

    def _here(self, call: Call[R]) -> Call[R]:
        return sources.in_checkout(call, self._folder)

    @Method
    def claim(
        self,
        namespace: str,
        subject: str,
        predicate: str,
        value: Json,
        **options: Unpack[ClaimOptions],
    ) -> Call[writes.Claimed]:
        """Assert a value. A rival is never overwritten: the answer's `status` tells of it."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate}
        return self._here(_claim(endpoints.CLAIM, options, **key, value=value))

    @Method
    def correct(
        self,
        namespace: str,
        subject: str,
        predicate: str,
        value: Json,
        reason: str,
        **options: Unpack[ClaimOptions],
    ) -> Call[writes.Corrected]:
        """Assert a value, and retract the rivals that this replica sees, in one transaction."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate}
        return self._here(_claim(endpoints.CORRECT, options, **key, value=value, reason=reason))

    @Method
    def retract(
        self,
        target_claim_id: str | None = None,
        *,
        reason: str,
        namespace: str | None = None,
        target_claim_ref: str | None = None,
        subject: str | None = None,
        predicate: str | None = None,
        value: Json = UNSET,
        supersedes_claim_id: str | None = None,
        supersedes_claim_ref: str | None = None,
        context: Mapping[str, str] | None = None,
        if_active: bool = False,
        provenance: Mapping[str, Json] | None = None,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.Retracted]:
        """Retract a claim by id; or a value for good, by ref or by its key and value."""
        given = {"target_claim_id": target_claim_id, "target_claim_ref": target_claim_ref}
        given |= {"namespace": namespace, "subject": subject, "predicate": predicate}
        given["supersedes_claim_id"] = supersedes_claim_id
        given["supersedes_claim_ref"] = supersedes_claim_ref
        rest = {"value": value, "context": context or {}, "if_active": if_active}
        rest["provenance"] = provenance or {}
        return make(endpoints.RETRACT, reason=reason, **rest, **given, **options)

    @Method
    def forget(
        self,
        namespace: str,
        subject: str | None = None,
        predicate: str | None = None,
        value: Json = UNSET,
        *,
        reason: str,
        context: Mapping[str, str] | None = None,
        agent: str | None = None,
        source: str | None = None,
        claim_id: str | None = None,
        provenance: Mapping[str, Json] | None = None,
        dry_run: bool = False,
        plan: str | None = None,
        erase: bool = False,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.Forgotten]:
        """Retract the claims that fit all that is given. Their values can be claimed again."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate, "value": value}
        which = {"context": context or {}, "agent": agent, "source": source, "claim_id": claim_id}
        how = {"reason": reason, "provenance": provenance or {}, "dry_run": dry_run, "plan": plan}
        return make(endpoints.FORGET, **key, **which, **how, erase=erase, **options)

    @Method
    def keep(
        self,
        claim_id: str,
        rivals: Sequence[str],
        reason: str,
        *,
        value: Json = UNSET,
        renew: bool = False,
        provenance: Mapping[str, Json] | None = None,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.Corrected]:
        """Claim one side again, or else `value`, and retract only the rivals that are named."""
        how = {"reason": reason, "value": value, "renew": renew, "provenance": provenance or {}}
        return make(endpoints.KEEP, claim_id=claim_id, rivals=rivals, **how, **options)

    @Method
    def evidence(
        self,
        namespace: str,
        pointer: str,
        metadata: Mapping[str, Json] | None = None,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.EvidenceAdded]:
        """Record a pointer that claims can cite. `metadata["quality"]` ranks those that do."""
        given = {"namespace": namespace, "pointer": pointer, "metadata": metadata or {}}
        return make(endpoints.ADD_EVIDENCE, **given, **options)

    @Method
    def decide(
        self,
        namespace: str,
        scope: str,
        payload: Mapping[str, Json] | None = None,
        *,
        select: str | None = None,
        context: Mapping[str, str] | None = None,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.DecisionAdded]:
        """Record a decision. `select` is the claim that the `decided` resolver is to choose."""
        payload = {**(payload or {}), **({"selected_claim_id": select} if select else {})}
        return make(
            endpoints.DECIDE,
            namespace=namespace,
            scope=scope,
            payload=payload,
            context=context or {},
            **options,
        )

    @Method
    def link(
        self,
        namespace: str,
        kind: Kind,
        a: str,
        b: str | None = None,
        *,
        reason: str,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.Linked]:
        """Join two spellings or values, set claims at odds or at peace, or allow many values."""
        return make(
            endpoints.ADD_LINK, namespace=namespace, kind=kind, a=a, b=b, reason=reason, **options
        )

    @Method
    def pin(
        self, namespace: str, subject: str, predicate: str, **options: Unpack[WriteOptions]
    ) -> Call[writes.Linked]:
        """Put a fact first in every brief, whatever its value comes to be."""
        ends = {"kind": "pinned", "a": subject, "b": predicate, "reason": "pinned"}
        return make(endpoints.ADD_LINK, namespace=namespace, **ends, **options)

    @Method
    def unpin(
        self, namespace: str, subject: str, predicate: str, **options: Unpack[WriteOptions]
    ) -> Call[writes.Forgotten]:
        """Retract every pin of a fact that this replica sees."""
        own_subject, own_predicate, _ = statement("pinned", nfc(subject), nfc(predicate))
        key = {"namespace": namespace, "subject": own_subject, "predicate": own_predicate}
        return make(endpoints.FORGET, **key, reason="unpinned", **options)

    @Method
    def judge(
        self,
        namespace: str,
        verdicts: Sequence[Mapping[str, str]],
        *,
        provenance: Mapping[str, Json] | None = None,
        **options: Unpack[WriteOptions],
    ) -> Call[writes.Judged]:
        """Say how pairs of claims stand. Each has ids `a` and `b`, a `verdict` and any `reason`.

        A verdict is `replaces`, which retracts `b`; `contradicts`; `same_value`; or `neither`.
        """
        given = {"namespace": namespace, "verdicts": verdicts, "provenance": provenance or {}}
        return make(endpoints.JUDGE, **given, **options)

    @Method
    def batch(
        self, items: Sequence[Mapping[str, Json]], /, **options: Unpack[WriteOptions]
    ) -> Call[writes.BatchWritten]:
        """Write all or nothing. An item has a `type`, such as `claim`, and that route's fields."""
        return self._here(make(endpoints.BATCH, writes=items, **options))

    @Method
    def get(
        self, namespace: str, subject: str, predicate: str, **options: Unpack[FactOptions]
    ) -> Call[reads.Fact]:
        """Read one key. Its `conflict` is set whenever there is one, even if a resolver chose."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate}
        return self._here(_viewing(endpoints.FACT, _fact_again, **key, **options))

    @Method
    def view(
        self,
        namespace: str | None = None,
        subject: str | None = None,
        predicate: str | None = None,
        *,
        prefix: str = "",
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        with_sources: bool = False,
        **options: Unpack[FactOptions],
    ) -> Call[reads.View]:
        """Read a page of keys, in order. Pass its `next` as `cursor` for the following page."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate}
        return self._here(
            _viewing(
                endpoints.VIEW,
                _view_again,
                **key,
                prefix=prefix,
                limit=limit,
                cursor=cursor,
                with_sources=with_sources,
                **options,
            )
        )

    @Method
    def conflicts(
        self,
        namespace: str | None = None,
        subject: str | None = None,
        predicate: str | None = None,
        *,
        prefix: str = "",
        context: Mapping[str, str] | None = None,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[Conflict]]:
        """List the keys that have rival values now."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate}
        return make(
            endpoints.CONFLICTS,
            **key,
            prefix=prefix,
            context=context or {},
            limit=limit,
            cursor=cursor,
            branch=branch,
        )

    @Method
    def history(
        self,
        namespace: str,
        subject: str,
        predicate: str,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[reads.HistoryEntry]]:
        """List a key's claims and their retractions, oldest first."""
        key = {"namespace": namespace, "subject": subject, "predicate": predicate}
        return make(endpoints.HISTORY, **key, limit=limit, cursor=cursor, branch=branch)

    @Method
    def recent(
        self,
        namespace: str | None = None,
        *,
        since: When | None = None,
        agent: str | None = None,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[reads.Hit]]:
        """List active claims, one for each key and value, with the latest observed first."""
        which = {"namespace": namespace, "since": since, "agent": agent}
        return self._here(
            make(endpoints.RECENT, **which, limit=limit, cursor=cursor, branch=branch)
        )

    @Method
    def cites(
        self,
        path: str = "",
        namespace: str | None = None,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[reads.Citation]]:
        """List the claims that cite a file or a folder, or any, and the conclusions from them."""
        which = {"path": path, "namespace": namespace}
        return self._here(
            make(endpoints.SOURCES, **which, limit=limit, cursor=cursor, branch=branch)
        )

    @Method
    def branches(
        self, namespace: str | None = None, *, limit: int = DEFAULT_PAGE, cursor: str | None = None
    ) -> Call[Page[Branch]]:
        """List the branches that hold anything."""
        return make(endpoints.BRANCHES, namespace=namespace, limit=limit, cursor=cursor)

    @Method
    def diff_branch(
        self, namespace: str, branch: str, *, only: Sequence[str] | None = None
    ) -> Call[BranchMerged]:
        """Show what a merge would add, retract and leave in conflict."""
        return make(endpoints.MERGE, namespace=namespace, branch=branch, only=only, dry_run=True)

    @Method
    def merge_branch(
        self,
        namespace: str,
        branch: str,
        *,
        only: Sequence[str] | None = None,
        provenance: Mapping[str, Json] | None = None,
        dry_run: bool = False,
        plan: str | None = None,
        **options: Unpack[WaitOptions],
    ) -> Call[BranchMerged]:
        """Restate a branch's work, or `only` some claims, in its namespace."""
        given = {
            "namespace": namespace,
            "branch": branch,
            "only": only,
            "provenance": provenance or {},
        }
        return make(endpoints.MERGE, **given, dry_run=dry_run, plan=plan, **options)

    @Method
    def discard_branch(
        self,
        namespace: str,
        branch: str,
        reason: str,
        *,
        provenance: Mapping[str, Json] | None = None,
        dry_run: bool = False,
        plan: str | None = None,
        **options: Unpack[WaitOptions],
    ) -> Call[Discarded]:
        """Withdraw all that a branch holds here."""
        given = {
            "namespace": namespace,
            "branch": branch,
            "reason": reason,
            "provenance": provenance or {},
        }
        return make(endpoints.DISCARD, **given, dry_run=dry_run, plan=plan, **options)

    @Method
    def secrets(
        self, namespace: str | None = None, *, limit: int = DEFAULT_PAGE, cursor: str | None = None
    ) -> Call[Page[reads.Secret]]:
        """List the claims that seem to hold a credential. Go on until `next` is None."""
        return make(endpoints.SECRETS, namespace=namespace, limit=limit, cursor=cursor)

    @Method
    def sharing(self, namespaces: Sequence[str], *, agree: bool = False) -> Call[reads.Sharing]:
        """Ask in which of these agents may not capture or, with `agree`, let them."""
        return make(endpoints.SHARING, namespaces=namespaces, agree=agree)

    @Method
    def brief(
        self,
        namespace: str | None = None,
        about: str | None = None,
        *,
        budget: int = DEFAULT_BRIEF_CHARS,
        conversation: str | None = None,
        branch: str | None = None,
    ) -> Call[reads.Brief]:
        """Read what an agent should know, as text for its prompt: pins, doubts, and then facts.

        With a `conversation`'s id, it has only what that has not been told, and its news.
        """
        given = {"about": about, "budget": budget, "conversation": conversation}
        return self._here(make(endpoints.BRIEF, namespace=namespace, **given, branch=branch))

    @Method
    def search(
        self,
        q: str,
        namespace: str | None = None,
        *,
        prefix: str = "",
        under: str = "",
        beside: Sequence[str] = (),
        context: Mapping[str, str] | None = None,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[reads.Hit]]:
        """Find active claims, the best first.

        `prefix` is for the namespaces that start with it. `under="a"` is for `a` and `a/...`.
        """
        return self._here(
            make(
                endpoints.SEARCH,
                q=q,
                namespace=namespace,
                prefix=prefix,
                under=under,
                beside=beside,
                context=context or {},
                limit=limit,
                cursor=cursor,
                branch=branch,
            )
        )

    @Method
    def paths(
        self, q: str, namespace: str, *, limit: int = DEFAULT_PATHS, **options: Unpack[ViewOptions]
    ) -> Call[Page[reads.Path]]:
        """Answer a question that takes several facts. It takes only a resolver that has a name."""
        return make(endpoints.PATHS, q=q, namespace=namespace, limit=limit, **options)

    @Method
    def ask(
        self, namespace: str, q: str, *, limit: int = DEFAULT_PATHS, **options: Unpack[ViewOptions]
    ) -> Call[Page[reads.Path]]:
        """`paths`, with the arguments in the order of `replica ask`."""
        return make(endpoints.PATHS, q=q, namespace=namespace, limit=limit, **options)

    @Method
    def similar(self, claim_id: str, *, branch: str | None = None) -> Call[Page[reads.Hit]]:
        """Find up to three claims that seem to be about the same thing, and to differ."""
        return self._here(make(endpoints.SIMILAR, claim_id=claim_id, branch=branch))

    @Method
    def nearby(self, claim_id: str, *, branch: str | None = None) -> Call[Page[reads.Hit]]:
        """Find up to three facts that are nearest to a claim, whatever they say."""
        return self._here(make(endpoints.NEARBY, claim_id=claim_id, branch=branch))

    @Method
    def review(
        self,
        namespace: str | None = None,
        *,
        all: bool = False,  # noqa: A002 - as the route calls it
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
    ) -> Call[Page[reads.Pair]]:
        """List the near pairs that await a verdict here or, with `all`, on any replica."""
        return make(endpoints.REVIEW, namespace=namespace, all=all, limit=limit, cursor=cursor)

    @Method
    def suspects(
        self,
        namespace: str | None = None,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[reads.Suspect]]:
        """List the pairs that may disagree and that no link has settled, the likeliest first."""
        return make(
            endpoints.SUSPECTS, namespace=namespace, limit=limit, cursor=cursor, branch=branch
        )

    @Method
    def stale(
        self,
        namespace: str | None = None,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[Stale]]:
        """List the conclusions that rest on a claim which no longer stands, oldest first."""
        return make(endpoints.STALE, namespace=namespace, limit=limit, cursor=cursor, branch=branch)

    @Method
    def decisions(
        self,
        namespace: str | None = None,
        scope: str | None = None,
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[Decision]]:
        """List decisions, oldest first."""
        return make(
            endpoints.DECISIONS,
            namespace=namespace,
            scope=scope,
            limit=limit,
            cursor=cursor,
            branch=branch,
        )

    @Method
    def get_claim(self, claim_id: str, *, branch: str | None = None) -> Call[Claim]:
        """Read a claim by its id, whether or not it is active."""
        return make(endpoints.GET_CLAIM, claim_id=claim_id, branch=branch)

    @Method
    def get_evidence(self, evidence_id: str) -> Call[Evidence]:
        """Read the evidence that a claim cites."""
        return make(endpoints.EVIDENCE, evidence_id=evidence_id)

    @Method
    def namespaces(
        self,
        prefix: str = "",
        *,
        limit: int = DEFAULT_PAGE,
        cursor: str | None = None,
        branch: str | None = None,
    ) -> Call[Page[str]]:
        """List the namespaces that have claims which are neither retracted nor expired."""
        return make(endpoints.NAMESPACES, prefix=prefix, limit=limit, cursor=cursor, branch=branch)


def _claim(endpoint: Endpoint[Any, R], options: ClaimOptions, **given: object) -> Call[R]:
    ttl = options.pop("ttl", None)
    given["ttl_s"] = ttl.total_seconds() if isinstance(ttl, timedelta) else ttl
    return make(endpoint, **given, **options)


def _viewing(
    endpoint: Endpoint[Any, R], again: Callable[[R, Resolver], R], **given: Any
) -> Call[R]:
    resolver = given.get("resolver", "")
    if isinstance(resolver, str):
        return make(endpoint, **given)
    # A program's own resolver runs in that program, on what `strict` leaves open.
    request = make(endpoint, **{**given, "resolver": "strict"}).request
    return Call(endpoint, request, finish=lambda response: again(response, resolver))


def _fact_again(fact: reads.Fact, resolver: Resolver) -> reads.Fact:
    if fact.conflict is None or not fact.explanation.ranking:
        return fact
    projection = Projection((), (fact.conflict,), (fact.conflict,), (fact.explanation,))
    again = reads.fact_of(
        fact.key, fact.claims, resolve_again(projection, resolver), fact.read, fact.near
    )
    return replace(again, suspects=fact.suspects, sources=fact.sources)


def _view_again(page: reads.View, resolver: Resolver) -> reads.View:
    again = reads.view_of(resolve_again(page, resolver), page.next, page.read, page.near)
    return replace(again, suspects=page.suspects, sources=page.sources)
