"""`token revoke --since`: ends a token, withdraws its claims, and restores what it retracted."""

from collections.abc import Collection, Iterator, Sequence
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import asdict, replace

from crypto.ids import from_text, to_text
from replica.api import plans
from replica.api.tokens import RevokedToken, RevokeTokenRequest, Token
from replica.api.writes import BatchRequest, BatchWritten, RetractionRequest, Write, WriteOptions
from replica.facts.branches import holding, layer
from replica.facts.branches.reading import BranchReading
from replica.facts.reading import Reading
from replica.facts.writing import writes
from replica.facts.writing.writer import Writer
from replica.membership import revocation, tokens
from replica.membership.tokens import Tokens
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Decision, Retraction, agent_of, id_of
from replica.node.node import Node
from replica.printable import name_some
from replica.retention import reclaiming
from replica.store import ops
from replica.store.database import chunks
from replica.store.signer import Signer
from replica.store.transaction import Snapshot, Transaction
from replica.times import from_us, to_us

_EXAMPLES = 10
_IN_ONE_WRITE = 500
_REASON = "its token was revoked"


class _Written(NamedTuple):
    claims: list[Claim]
    retracted: list[Claim]
    bans: list[str]
    decisions: list[str]
    in_branches: Sequence[tuple[str, str, str]] = ()
    """The namespace, branch and id of each op of its that a branch still holds."""


async def revoke(node: Node, known: Tokens, request: RevokeTokenRequest) -> RevokedToken:
    """With `since`, a token that has ended already will do, so that this can be repeated."""
    name, since = request.name, request.since
    revocation.check_since(node, since)
    if not (request.dry_run or request.filed):
        known.check_not_filed(name)
    token = None if request.filed else known.own(name)
    shown = token or known.filed(name)
    last = "own" if token else "filed" if shown or request.filed else await known.last_of(name)
    if not (shown or (since and last)):
        raise tokens.unknown()

    async def look() -> _Written:
        if since is None:
            return _Written([], [], [], [])
        author = node.signer.member.public if last == "own" else None
        return await node.store.read(_written, name, since, author, reader="bulk")

    found = await look()
    ids = [[claim.claim_id for claim in some] for some in (found.claims, found.retracted)]
    plan = plans.check(request.plan, (name, ids, found.bans, found.decisions, found.in_branches))
    if not request.dry_run:
        if token:
            await known.revoke(name)
            found = await look()  # with what it slipped in meanwhile
        await _undo(node, found)
    warnings = []
    if found.bans:
        bans = name_some(found.bans)
        warnings.append(f"it banned values for good, which only erasing those ops undoes: {bans}")
    if found.decisions:
        decisions = name_some(found.decisions)
        warnings.append(f"its decisions count until they are made anew, or erased: {decisions}")
    if since and last == "filed":
        warnings.append(
            "a file's token works on many hosts, so this takes that name's writes on all"
        )
    return replace(
        RevokedToken(**asdict(shown or Token(name, (), False, from_us(node.clock_us()), None))),
        revoked=not request.dry_run,
        withdrawn=(
            *(claim.claim_id for claim in found.claims),
            *(i for *_, i in found.in_branches),
        ),
        restored=tuple(claim.claim_id for claim in found.retracted),
        examples=tuple(found.claims[:_EXAMPLES]),
        warnings=tuple(warnings),
        plan=plan,
    )


async def _undo(node: Node, found: _Written) -> None:
    undoing: list[Write] = [*map(reclaiming.again, found.retracted)]
    undoing += (RetractionRequest(_REASON, c.key.namespace, c.claim_id) for c in found.claims)
    for some in chunks(undoing, _IN_ONE_WRITE):
        await writes.write(node, BatchRequest(tuple(some)), BatchWritten, WriteOptions())
    for some_more in chunks(found.in_branches, _IN_ONE_WRITE):
        await node.store.write(_undo_in_branches, node.signer, some_more)


def _undo_in_branches(
    tx: Transaction, signer: Signer, held: Sequence[tuple[str, str, str]]
) -> None:
    for namespace, branch, op_id in held:
        Writer(tx, signer, branch=branch).withdraw(namespace, op_id, _REASON, {})


def _in_branches(
    snapshot: Snapshot, ids: Collection[str], name: str
) -> Iterator[tuple[str, str, str]]:
    for namespace, branch in layer.names(snapshot.db):
        own = layer.load(snapshot, branch)
        found = holding.held(snapshot, BranchReading(snapshot, own), namespace)
        ended = (
            r
            for r in own.retractions
            if r.namespace == namespace
            and r.target_claim_id in own.claims
            and r.target_claim_id not in ids
        )
        said: list[Claim | Retraction] = [*found.claims, *(r for r, _ in found.withdrawals), *ended]
        yield from (
            (namespace, branch, id_of(r)) for r in said if id_of(r) in ids and agent_of(r) == name
        )


def _written(snapshot: Snapshot, name: str, since: datetime, author: bytes | None) -> _Written:
    """By the time of each op, which is the daemon's word and not the token's."""
    reading, members = Reading(snapshot), snapshot.trust.members
    keys = (
        members.line(members.keys[author].first_key) if author in members.keys and author else None
    )
    condition = "NOT control AND id >= ? AND instr(content, ?)"
    ids = [
        stored.signed.op.op_id
        for some in ops.scan(
            snapshot.db, condition, max(0, to_us(since)).to_bytes(8), name.encode()
        )
        for stored in some
        if keys is None or stored.signed.header.author in keys
    ]
    claims = {c.claim_id: c for c in reading.rows.by_id(ids, Claim) if agent_of(c) == name}
    said = {r.op_id: r for r in reading.rows.by_id(ids, Retraction) if agent_of(r) == name}
    targets = {r.target_claim_id for r in said.values() if r.target_claim_id} - claims.keys()

    def is_lost_by_it(claim: Claim) -> bool:
        mentions = Mentions(reading.rows.retractions([claim]).values(), reading.registry)
        by = {r.op_id for r in mentions.retracting(claim)}
        is_back = any(same.claim_id not in claims for same in reading.repeats(claim))
        return bool(by) and by <= said.keys() and not is_back

    return _Written(
        [claims[i] for i in sorted(claims) if not reading.is_retracted(claims[i])],
        [*filter(is_lost_by_it, reading.rows.by_id(sorted(map(from_text, targets)), Claim))],
        sorted(r.op_id for r in said.values() if r.target_claim_ref),
        [
            d.decision_id
            for d in reading.rows.by_id(ids, Decision)
            if d.payload.get("agent") == name
        ],
        [*_in_branches(snapshot, set(map(to_text, ids)), name)],
    )
