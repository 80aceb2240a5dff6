"""The tools: each is a request or two of the socket API, confined, and answered fit for a model."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import UNSET
from msgspec.structs import asdict

from replica.api import endpoints, fields, reads, writes
from replica.api.branches import BranchesQuery, DiscardRequest, MergeRequest
from replica.api.endpoints import Endpoint
from replica.api.schemas import Schema
from replica.client import branching
from replica.client.awaitable import AsyncMemory
from replica.client.methods import Call
from replica.client.sources import in_checkout
from replica.errors import ReplicaError, invalid
from replica.limits import DEFAULT_PATHS
from replica.mcp import arguments, excerpts, results
from replica.mcp.catalog import (
    EVERY_FIELD,
    TOOLS,
    BranchRequest,
    ForgetRequest,
    ReadRequest,
    ReviewRequest,
    Tool,
)
from replica.memory.records import Claim
from replica.memory.unicode import nfc
from replica.memory.values import Json
from replica.namespaces import PERSONAL

R = TypeVar("R")

_DEFAULT_LIMIT = 20
_MAX_LIMIT = 100
_NAME_THEIR_OWN = {"prefix", "target_claim_id", "claim_id"}
_STORING = writes.ClaimRequest | writes.DecisionRequest | writes.AddLinkRequest
_WRITES: dict[type, Endpoint[Any, Any]] = {e.request: e for e in endpoints.ALL if e.kind == "write"}


@dataclass(frozen=True)
class Toolbox:
    client: AsyncMemory
    namespace: str | None
    """The only one that the tools may use."""
    agent: str | None
    read_only: bool
    default_namespace: str | None = None
    refuses_secrets: bool = False
    beside: tuple[str, ...] = ()
    """What is read with a project's namespace. With these, writes need the user's consent."""
    folder: Path | None = None
    """Where the agent works."""
    git_branch: str | None = None
    """The layer that it reads, unless a call names another."""

    @property
    def tools(self) -> dict[str, Tool]:
        return {name: tool for name, tool in TOOLS.items() if not (tool.writes and self.read_only)}

    def input_schema(self, tool: Tool) -> Schema:
        found, required = tool.fields
        shown = {
            name: {k: v for k, v in field.items() if k != "format"}
            | ({"description": tool.notes[name]} if name in tool.notes else {})
            for name, field in found.items()
        }
        if self.namespace is not None:
            shown["namespace"] = {"type": "string", "enum": [self.namespace]}
        elif self.beside and tool is TOOLS["remember"]:
            note = f"Leave out for this project. `{PERSONAL}` is for what is about the user"
            shown["namespace"] = {"type": "string", "description": note}
        if self.namespace or self.default_namespace:
            required = [name for name in required if name != "namespace"]
        return {"type": "object", "properties": shown, "required": required}

    async def call(self, name: str, given: dict[str, Json]) -> object:
        if name not in self.tools:
            why = "this server is read-only" if name in TOOLS else f"there is no tool {name!r}"
            raise ReplicaError("not_permitted", f"{why}; use {', '.join(self.tools)}")
        tool, notes = TOOLS[name], list[str]()
        given = arguments.as_meant(
            arguments.without_foreign(given, EVERY_FIELD, notes), *tool.fields, notes
        )
        beside = () if given.get("namespace") else await self._open(self.beside)
        request = fields.check(self._confined(tool, given), tool.request)
        if (
            isinstance(request, _STORING)
            and self.beside
            and not await self._open([request.namespace])
        ):
            flag = "--share-personal" if request.namespace == PERSONAL else "--share"
            raise ReplicaError(
                "not_permitted",
                f"nothing was stored: other hosts would get a copy of {request.namespace!r}, and "
                "the user has not agreed to that. Store it nowhere else. "
                f"They can run `replica project {flag}`",
            )
        result = await self._answer(request, beside)
        if not notes:
            return result
        said: dict[str, Json] = msgspec.json.decode(msgspec.json.encode(result))
        return {**said, "warnings": [*notes, *said.get("warnings", ())]}

    async def _open(self, namespaces: Sequence[str]) -> tuple[str, ...]:
        closed = (await self.client.sharing(namespaces)).closed if namespaces else ()
        return tuple(name for name in namespaces if name not in closed)

    async def _write(self, endpoint: Endpoint[Any, R], request: Any, **options: Any) -> R:
        chosen = writes.WriteOptions(refuse_secrets=self.refuses_secrets, **options)
        return await self._send(Call(endpoint, request, chosen))

    async def _send(self, call: Call[R]) -> R:
        call = in_checkout(call, self.folder)
        if self.git_branch and self.folder:
            call = branching.following(self.git_branch, self.folder, call)
        return await self.client._send(call)

    def _reader(self, request: Any) -> AsyncMemory:
        branch = request.branch or self.git_branch
        return self.client.branch(branch) if branch else self.client

    async def _branch(self, request: BranchRequest) -> object:
        if request.only and request.action not in ("diff", "merge"):
            raise invalid("`only` is for `diff` and `merge`. To drop one claim, `forget` it there")
        if request.action == "list":
            query = BranchesQuery(request.namespace, limit=_MAX_LIMIT)
            return await self._page(endpoints.BRANCHES, query, results.branches)
        given = {"namespace": request.namespace, "branch": request.branch or self.git_branch}
        if given["branch"] is None:
            raise invalid("give the `branch`")
        how = {"provenance": request.provenance, "plan": request.plan, **given}
        if request.action == "discard":
            discard = fields.check({**how, "reason": request.reason}, DiscardRequest)
            return await self._write(endpoints.DISCARD, discard)
        is_diff = request.action == "diff"
        merge = fields.check(
            {**how, "only": request.only or None, "dry_run": is_diff}, MergeRequest
        )
        return results.merged(await self._write(endpoints.MERGE, merge), is_diff=is_diff)

    async def _answer(self, request: Any, beside: tuple[str, ...]) -> object:
        match request:
            case writes.ClaimRequest():
                return await self._write_claim(request)
            case ForgetRequest():
                return await self._forget(request)
            case writes.RetractionRequest(namespace=None) if self.default_namespace:
                try:
                    return await self._write(endpoints.RETRACT, request)
                except ReplicaError as error:
                    if error.code != "not_found":
                        raise
                    request.namespace = self.default_namespace  # a known id names its own
            case ReadRequest():
                return await self._read(request)
            case BranchRequest():
                return await self._branch(request)
            case ReviewRequest():
                return await self._review(request)
            case writes.VerdictsRequest():
                return results.judged(await self._write(endpoints.JUDGE, request))
            case reads.ViewQuery():
                return await self._recall(request, beside)
            case reads.SearchQuery():
                request.beside = beside
                return await self._search(request)
            case reads.PathsQuery():
                return await self._page(endpoints.PATHS, request, results.paths)
            case reads.HistoryQuery():
                fact = await self._reader(request).get(
                    request.namespace, request.subject, request.predicate
                )
                return await self._page(
                    endpoints.HISTORY,
                    request,
                    lambda page: results.history(page, fact, self.namespace),
                )
        return await self._write(_WRITES[type(request)], request)

    async def _recall(self, query: reads.ViewQuery, beside: Sequence[str]) -> object:
        """A subject that the project lacks is sought beside it."""
        query.with_suspects = query.with_sources = True
        if beside and query.subject:
            for namespace in (query.namespace, *beside):
                with suppress(ReplicaError):  # it is outside this replica's scope
                    if (
                        await self._reader(query).view(
                            namespace, query.subject, query.predicate, limit=1
                        )
                    ).explanations:
                        query.namespace = namespace
                        break
        return await self._page(endpoints.VIEW, query, results.facts)

    def _confined(self, tool: Tool, given: dict[str, Json]) -> dict[str, Json]:
        known, _ = tool.fields
        if self.namespace is not None:
            if nfc(str(given.get("namespace") or self.namespace)) != self.namespace:
                raise ReplicaError(
                    "not_permitted", f"this server is confined to the namespace {self.namespace!r}"
                )
            given["namespace"] = self.namespace
        elif self.default_namespace and not given.keys() & _NAME_THEIR_OWN:
            given["namespace"] = given.get("namespace") or self.default_namespace
        if (selected := given.pop("selected_claim_id", None)) and isinstance(
            payload := given.get("payload", {}), dict
        ):
            given["payload"] = {**payload, "selected_claim_id": selected}
        if self.agent is not None:
            for name in {"provenance", "payload"}.intersection(tool.request.__struct_fields__):
                if isinstance(stated := given.get(name, {}), dict):
                    given[name] = {**stated, "agent": self.agent}
        usual = DEFAULT_PATHS if tool.request is reads.PathsQuery else _DEFAULT_LIMIT
        if "limit" in known and isinstance(limit := given.get("limit", usual), int):
            given["limit"] = min(limit, _MAX_LIMIT)
        return given

    async def _write_claim(self, request: writes.ClaimRequest) -> results.Written:
        done = await self._write(
            _WRITES[type(request)], request, with_rivals=True, with_nearby=True
        )
        return results.written(done, request)

    async def _search(self, query: reads.SearchQuery) -> object:
        suspects: dict[str, Claim] = {}

        async def read() -> object:
            page = await self._send(Call(endpoints.SEARCH, query))
            suspects.update({hit.claim.claim_id: hit.claim for hit in page.items})
            for claim_id in {i for hit in page.items for i in hit.suspects} - suspects.keys():
                with suppress(ReplicaError):  # it was erased just now
                    suspects[claim_id] = await self._reader(query).get_claim(claim_id)
            return results.hits(page, suspects)

        return await _fitting(query, read)

    async def _forget(self, request: ForgetRequest) -> results.Forgotten:
        """A model must have seen all that a wide one takes."""
        key = request.namespace, request.subject or "", request.predicate or ""
        is_exact = all(key) and request.value is not UNSET
        request.dry_run |= not (is_exact or request.plan)
        done = await self._write(endpoints.FORGET, writes.ForgetRequest(**asdict(request)))
        if is_exact and not done.retracted:
            return results.nothing_forgotten(await self._reader(request).get(*key))
        return results.forgotten(done)

    async def _read(self, request: ReadRequest) -> object:
        if request.claim_id is not None:
            claim = await self._reader(request).get_claim(request.claim_id)
            if self.namespace not in (None, claim.key.namespace):
                raise ReplicaError("not_found", "this replica holds no claim with that id")
            return results.piece(claim, request.offset)
        if not (request.namespace and request.subject and request.predicate):
            raise invalid("give `claim_id`, or else `namespace`, `subject` and `predicate`")
        fact = await self._reader(request).get(
            request.namespace, request.subject, request.predicate
        )
        return results.values(fact, request.offset)

    async def _review(self, request: ReviewRequest) -> object:
        given = asdict(request)
        kind, of_all = given.pop("kind"), given.pop("all")
        if kind == "conflicts":
            return await self._page(
                endpoints.CONFLICTS, reads.ConflictsQuery(**given), results.conflicts
            )
        if request.subject or request.predicate or request.prefix or request.context:
            raise invalid(f"`{kind}` can be narrowed only by `namespace`")
        page = {name: given[name] for name in ("namespace", "limit", "cursor")}
        if kind == "stale":
            return await self._page(
                endpoints.STALE, reads.StaleQuery(**page, branch=request.branch), results.stale
            )
        if kind == "review":
            shape = partial(results.review, namespace=request.namespace)
            return await self._page(endpoints.REVIEW, reads.ReviewQuery(all=of_all, **page), shape)
        return await self._page(
            endpoints.SUSPECTS, reads.SuspectsQuery(**page, branch=request.branch), results.suspects
        )

    async def _page(
        self, endpoint: Endpoint[Any, R], query: Any, shape: Callable[[R], object]
    ) -> object:
        async def read() -> object:
            return shape(await self._send(Call(endpoint, query)))

        return await _fitting(query, read)


async def _fitting(query: Any, read: Callable[[], Awaitable[object]]) -> object:
    """A page that is too large is read again, shorter, so that its cursor skips nothing."""
    while True:
        result = await read()
        if query.limit == 1 or len(excerpts.encode(result)) <= results.MAX_RESULT_BYTES:
            return result
        query.limit //= 2
