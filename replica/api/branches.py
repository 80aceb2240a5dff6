"""Requests about branches, and their answers."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from replica.api.fields import Reason, Request
from replica.api.plans import Plan
from replica.api.reads import PageQuery, Source
from replica.limits import MAX_BATCH_WRITES
from replica.memory.records import Claim, Conflict
from replica.memory.values import Json, check_text, check_value


class BranchesQuery(PageQuery):
    namespace: str | None = None


class Branch(Struct, frozen=True):
    """How many claims it adds and withdraws. `sources` are the latest few files that it cites."""

    name: str
    namespace: str
    claims: int
    withdrawn: int
    updated: datetime
    sources: tuple[Source, ...] = ()


class _OfABranch(Request, kw_only=True):
    namespace: str
    branch: str
    provenance: dict[str, Json] = {}  # noqa: RUF012
    dry_run: bool = False
    plan: Plan | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_value(self.provenance, "provenance")


class MergeRequest(_OfABranch, kw_only=True):
    """`only` are ids of its claims, which go with what they replaced, or of claims it withdrew."""

    only: Annotated[tuple[str, ...], Meta(min_length=1, max_length=MAX_BATCH_WRITES)] | None = None


class DiscardRequest(_OfABranch, kw_only=True):
    reason: Reason

    def __post_init__(self) -> None:
        super().__post_init__()
        check_text(self.reason, "reason")


class BranchMerged(Struct, frozen=True):
    """What the namespace gained and lost, and the conflicts that these are now in.

    In a preview, `added` and the conflicts have the branch's own claims, and not their copies.
    """

    added: tuple[Claim, ...]
    retracted: tuple[Claim, ...]
    conflicts: tuple[Conflict, ...]
    plan: str | None = None


class Discarded(Struct, frozen=True):
    """How many of its claims went, and how many of its withdrawals."""

    claims: int
    withdrawn: int
    plan: str | None = None
