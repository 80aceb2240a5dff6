"""Requests that read memory, and their answers."""

from datetime import datetime
from typing import Annotated, ClassVar, Generic, Literal, TypeVar

from msgspec import Meta, Struct

from replica.api.fields import Context, Limit, Request, Time
from replica.checkouts.pointers import Mark
from replica.limits import DEFAULT_BRIEF_CHARS, DEFAULT_PAGE, DEFAULT_PATHS, MIN_BRIEF_CHARS
from replica.memory.records import Claim, Conflict, Evidence, Key, Retraction, Stale
from replica.memory.unicode import nfc
from replica.memory.values import Json, check_text, key_part
from replica.memory.view import Explanation, FactStatus, Projection, chosen, disputes_of

T = TypeVar("T")

ClaimId = Annotated[str, Meta(pattern="^[0-9a-hjkmnp-tv-z]{51}[0g]$")]
ResolverName = Literal["conservative", "heuristic", "latest", "strict", "decided", "llm"]


class Narrowable(Request, dict=True):
    """A query that may span namespaces."""

    within: ClassVar[tuple[str, ...] | None] = None
    """Patterns of the only namespaces to look in. No caller can send it; the daemon sets it."""


class ViewOptions(Narrowable, kw_only=True):
    resolver: ResolverName = "conservative"
    scope: str | None = None
    prefer: tuple[str, ...] = ()
    as_of: Time | None = None
    valid_at: Time | None = None
    context: Context = {}  # noqa: RUF012
    branch: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._to_utc("as_of", "valid_at")
        self.prefer = tuple(map(nfc, self.prefer))
        if self.resolver == "decided" and self.scope is None:
            raise ValueError("the `decided` resolver needs a `scope`")


class FactQuery(ViewOptions):
    namespace: str
    subject: str
    predicate: str
    with_suspects: bool = False


class ViewQuery(ViewOptions):
    namespace: str | None = None
    subject: str | None = None
    predicate: str | None = None
    limit: Limit = DEFAULT_PAGE
    cursor: str | None = None
    prefix: str = ""
    with_suspects: bool = False
    with_sources: bool = False


class PathsQuery(ViewOptions):
    q: str
    namespace: str
    limit: Limit = DEFAULT_PATHS


class PageQuery(Narrowable, kw_only=True):
    limit: Limit = DEFAULT_PAGE
    cursor: str | None = None


class BranchPageQuery(PageQuery, kw_only=True):
    branch: str | None = None


class ConflictsQuery(BranchPageQuery):
    namespace: str | None = None
    subject: str | None = None
    predicate: str | None = None
    prefix: str = ""
    context: Context = {}  # noqa: RUF012


class StaleQuery(BranchPageQuery):
    namespace: str | None = None


class SuspectsQuery(BranchPageQuery):
    namespace: str | None = None


class ReviewQuery(PageQuery):
    """With `all`, it takes in the pairs that are other replicas' to judge."""

    namespace: str | None = None
    all: bool = False


class RecentQuery(BranchPageQuery):
    namespace: str | None = None
    since: Time | None = None
    agent: str | None = None


class BriefRequest(Narrowable):
    """With `about`, what bears on that comes before what is new. `budget` is in characters.

    With `conversation`, it has that conversation's news, and only what it has not been told. Then
    `about` is a prompt, which gets just the few facts that bear on it, and `text` may be empty.
    """

    namespace: str | None = None
    about: str | None = None
    budget: Annotated[int, Meta(ge=MIN_BRIEF_CHARS)] = DEFAULT_BRIEF_CHARS
    conversation: Annotated[str, Meta(min_length=1)] | None = None
    branch: str | None = None


class HookRequest(Request, kw_only=True):
    """An event in an agent's conversation. `replica hook` sends it, and it may change with that.

    `by_project` reads `beside` too, and `personal` where that is allowed. `seen` are the claim ids
    in a tool's answer, and `outdated` those whose lines in `paths` an edit has left changed.
    After `until`, on the monotonic clock, nobody is waiting for the answer. With `room`, this home
    only adds that many characters to what a team's home has said.
    """

    event: Literal["start", "prompt", "file", "stop"]
    conversation: str
    namespace: str
    agent: str
    until: float
    by_project: bool = False
    beside: tuple[str, ...] = ()
    capture: bool = True
    hears_prompts: bool = True
    has_forgotten: bool = False
    prompt: str = ""
    edits: int = 0
    host: str = ""
    repository: str = ""
    branch: str | None = None
    paths: tuple[str, ...] = ()
    outdated: tuple[ClaimId, ...] = ()
    seen: tuple[ClaimId, ...] = ()
    room: Annotated[int, Meta(ge=MIN_BRIEF_CHARS)] | None = None


