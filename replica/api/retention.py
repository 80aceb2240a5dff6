"""Requests that purge, check and merge stored ops, and their answers."""

from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct

from replica.api.fields import Reason, Request, Seconds
from replica.api.membership import OpSummary
from replica.api.plans import Plan
from replica.memory.values import check_text, key_part


class CompactRequest(Request):
    """In namespaces that fit a pattern of `expired`, claims that expired that long ago go too."""

    grace_s: Seconds = 30 * 86400.0
    dry_run: bool = False
    expired: tuple[str, ...] = ()
    plan: Plan | None = None

    def __post_init__(self) -> None:
        self.expired = tuple(key_part(pattern, "expired") for pattern in self.expired)


class EraseRequest(Request):
    """`with_repeats` also takes the ops that repeat their text, and what those hide."""

    op_ids: Annotated[tuple[str, ...], Meta(min_length=1, max_length=8000)]
    reason: Annotated[Reason, Meta(max_length=1024)]
    dry_run: bool = False
    plan: Plan | None = None
    with_repeats: bool = False

    def __post_init__(self) -> None:
        check_text(self.reason, "reason")


class Purge(Struct, frozen=True):
    """What went, or in a dry run what would. `op_bytes` is the size of those ops as signed.

    `repeats` are the ids of other ops that hold the text of an erased value, and that stay.
    """

    ops: int
    kinds: dict[str, int]
    op_bytes: int
    dry_run: bool
    disk_bytes_before: int = 0
    disk_bytes_after: int = 0
    keys_checked: int = 0
    examples: tuple[OpSummary, ...] = ()
    warnings: tuple[str, ...] = ()
    plan: str | None = None
    repeats: tuple[str, ...] = ()


class Erasure(Struct, frozen=True):
    """The active members whose files keep no trace of it, and those that have not said so."""

    op_id: str
    time: datetime
    ops: int
    finished: tuple[str, ...]
    waiting: tuple[str, ...]


class VerifyRequest(Request):
    repair: bool = False


class Verified(Struct, frozen=True):
    """`missing` counts damaged ops that were taken out and that no peer has replaced yet."""

    ok: bool
    ops: int
    problems: tuple[str, ...]
    repaired: bool = False
    missing: int = 0


class ExportQuery(Request):
    """With `member`, only what that member may read."""

    member: str | None = None


class MergeQuery(Request):
    strict: bool = False
