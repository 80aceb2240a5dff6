"""Memory is copied to every host and read into prompts, so a credential in it is a leak."""

from collections.abc import Iterator
from typing import Literal, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from replica import credentials
from replica.api import writes as api
from replica.api.paging import from_cursor, take_page, to_cursor
from replica.api.reads import Page, Secret, SecretsQuery
from replica.errors import ReplicaError
from replica.facts.branches.reading import reading_in
from replica.facts.rows import Rows
from replica.memory.records import Claim, Key
from replica.store import ops
from replica.store.transaction import Snapshot

A = TypeVar("A")
Policy = Literal["warn", "refuse", "allow"]

_TEXTS = "subject", "predicate", "reason", "pointer", "scope", "sources", "a", "b"
_OBJECTS = "context", "provenance", "metadata", "payload"
_ONLY_SELECT = api.ForgetRequest | api.RetractionRequest
"""Of what these say, only the reason and the provenance are stored."""
_INSTEAD = "Store where it is kept, such as a variable's name, and not the secret itself"
_A_PAGE = 20_000


def _in_request(request: object) -> Iterator[str]:
    for many in ("writes", "claims", "verdicts"):
        for position, part in enumerate(getattr(request, many, ())):
            yield from (f"{found} of `{many}[{position}]`" for found in _in_request(part))
    only_selects = isinstance(request, _ONLY_SELECT)
    for field in ("reason", "provenance") if only_selects else ("value", *_TEXTS, *_OBJECTS):
        if given := getattr(request, field, None):
            name = getattr(request, "predicate", "") if field == "value" else ""
            yield from (f"{kind} in `{field}`" for kind in credentials.kinds(given, name))


def check(request: object, policy: Policy, *, is_strict: bool = False) -> tuple[str, ...]:
    """Its warnings. A strict writer is refused unless the policy allows secrets."""
    if policy == "allow" or (found := next(_in_request(request), None)) is None:
        return ()
    if policy == "refuse" or is_strict:
        raise ReplicaError(
            "secret", f"nothing was stored, since it seems to hold a secret: {found}. {_INSTEAD}"
        )
    return (
        f"it seems to hold a secret: {found}. Every member gets a copy. "
        "Change the secret, and withdraw it with `replica forget --erase`",
    )


def with_warnings(answer: A, request: object, warnings: tuple[str, ...]) -> A:
    """In a batch, each write gets its own."""
    if warnings and isinstance(answer, api.BatchWritten) and isinstance(request, api.BatchRequest):
        pairs = zip(answer.results, request.writes, strict=True)
        each = (with_warnings(one, by, check(by, "warn")) for one, by in pairs)
        return replace(answer, results=tuple(each))
    if warnings and isinstance(answer, Struct) and hasattr(answer, "warnings"):
        return replace(answer, warnings=(*answer.warnings, *warnings))
    return answer


def stored(snapshot: Snapshot, query: SecretsQuery) -> Page[Secret]:
    """Retracted claims too. A page reads a bounded number, so an empty one may have a `next`."""
    rows, after = Rows.of_every_branch(snapshot), from_cursor(query.cursor, 0)
    here = "seq > ?1 AND seq <= ?1 + ?2 AND namespace = ifnull(?3, namespace)"
    seqs = snapshot.db.execute(
        f"SELECT seq, NULL FROM claims CROSS JOIN keys ON keys.id = key WHERE {here} "
        f"UNION ALL SELECT seq, branch FROM branch_ops WHERE {here} ORDER BY 1",
        (after, _A_PAGE, query.namespace),
    )

    def found() -> Iterator[tuple[int, Secret]]:
        for seq, branch in seqs:
            for claim in rows.by_seq([seq], Claim).values():
                key = claim.key
                said = key.subject, key.predicate, claim.context, claim.provenance
                if kinds := {
                    *credentials.kinds(claim.value, key.predicate),
                    *credentials.kinds(said),
                }:
                    shown = Key(key.namespace, *credentials.masked([key.subject, key.predicate]))
                    about = claim.author, reading_in(snapshot, branch).is_active(claim), branch
                    yield seq, Secret(claim.claim_id, shown, tuple(sorted(kinds)), *about)

    items, cursor = take_page(found(), query.limit)
    has_more = ops.newest(snapshot.db) > after + _A_PAGE
    return Page(items, len(items), cursor or (to_cursor(after + _A_PAGE) if has_more else None))