class SharingRequest(Request):
    """With `agree`, the user lets agents store by themselves in these, though others get a copy."""

    namespaces: tuple[str, ...]
    agree: bool = False

    def __post_init__(self) -> None:
        self.namespaces = tuple(key_part(name, "namespaces") for name in self.namespaces)


class Sharing(Struct, frozen=True):
    """`closed` are those in which agents capture nothing, and `unagreed` includes them."""

    closed: tuple[str, ...]
    unagreed: tuple[str, ...]


class SourcesQuery(BranchPageQuery):
    """`path` is a file or a folder, from the top of its checkout."""

    namespace: str | None = None
    path: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_text(self.path, "path")


class SecretsQuery(PageQuery):
    namespace: str | None = None


class Secret(Struct, frozen=True):
    """A stored claim that seems to hold a credential. Its key is masked."""

    claim_id: str
    key: Key
    kinds: tuple[str, ...]
    author: str
    active: bool
    branch: str | None = None


class ClaimQuery(Request):
    claim_id: str
    branch: str | None = None


class HistoryQuery(BranchPageQuery):
    namespace: str
    subject: str
    predicate: str


class SearchQuery(BranchPageQuery):
    """`prefix` is for the namespaces that start with it, and `under` for a path such as `a/b`.

    `beside` are searched together with `namespace`.
    """

    q: str
    namespace: str | None = None
    prefix: str = ""
    context: Context = {}  # noqa: RUF012
    under: str = ""
    beside: Annotated[tuple[str, ...], Meta(max_length=16)] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.beside = tuple(key_part(name, "beside") for name in self.beside)
        if self.beside and (not self.namespace or "*" in "".join((self.namespace, *self.beside))):
            raise ValueError("`beside` needs a `namespace`, and none of them may hold a `*`")

    def covers(self, namespace: str) -> bool:
        return (
            self.namespace in (None, namespace)
            and namespace.startswith(self.prefix)
            and (not self.under or f"{namespace}/".startswith(f"{self.under}/"))
        )


class DecisionsQuery(BranchPageQuery):
    namespace: str | None = None
    scope: str | None = None


class NamespacesQuery(BranchPageQuery):
    prefix: str = ""


class EvidenceQuery(Request):
    evidence_id: str


class WatchQuery(Narrowable):
    """Without a cursor, events start now. The cursor `start` replays all that are retained."""

    namespace: str | None = None
    cursor: str | None = None
    branch: str | None = None


class Read(Struct, frozen=True):
    """How far to trust an answer. No conflict on an isolated replica proves little."""

    valid_at: datetime
    connected: bool
    peers_in_sync: int
    last_contact: datetime | None
    alone: bool = False
    """It has no broker and no other member, so there is nothing that it could have missed."""


class Near(Struct, frozen=True):
    """A key that differs from the one asked for only in case, spacing or punctuation."""

    key: Key
    values: tuple[Json, ...]


class Suspect(Struct, frozen=True):
    """Two claims that may disagree: this replica's guess, or the word of the model `judged_by`."""

    a: Claim
    b: Claim
    score: float
    judged_by: str | None = None


class Source(Struct, frozen=True):
    """What a claim cites or, with `via`, what that input of a conclusion does.

    A client in a checkout fills in `state`, which is `holds`, `changed`, `gone` or `unknown`, from
    the `mark` that the writer made. `now_at` is where it has moved to.
    """

    claim_id: str
    source: str
    state: str = "unknown"
    now_at: str | None = None
    via: str | None = None
    mark: Mark | None = None


class Citation(Struct, frozen=True):
    """A claim with one of its sources. The other fields are as in `Source`."""

    claim: Claim
    source: str
    state: str = "unknown"
    now_at: str | None = None
    via: str | None = None
    mark: Mark | None = None


class Fact(Struct, frozen=True):
    """One key. `values` are the selected ones, and `claims` are all the active ones."""

    key: Key
    status: FactStatus
    values: tuple[Json, ...]
    claims: tuple[Claim, ...]
    conflict: Conflict | None
    explanation: Explanation
    read: Read
    near: tuple[Near, ...] = ()
    disputes: tuple[Conflict, ...] = ()
    depends_on: tuple[str, ...] = ()
    stale: tuple[Stale, ...] = ()
    suspects: tuple[Suspect, ...] = ()
    """Only where `with_suspects` was asked for, as in a view."""
    sources: tuple[Source, ...] = ()


