"""Which function answers each endpoint. The socket API and embedded use both go through this."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from typing import Any, cast

from msgspec.structs import replace

from replica.api import endpoints as e
from replica.api.endpoints import Endpoint, Q, R
from replica.api.reads import Event, Fact, FactQuery, View, ViewQuery, WatchQuery
from replica.api.writes import Claimed, InBranch, Judged, WriteOptions
from replica.briefing.hooks import Hooks
from replica.daemon import health, status
from replica.daemon.service import Service
from replica.errors import ReplicaError, refused
from replica.facts import conflicts, contracts, history, reads
from replica.facts.across import citations
from replica.facts.branches import choosing, holding
from replica.facts.writing import importing, secrets, writes
from replica.facts.writing.writer import Owner
from replica.membership import (
    admins,
    audit,
    members,
    orders,
    release,
    review,
    roots,
    stolen_admin,
)
from replica.membership.entry import invitations, leaving, retiring
from replica.node import peer_status, waiting
from replica.node.node import Node
from replica.printable import name_some
from replica.retention import compaction, erasure, left_behind, token_writes, verify
from replica.search import hits, paths
from replica.search.rivals import answers, suspects
from replica.store.transaction import Snapshot
from sync.messages import Feature


class Routes:
    def __init__(self, service: Service) -> None:
        self._node = service.node
        self._watchers, self._policy = service.watchers, service.secrets.policy
        self._heard = service.heard
        self._reader, self._review = service.reader, service.review
        comparing = self._comparing = service.comparing
        self._handlers: dict[Endpoint[Any, Any], Callable[[Any], Awaitable[Any]]] = {}
        on, on_node, on_snapshot = self._on, self._on_node, self._on_snapshot

        on(e.FACT, self._fact)
        on(e.VIEW, self._view)
        on_node(e.CONFLICTS, conflicts.list_conflicts)
        on_node(e.STALE, conflicts.list_stale)
        on_node(e.NAMESPACES, reads.list_namespaces)
        on_snapshot(e.HISTORY, history.history)
        on_snapshot(e.DECISIONS, history.decisions)
        on_snapshot(e.GET_CLAIM, history.claim)
        on_snapshot(e.EVIDENCE, history.evidence)
        on_snapshot(e.SOURCES, citations.listed)
        on_snapshot(e.BRANCHES, holding.listed)
        on(e.SEARCH, partial(hits.search, comparing))
        on(e.RECENT, partial(hits.recent, comparing))
        on(e.BRIEF, service.briefing.brief)
        briefing = service.briefing, service.review, service.agreements
        on(e.HOOK, Hooks(*briefing, is_a_teams=bool(service.project)).answer)
        on(e.SHARING, service.agreements.sharing)
        on(e.SECRETS, lambda query: self._node.store.read(secrets.stored, query, reader="bulk"))
        on(e.PATHS, partial(paths.paths, service.reader, service.meaning))
        on(e.SIMILAR, partial(answers.similar, comparing))
        on(e.NEARBY, partial(answers.nearby, comparing))
        on(e.SUSPECTS, partial(suspects.page, comparing))
        on(e.REVIEW, service.review.page)
        on_node(e.IMPORT, importing.import_claims)
        on_node(e.CONTRACTS, contracts.list_contracts)
        on_node(e.SET_CONTRACT, contracts.set_contract)
        on_node(e.CHECK_CONTRACTS, contracts.check_contracts)

        on(e.HEALTH, health.health)
        on_node(e.READY, health.ready)
        on(e.STATUS, partial(status.status, service))
        on(e.DISMISS, partial(health.dismiss, service))
        on_node(e.SYNC, waiting.sync)
        on_node(e.LINK, peer_status.set_link)

        on_node(e.MEMBERS, members.list_members)
        on(e.SHARE, service.shared_broker.share)
        on(e.BROKERS, partial(status.brokers, service))
        on(e.ADD_BROKER, service.brokers.add)
        on(e.REMOVE_BROKER, service.brokers.remove)
        on(e.LEAVE, partial(leaving.leave, service.node, service.brokers.without_ours))
        inviting = service.node, service.heard, service.following.entrance, service.project
        on(e.INVITE, partial(invitations.invite, *inviting))
        on_node(e.INVITATIONS, invitations.list_open)
        on(e.CANCEL_INVITATION, partial(retiring.cancel_invitation, service.node, service.notices))
        on(e.CREATE_TOKEN, service.tokens.create)
        on(e.TOKENS, service.tokens.list_all)
        on(e.REVOKE_TOKEN, partial(token_writes.revoke, service.node, service.tokens))
        on(e.ROTATE, service.rotation.rotate)
        on(e.ROTATE_ALL, partial(orders.rotate_all, service.node, service.heard))
        on_node(e.READMIT, release.readmit)
        on_node(e.ROOT, roots.show)
        on(e.REPLACE_ROOT, partial(roots.draft, service.node, service.heard))
        on_node(e.PIN_ROOT, roots.pin)
        on(e.REVOKE, service.brokers.revoke)
        on(e.ADMIN_KEY, partial(admins.prepare_key, service.node, service.rotation))
        on_node(e.ADMIN_REVOKE, admins.draft_revocation)
        on_node(e.ADMIN_RECOVER, stolen_admin.recover)
        on_node(e.AUDIT, audit.audit)
        on_snapshot(e.QUARANTINE, review.list_items)
        on_snapshot(e.QUARANTINE_ITEM, review.show_item)
        on_node(e.RELEASE, release.release)
        on_node(e.DROP, review.drop)

        on(e.COMPACT, partial(compaction.compact, service.node, service.scrubber))
        on(e.ERASE, partial(erasure.erase, service.node, service.scrubber, service.traces))
        on(e.ERASURES, service.traces.list_erasures)
        on(e.VERIFY, partial(verify.verify, service.node, service.search))

    def admit(self, method: str, path: str) -> None:
        """Whoever can open the socket may ask for any route."""

    def watch(self, query: WatchQuery) -> AsyncGenerator[tuple[list[Event], str], None]:
        self._node.check_scope(query)
        return self._watchers.watch(query)

    async def call(
        self,
        endpoint: Endpoint[Any, R],
        request: Any,
        options: WriteOptions,
        only_own: Owner | None = None,
    ) -> R:
        self._node.check_scope(request)
        is_write = endpoint.kind == "write" or endpoint is e.IMPORT
        said = (
            secrets.check(request, self._policy, is_strict=options.refuse_secrets)
            if is_write
            else ()
        )
        if is_write:
            said = (
                *said,
                *left_behind.about_a_write(self._node, getattr(request, "namespace", None)),
            )
        answer = await self._answer(endpoint, request, options, only_own)
        return secrets.with_warnings(answer, request, said)

    async def _answer(
        self,
        endpoint: Endpoint[Any, R],
        request: Any,
        options: WriteOptions,
        only_own: Owner | None,
    ) -> R:
        if endpoint.kind == "write":
            await self._choose_branch(endpoint, request, options)
            written = await writes.write(self._node, request, endpoint.response, options, only_own)
            if isinstance(written, Judged):
                await self._review.take_off(written, request.branch)
            elif isinstance(written, Claimed) and (options.with_rivals or options.with_nearby):
                return cast(
                    R, await answers.with_others(self._comparing, written, options, request.branch)
                )
            return written
        try:
            response: R = await self._handlers[endpoint](request)
        except ReplicaError as error:
            if (
                error.code == "not_found"
                and endpoint.reach == "confined"
                and self._node.replication.reads
            ):
                raise ReplicaError(error.code, f"{error}; it may be outside its scope") from None
            raise
        return response

    async def _choose_branch(
        self, endpoint: Endpoint[Any, Any], request: InBranch, options: WriteOptions
    ) -> None:
        seen_in = None if request.branch else options.seen_in
        if seen_in:
            is_about_it = await self._node.store.read(choosing.is_about, seen_in, request)
            request.branch = seen_in if is_about_it else None
        is_filling = request.branch and endpoint not in (e.MERGE, e.DISCARD) and not options.force
        if is_filling and (old := self._heard.admins_lacking(Feature.BRANCHES)):
            raise refused(
                f"an older version was last heard on the admin {name_some(old)}. It can't see a "
                "branch, and could compact away what only that needs. Upgrade it, or use --force"
            )

    async def _fact(self, query: FactQuery) -> Fact:
        fact = await self._reader.fact(query)
        if not query.with_suspects or reads.looks_back(query):
            return fact
        return replace(fact, suspects=await suspects.of_claims(self._comparing, fact.claims, query))

    async def _view(self, query: ViewQuery) -> View:
        view = await self._reader.view(query)
        if not query.with_suspects or reads.looks_back(query):
            return view
        shown = (*view.selected, *(c for conflict in view.unresolved for c in conflict.candidates))
        return replace(view, suspects=await suspects.of_claims(self._comparing, shown, query))

    def _on(self, endpoint: Endpoint[Q, R], handler: Callable[[Q], Awaitable[R]]) -> None:
        self._handlers[endpoint] = handler

    def _on_node(self, endpoint: Endpoint[Q, R], call: Callable[[Node, Q], Awaitable[R]]) -> None:
        self._handlers[endpoint] = partial(call, self._node)

    def _on_snapshot(self, endpoint: Endpoint[Q, R], read: Callable[[Snapshot, Q], R]) -> None:
        self._handlers[endpoint] = lambda query: self._node.store.read(read, query)
