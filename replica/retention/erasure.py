"""Erasure: purging the ops that an operator names."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from crypto.envelope import read_header
from crypto.ids import ID_BYTES, from_text, to_text
from crypto.statements import MAX_LIST_IDS
from replica.api import retention as api
from replica.errors import ReplicaError, invalid, refused
from replica.facts.across import links
from replica.facts.branches import holding
from replica.facts.rows import Rows
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Retraction, origin_of
from replica.memory.values import ref_from_text
from replica.node.node import Node
from replica.retention import left_behind, repeats
from replica.retention.purging import EXAMPLES, Plan, purge
from replica.retention.scrubbing import Scrubber
from replica.retention.traces import Traces
from replica.store import ops, quarantine
from replica.store.bodies import ClaimRetracted, Entry, read_body, to_record, unwrapped
from replica.store.ops import id_range
from replica.store.transaction import Snapshot


async def erase(
    node: Node, scrubber: Scrubber, traces: Traces, request: api.EraseRequest
) -> api.Purge:
    copies = await node.store.read(_merged_with, request)
    request = replace(request, op_ids=(*request.op_ids, *copies))
    found = await node.store.read(_look_for_repeats, request, reader="bulk")
    wider = replace(request, op_ids=(*request.op_ids, *found.taken))
    plan = partial(_plan_with_warnings, request=wider)
    done = await purge(node, scrubber, plan, found.reason, request)
    await traces.refresh()
    warnings = *found.warnings, *done.warnings, *traces.about_copies()
    warnings += (*left_behind.about_an_erasure(node),)
    return replace(done, warnings=warnings, repeats=found.left)


def _merged_with(snapshot: Snapshot, request: api.EraseRequest) -> list[str]:
    """A branch's claim and the copies that merges made of it are one, whichever is named."""
    rows = Rows.of_every_branch(snapshot)
    ids = {_data_op(snapshot.db, text) for text in request.op_ids}
    for copy in rows.by_id(ids, Claim):
        with suppress(ValueError):
            named = rows.by_id([from_text(str(origin_of(copy).get("op_id")))], Claim)
            is_in_a_branch = not Rows(snapshot).by_id([from_text(c.claim_id) for c in named], Claim)
            ids.update(
                from_text(c.claim_id)
                for c in named
                if is_in_a_branch and c.claim_ref == copy.claim_ref
            )
    return sorted({*map(to_text, ids), *(c.claim_id for c in holding.copies_of(snapshot, ids))})


class _Repeats(NamedTuple):
    taken: tuple[str, ...]
    left: tuple[str, ...]
    reason: str
    warnings: list[str]


def _look_for_repeats(snapshot: Snapshot, request: api.EraseRequest) -> _Repeats:
    ids = sorted({_data_op(snapshot.db, text) for text in request.op_ids})
    texts, data, warnings = repeats.texts_of(snapshot, ids), dict[bytes, str](), list[str]()
    for op in repeats.holding(snapshot, texts):
        header = read_header(op.content)
        if header and header.namespace is None:
            if header.kind in ("Purged", "ContractSet") and len(warnings) < EXAMPLES:
                warnings.append(
                    f"{to_text(op.op_id)} ({header.kind}) repeats the text, and can't be erased"
                )
        elif op.op_id not in ids and len(op.op_id) == ID_BYTES:
            data[op.op_id] = header.kind if header else "malformed"
            if len(data) > MAX_LIST_IDS:
                break
    if (reason := repeats.without(request.reason, texts)) != request.reason:
        warnings.append(
            "the reason quotes the text, which is left out of it: every member keeps it"
        )
    if not request.with_repeats:
        warnings += [
            f"{to_text(i)} ({kind}) repeats the text" for i, kind in [*data.items()][:EXAMPLES]
        ]
        if data:
            warnings.append(f"--with-repeats also takes those that do: {len(data):,} in all")
        return _Repeats((), tuple(map(to_text, data)), reason, warnings)
    # A retraction can go only with the claims that it hides.
    rows = Rows.of_every_branch(snapshot)
    hidden = (
        i for retraction in _retractions(rows, [*data]) for i in _suppressed(rows, retraction)
    )
    taken = tuple(dict.fromkeys([*map(to_text, data), *hidden]))
    if len({*taken, *map(to_text, ids)}) > MAX_LIST_IDS:
        raise refused(f"over {MAX_LIST_IDS:,} ops repeat that text; name the ones to erase")
    return _Repeats(taken, (), reason, warnings)


