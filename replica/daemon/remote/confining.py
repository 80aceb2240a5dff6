"""The one check between a token and every handler. What is not declared open is refused.

A confined token must not learn that another namespace exists. So a query that spans namespaces is
narrowed before it runs, and its counts and scores come from those alone. An id means something
only inside them, and a cursor that would show this replica's own counters is encrypted.
"""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager, suppress
from os.path import commonprefix
from typing import Any, cast

from msgspec import Struct
from msgspec.structs import astuple, replace

from crypto.channel import decrypt, encrypt
from crypto.ids import from_text, to_text
from crypto.patterns import fits
from replica.api import endpoints, reads, writes
from replica.api.endpoints import Endpoint, R
from replica.api.fields import Request
from replica.api.tokens import Token
from replica.daemon.routes import Routes
from replica.daemon.service import Service
from replica.errors import ReplicaError, invalid
from replica.facts.branches.reading import reading_in
from replica.facts.writing.writer import Owner
from replica.memory.links import KINDS, OF_VALUES
from replica.memory.records import Claim, Evidence
from replica.store.transaction import Snapshot

_IDS: dict[str, type[Claim | Evidence]] = {
    **dict.fromkeys(("claim_id", "derived_from", "rivals", "only"), Claim),
    **dict.fromkeys(("target_claim_id", "supersedes_claim_id"), Claim),
    **dict.fromkeys(("evidence_id", "evidence_ids"), Evidence),
}
_STAMPED = ("provenance", "payload", "metadata")
_SETTLING = {"same_value", "neither"}
_SELECTED = "selected_claim_id"
_WITH_COUNTERS = endpoints.SUSPECTS, endpoints.REVIEW, endpoints.SOURCES
_HEARTBEAT_S = 15.0
_CURSOR_CHARS = 96


def _denied(why: str) -> ReplicaError:
    return ReplicaError("forbidden", why)


@contextmanager
def _hiding_the_scope() -> Iterator[None]:
    try:
        yield
    except ReplicaError as error:
        if error.code != "not_permitted":  # whose text lists the replica's own patterns
            raise
        raise ReplicaError(error.code, "that is outside what this replica may use") from None


def _check_appends(part: Request, name: str) -> None:
    """Whose claim a retraction or a correction hits is checked in its transaction."""
    match part:
        case writes.KeepRequest():
            what = "settle a conflict"
        case writes.DecisionRequest() if _SELECTED in part.payload:
            what = "settle a conflict"
        case writes.RetractionRequest() if part.target_claim_ref or not part.target_claim_id:
            what = "ban a value"
        case writes.ForgetRequest() if part.agent not in (None, name):
            what = "forget another agent's claims"
        case writes.AddLinkRequest() if part.kind != "contradicts":
            what = f"make a `{part.kind}` link, which changes how others' claims are read"
        case writes.VerdictsRequest() if {v.verdict for v in part.verdicts} & _SETTLING:
            what = "give the verdict `same_value` or `neither`, which settle others' claims"
        case writes.ClaimRequest() if KINDS.get(part.predicate, "contradicts") != "contradicts":
            what = "make that link, which changes how others' claims are read"
        case _:
            if isinstance(part, writes.ForgetRequest):
                part.agent = name
            return
    raise _denied(f"this token is append-only, and may not {what}")