class View(Projection, frozen=True):
    """A page of keys. `next` is the cursor of the following page, if there is one."""

    next: str | None
    read: Read
    near: tuple[Near, ...] = ()
    """Only where a namespace and a subject were asked for."""
    suspects: tuple[Suspect, ...] = ()
    sources: tuple[Source, ...] = ()
    """Only where `with_sources` was asked for."""


class Page(Struct, Generic[T], frozen=True):
    items: tuple[T, ...]
    total: int
    next: str | None


class HistoryEntry(Struct, frozen=True):
    """A claim with its evidence, or a retraction that suppresses one of the key's claims."""

    op_id: str
    type: Literal["claim", "retraction"]
    time: datetime
    author: str
    claim: Claim | None = None
    retracted_by: tuple[str, ...] = ()
    evidence: tuple[Evidence, ...] = ()
    retraction: Retraction | None = None


class Hit(Struct, frozen=True):
    """A claim that matches a search. A disputed one comes with its conflict.

    `suspects` are the ids of claims that may disagree with it. `excerpt` is the part of a long
    value that matched.
    """

    claim: Claim
    score: float
    disputed: bool
    conflict: Conflict | None
    disputes: tuple[Conflict, ...] = ()
    stale: tuple[Stale, ...] = ()
    suspects: tuple[str, ...] = ()
    excerpt: str | None = None
    sources: tuple[Source, ...] = ()


class Pair(Struct, frozen=True):
    """Two near claims that nobody has seen together. `a` is the later one."""

    a: Claim
    b: Claim


class BriefItem(Struct, frozen=True):
    """A line of a brief.

    `kind` is `news`, `pinned`, `disputed`, `suspect`, `stale`, `other`, or a later one.
    """

    kind: str
    key: Key
    claim_ids: tuple[str, ...]
    text: str
    sources: tuple[Source, ...] = ()


class Brief(Struct, frozen=True):
    """`text` is for a model's prompt. With a final line feed, it fits the budget."""

    text: str
    items: tuple[BriefItem, ...]


class Step(Struct, frozen=True):
    """One fact on a path, with the value that the path takes."""

    key: Key
    status: FactStatus
    value: Json
    conflict: Conflict | None
    stale: tuple[Stale, ...] = ()


class Path(Struct, frozen=True):
    """An answer, and the facts that lead to it. It is disputed if any of them is."""

    value: Json
    disputed: bool
    score: float
    steps: tuple[Step, ...]


EventType = Literal[
    "claim",
    "retraction",
    "conflict_opened",
    "conflict_closed",
    "claim_withdrawn",
    "retraction_withdrawn",
    "stale_opened",
    "stale_closed",
]
STALE_EVENTS: tuple[EventType, ...] = ("stale_opened", "stale_closed")
"""The first release's client fails on a type that it does not know, so these must be asked for."""
ALL_EVENTS_HEADER = {"Replica-Events": "all"}


class Event(Struct, frozen=True):
    """A change. An op is withdrawn when it stops counting or is erased.

    `claim`, `retraction` and `conflict` are read when the event is sent, so each is None if it
    has gone since.
    """

    cursor: str
    type: EventType
    namespace: str
    key: Key | None = None
    op_id: str | None = None
    claim: Claim | None = None
    retraction: Retraction | None = None
    conflict: Conflict | None = None
    stale: tuple[Stale, ...] = ()


def fact_of(
    key: Key, claims: tuple[Claim, ...], projection: Projection, read: Read, near: tuple[Near, ...]
) -> Fact:
    """A fact from the projection of that one key."""
    absent = Explanation(key, "absent", "it has no active claim")
    explanation = next(iter(projection.explanations), absent)
    values = tuple(claim.value for claim in chosen(explanation, claims))
    conflict = next((c for c in projection.surfaced_conflicts if c.link_id is None), None)
    added = near, disputes_of(explanation, projection), explanation.depends_on, explanation.stale
    return Fact(key, explanation.status, values, claims, conflict, explanation, read, *added)


def view_of(projection: Projection, cursor: str | None, read: Read, near: tuple[Near, ...]) -> View:
    p = projection
    return View(p.selected, p.unresolved, p.surfaced_conflicts, p.explanations, cursor, read, near)