def _plan_with_warnings(snapshot: Snapshot, request: api.EraseRequest) -> Plan:
    """These take a pass over every claim, so the writer does not work them out again."""
    plan, rows = plan_erasure(snapshot, request), Rows.of_every_branch(snapshot)
    for claim in rows.by_id(plan.groups[0], Claim)[:EXAMPLES]:
        key, rule = claim.key, rows.registry[claim.key.predicate]
        plan.warnings += [
            f"the claim {to_text(i)}, a link or a conclusion, still holds a hash of the value"
            for i in rows.holding(rule.lasting_ref(claim))
            if i not in plan.groups[0]
        ]
        naming = links.naming(rows.db, key.namespace, "same_subject", [key.subject])
        naming |= links.naming(rows.db, key.namespace, "same_predicate", [key.predicate])
        naming |= {
            seq
            for seq, _ in links.between(
                rows.db, key.namespace, "pinned", key.subject, key.predicate
            )
        }
        found = (link.claim_id for link in rows.by_seq(naming, Claim).values())
        plan.warnings += [
            f"the link {i} still names its subject or predicate"
            for i in found
            if from_text(i) not in plan.groups[0]
        ]
    plan.warnings = list(dict.fromkeys(plan.warnings))[:EXAMPLES]
    return plan


def plan_erasure(snapshot: Snapshot, request: api.EraseRequest) -> Plan:
    rows = Rows.of_every_branch(snapshot)
    ids = sorted({_data_op(rows.db, text) for text in request.op_ids})
    going = set(map(to_text, ids))
    plan = Plan([ids], check_again=lambda later, _: plan_erasure(later, request))
    for retraction in _retractions(rows, ids):
        if revived := [i for i in _suppressed(rows, retraction) if i not in going]:
            raise refused(
                f"erasing the retraction {retraction.op_id} would bring back the claim "
                f"{revived[0]}; erase that too"
            )
        if retraction.target_claim_ref or retraction.target_claim_id not in going:
            plan.warnings.append(f"a claim that {retraction.op_id} covers will count if it arrives")
    for claim in rows.by_id(ids, Claim):
        plan.warnings += [
            f"the retraction {r.op_id} still holds a hash of the value, which can confirm a guess"
            for r in rows.retractions([claim]).values()
            if r.op_id not in going and (r.target_claim_ref or r.supersedes_claim_ref)
        ]
        same_value = map(to_text, _claims_with(rows, claim.claim_ref))
        plan.warnings += [f"the claim {i} has the same value" for i in same_value if i not in going]
    plan.warnings = list(dict.fromkeys(plan.warnings))[:EXAMPLES]
    return plan


def _retractions(rows: Rows, ids: Sequence[bytes]) -> Iterator[Retraction]:
    """Those that are held here too: on a host with another clock, they are in force."""
    for stored in ops.by_id(rows.db, ids):
        op, header = stored.signed.op, stored.signed.header
        if isinstance(body := unwrapped(read_body(header, op.content)), ClaimRetracted):
            entry = Entry(stored.seq, op.op_id, header.time_us, header.namespace or "", body)
            if isinstance(record := to_record(entry, "", rows.registry), Retraction):
                yield record


def _suppressed(rows: Rows, retraction: Retraction) -> Iterator[str]:
    """Its targets here, and among them those in quarantine, which may count later."""
    ref, target = retraction.target_claim_ref, retraction.target_claim_id
    ids = _claims_with(rows, ref) if ref else []
    if target:
        ids.append(from_text(target))
        if quarantine.having(rows.db, "op_id", ids[-1:]):
            yield target
    mentions = Mentions([retraction], rows.registry)
    yield from (claim.claim_id for claim in rows.by_id(ids, Claim) if mentions.retracting(claim))


def _claims_with(rows: Rows, ref: str) -> list[bytes]:
    return [entry.op_id for entry in rows.claims_with([ref_from_text(ref)])]


def _data_op(db: sqlite3.Connection, text: str) -> bytes:
    low, high = id_range(text, "op_ids")
    items = (i for i in quarantine.between(db, low, high) if low <= i.op_id <= high)
    suspects = quarantine.ops_of(
        db, {i.op_id: i for i in items if len(i.op_id) == ID_BYTES}.values()
    )
    found = [*islice(ops.between(db, low, high), 2), *suspects]
    if not found:
        raise ReplicaError("not_found", f"no op here has an id starting {text}")
    if len({op.op_id for op in found}) > 1:
        raise invalid(f"more than one op has an id starting {text}; give more of it")
    if (header := read_header(found[0].content)) and header.namespace is None:
        raise refused(f"{text} is a grant, revocation, purge or contract, which can't be erased")
    return found[0].op_id