class Confined:
    """The daemon's routes, as one token may use them."""

    def __init__(self, routes: Routes, service: Service, token: Token) -> None:
        self._routes, self._store, self._token = routes, service.node.store, token
        self._cursor_key, self._watchers = service.tokens.cursor_key, service.watchers
        self._is_whole = "*" in token.namespaces
        self._is_filed = service.tokens.own(token.name) is None

    def admit(self, method: str, path: str) -> None:
        reach, token = endpoints.REACH.get((method, path)), self._token
        if reach in (None, "never"):
            raise _denied("this route answers only on the daemon's own socket")
        if reach in ("public", "any") or (reach == "metrics" and token.metrics):
            return
        if token.metrics:
            raise _denied("this token is only for /metrics")
        if reach != "confined" and not self._is_whole:
            raise _denied("this needs a token for all namespaces, and this one is limited to some")
        is_write = reach == "confined" and method != "GET" and path not in endpoints.POSTED_READS
        if token.read_only and is_write:
            raise _denied("this token is read-only")

    async def call(
        self, endpoint: Endpoint[Any, R], request: Any, options: writes.WriteOptions
    ) -> R:
        self.admit(endpoint.method, endpoint.path)
        parts = [*getattr(request, "writes", getattr(request, "claims", [request]))]
        for part in parts if endpoint.method != "GET" else ():
            for name in _STAMPED:
                if hasattr(part, name):
                    setattr(part, name, {**getattr(part, name), "agent": self._token.name})
        if key := options.idempotency_key:  # no caller's own key can hold a line feed
            options = replace(options, idempotency_key=f"{self._token.name}\n{key}")
        if isinstance(request, reads.BriefRequest) and request.conversation:
            caller = self._token.name, self._token.namespaces
            request.conversation = f"{caller}\n{request.conversation!r}"
        only_own = Owner(self._token.name, self._is_filed) if self._token.append_only else None
        for part in parts if only_own else ():
            _check_appends(part, self._token.name)
        if endpoint is endpoints.STATUS:  # the person's other teams are not this cluster's business
            status: Any = await self._routes.call(endpoint, request, options)
            return cast(R, replace(status, homes=()))
        if self._is_whole or endpoint.reach != "confined":
            return await self._routes.call(endpoint, request, options, only_own)
        spans = await self._narrow(parts, getattr(request, "branch", None) or options.seen_in)
        if endpoint in _WITH_COUNTERS:
            request.cursor = self._unseal(request.cursor)
        with _hiding_the_scope():
            response: Any = await self._routes.call(endpoint, request, options, only_own)
        if endpoint in _WITH_COUNTERS and response.next:
            response = replace(response, next=self._seal(response.next))
        if endpoint is endpoints.HISTORY:  # another writer may have cited evidence from outside
            response = replace(response, items=tuple(map(self._own_evidence, response.items)))
        if spans and not all(map(self._may_see, _namespaces_in(response))):
            raise ReplicaError(
                "internal", f"{endpoint.path} did not keep to the token's namespaces"
            )
        answer: R = response
        return answer

    async def watch(
        self, query: reads.WatchQuery
    ) -> AsyncGenerator[tuple[list[reads.Event], str], None]:
        with self._watchers.seat(self._token.name):
            async with aclosing(self._pages(query)) as pages:
                async for page in pages:
                    yield page

    async def _pages(
        self, query: reads.WatchQuery
    ) -> AsyncGenerator[tuple[list[reads.Event], str], None]:
        loop, quiet_until = asyncio.get_running_loop(), 0.0
        if not self._is_whole:
            self._check(query.namespace)
            query.cursor = query.cursor if query.cursor == "start" else self._unseal(query.cursor)
            vars(query)["within"] = self._token.namespaces
        with _hiding_the_scope():
            watch = self._routes.watch(query)
        async with aclosing(watch) as pages:
            async for events, cursor in pages:
                if self._is_whole:
                    yield events, cursor
                    continue
                own = [e for e in events if not e.namespace or self._may_see(e.namespace)]
                if own or loop.time() >= quiet_until:  # an empty page would show a write elsewhere
                    quiet_until = loop.time() + _HEARTBEAT_S
                    yield [replace(e, cursor=self._seal(e.cursor)) for e in own], self._seal(cursor)

    def _may_see(self, namespace: str) -> bool:
        return fits(self._token.namespaces, namespace)

    def _check(self, namespace: str | None) -> None:
        if namespace is not None and not self._may_see(namespace):
            raise _denied(f"this token is only for {', '.join(self._token.namespaces)}")

    async def _narrow(self, parts: list[Request], branch: str | None) -> bool:
        """Whether the request spans namespaces."""
        patterns, spans, with_ids = self._token.namespaces, False, list[Request]()
        for part in parts:
            self._check(namespace := getattr(part, "namespace", None))
            for beside in getattr(part, "beside", ()):
                self._check(beside)
            if isinstance(part, writes.VerdictsRequest):
                with_ids += part.verdicts
            elif any(_id_fields(part)) or _SELECTED in getattr(part, "payload", ()):
                with_ids.append(part)
            elif namespace is None:
                if not isinstance(part, reads.Narrowable):
                    raise _denied("this request names no namespace")
                vars(part)["within"], spans = patterns, True
                if getattr(part, "prefix", None) == "":  # which lets an index narrow the work
                    start = commonprefix([p.partition("*")[0] for p in patterns])  # noqa: RUF071
                    setattr(part, "prefix", start)  # noqa: B010
        if with_ids:
            await self._store.read(self._resolve, with_ids, branch)
        return spans

    def _resolve(self, snapshot: Snapshot, parts: list[Request], branch: str | None) -> None:
        rows, within = reading_in(snapshot, branch).rows, self._token.namespaces
        for part in parts:
            for name, kind in _id_fields(part):
                if isinstance(given := getattr(part, name), str):
                    setattr(part, name, rows.whole_id(given, name, kind, within))
                else:
                    setattr(part, name, tuple(rows.whole_id(i, name, kind, within) for i in given))
            if isinstance(chosen := (payload := getattr(part, "payload", {})).get(_SELECTED), str):
                payload[_SELECTED] = rows.whole_id(chosen, _SELECTED, Claim, within)

    def _own_evidence(self, entry: reads.HistoryEntry) -> reads.HistoryEntry:
        return replace(
            entry, evidence=tuple(e for e in entry.evidence if self._may_see(e.namespace))
        )

    def _seal(self, cursor: str) -> str:
        return to_text(encrypt(self._cursor_key, b"cursor", cursor.ljust(_CURSOR_CHARS).encode()))

    def _unseal(self, sealed: str | None) -> str | None:
        if sealed is None:
            return None
        with suppress(ValueError):
            if plain := decrypt(self._cursor_key, b"cursor", from_text(sealed)):
                return plain.decode().rstrip()
        raise invalid("`cursor` is not one that this replica gave to a token")


def _id_fields(request: Request) -> Iterator[tuple[str, type[Claim | Evidence]]]:
    for name, kind in _IDS.items():
        if getattr(request, name, None) not in (None, ()):
            yield name, kind
    is_of_values = isinstance(request, writes.AddLinkRequest) and request.kind in OF_VALUES
    if is_of_values or isinstance(request, writes.Verdict):
        yield from (("a", Claim), ("b", Claim))


def _namespaces_in(answer: object) -> Iterator[str]:
    """Stored values are lists and dicts, and are not looked into."""
    if isinstance(answer, Struct):
        if namespace := getattr(answer, "namespace", None):
            yield namespace
        answer = astuple(answer)
    for item in answer if isinstance(answer, tuple) else ():
        yield from _namespaces_in(item)
