"""A member asks, in a retraction, that a claim of its own be erased. Only an admin can do that.

A merge that copied an erased claim, on a host that had not heard of that, counts as such a request.

A stolen key can ask too. So an admin that erases unattended keeps to fresh claims, and to a few.
"""

import asyncio
from collections.abc import Iterator
from typing import NamedTuple

from crypto.envelope import time_of
from crypto.ids import from_text, to_text
from replica.api.retention import EraseRequest
from replica.facts.branches import layer
from replica.facts.rows import Rows
from replica.memory.records import Claim, may_ask_to_erase, origin_of
from replica.node.jobs import IDLE, UNFINISHED, Job
from replica.node.node import Node
from replica.node.signal import Signal
from replica.node.when_to_retire_or_purge import ERASE_UNATTENDED
from replica.printable import name_some
from replica.problems import Code, Problem
from replica.retention import erasure
from replica.retention.scrubbing import Scrubber
from replica.retention.traces import Traces
from replica.store import ops
from replica.store.bodies import ASKS_FOR_ERASURE
from replica.store.transaction import Snapshot

MOST_A_DAY = 20
_DAY_US = 86400 * 1_000_000
_REASON = "its author asked"
_NAMED = 20
_END_CHARS = 12
_LOOK_AGAIN_S = 2.0


class Wanted(NamedTuple):
    claim: Claim
    request_id: str


def _wanted(snapshot: Snapshot) -> list[Wanted]:
    rows = Rows.of_every_branch(snapshot)
    asking = rows.mentioning([ASKS_FOR_ERASURE]).values()
    by_target = [(r.target_claim_id, r) for r in asking if r.target_claim_id]
    here = {c.claim_id: c for c in rows.by_id({from_text(i) for i, _ in by_target}, Claim)}
    found = {
        i: Wanted(here[i], r.op_id)
        for i, r in sorted(by_target, key=lambda pair: pair[1].op_id)
        if i in here and may_ask_to_erase(here[i], r.namespace, r.author, r.provenance)
    }
    return [*({**found, **_late_copies(snapshot, rows)}).values()]


def _late_copies(snapshot: Snapshot, rows: Rows) -> dict[str, Wanted]:
    trust = snapshot.trust
    erased = (op_id for erasure in trust.erasures for op_id in trust.purges[erasure])
    merges = rows.mentioning(map(layer.replacing, erased)).values()
    by_copy = {r.supersedes_claim_id: r for r in merges if r.supersedes_claim_id}
    return {
        copy.claim_id: Wanted(copy, by_copy[copy.claim_id].op_id)
        for copy in rows.by_id(map(from_text, by_copy), Claim)
        if origin_of(copy).get("op_id") == by_copy[copy.claim_id].target_claim_id
    }


def _due(snapshot: Snapshot) -> list[str]:
    """Erasures by any admin count against the day's allowance, and so no restart renews it."""
    since_us, trust = snapshot.now_us - _DAY_US, snapshot.trust
    ids = [from_text(wanted.claim.claim_id) for wanted in _wanted(snapshot)]
    received = ops.received(snapshot.db, ids)
    # A new admin has received everything lately, so the claim's own time counts too.
    fresh = [i for i in ids if min(received[i], time_of(i)) > since_us]
    spent = sum(len(trust.purges[i]) for i in trust.erasures if time_of(i) > since_us)
    return [*map(to_text, fresh[: max(0, MOST_A_DAY - spent)])]


class ErasureRequests:
    def __init__(self, node: Node, scrubber: Scrubber, traces: Traces) -> None:
        self._node, self._scrubber, self._traces = node, scrubber, traces
        self.job = Job("erasing on request", self._step, Signal(node.changed))

    async def _step(self) -> float:
        node = self._node
        await asyncio.sleep(_LOOK_AGAIN_S)  # so that one look serves a run of writes
        due = await node.store.read(_due) if node.signer.is_admin(node.trust) else []
        if not due:
            return IDLE
        if (await ERASE_UNATTENDED.consult(node)).objection:
            return UNFINISHED
        if due := await node.store.read(_due):
            request = EraseRequest(tuple(due), _REASON)
            await erasure.erase(node, self._scrubber, self._traces, request)
        return IDLE

    def problems(self, snapshot: Snapshot, declined: str) -> Iterator[Problem]:
        """`declined` is from `dismissal`."""
        if self._node.signer.is_admin(snapshot.trust) and (wanted := _open(snapshot, declined)):
            ids = " ".join(one.claim.claim_id for one in wanted[:_NAMED])
            who = name_some(sorted({one.claim.author for one in wanted}))
            fix = f"replica erase {ids} --reason '{_REASON}'"
            yield Problem(
                Code.ERASURE_REQUESTED,
                f"{who} asked for the erasure of {len(wanted):,} of their own claims, or merged "
                f"a copy of an erased one. Run `{fix}`, or decline with "
                f"`replica dismiss {Code.ERASURE_REQUESTED}`",
                fix,
            )


def _open(snapshot: Snapshot, declined: str) -> list[Wanted]:
    ends = set(declined.split())
    return [one for one in _wanted(snapshot) if one.request_id[-_END_CHARS:] not in ends]


def dismissal(snapshot: Snapshot) -> str:
    return " ".join(one.request_id[-_END_CHARS:] for one in _wanted(snapshot))
