"""An operator's requests about the data: contracts, purges and integrity."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from functools import partial

from msgspec.structs import replace

from replica.api import operations as api
from replica.api.reads import Page
from replica.daemon import plugins
from replica.daemon.node import Node
from replica.errors import invalid, refused
from replica.memory.contracts import Contract, Rule
from replica.memory.normalizers import BUILT_IN
from replica.store import integrity, purging
from replica.store.database import disk_bytes
from replica.store.ledger import Ledger
from replica.store.rows import Rows
from sync.messages import Lane

_REFETCH_S = 10.0
_SCRUB_ATTEMPTS = 5
_PIECE_BYTES = 1024 * 1024


def _describe(rule: Rule, problem: str | None = None) -> api.ContractInfo:
    c = rule.contract
    return api.ContractInfo(
        c.predicate,
        c.version,
        c.multi,
        c.normalize,
        c.equal,
        c.normalize_ref,
        problem or rule.problem,
    )


def contracts(node: Node) -> tuple[api.ContractInfo, ...]:
    return tuple(_describe(rule) for _, rule in sorted(node.store.control.registry.rules.items()))


async def set_contract(node: Node, request: api.ContractRequest) -> api.ContractInfo:
    node.signer.admin_key(node.trust)
    normalize, equal, predicate = request.normalize, request.equal, request.predicate
    if fault := await plugins.check(node.functions, normalize, equal, request.samples):
        raise refused(f"the contract is rejected: {fault}")
    # Stored values would do as samples, but contracts can't be erased and claims can.
    if not request.samples and (equal or normalize not in (None, *BUILT_IN)):
        raise invalid(
            "a custom function needs `samples`, on which every replica checks its own copy"
        )
    samples = plugins.sample(node.functions, normalize, equal, request.samples)

    def work(ledger: Ledger) -> Rule:
        version = ledger.control.registry[predicate].contract.version + 1
        contract = Contract(
            predicate, version, request.multi, normalize, equal, request.normalize_ref, samples
        )
        node.signer.control(ledger, "ContractSet", contract)
        ledger.flush()
        return ledger.control.registry[predicate]

    return _describe(await node.store.write(work))


async def check_contracts(node: Node) -> Page[api.ContractInfo]:
    found = []
    for _, rule in sorted(node.store.control.registry.rules.items()):
        contract = rule.contract
        values = [sample.value for sample in contract.samples]
        fault = await plugins.check(node.functions, contract.normalize, contract.equal, values)
        found.append(_describe(rule, fault))
    return Page(tuple(found), len(found), None)


async def compact(node: Node, request: api.CompactRequest) -> api.Purge:
    grace_us = int(request.grace_s * 1e6)
    return await _purge(
        node,
        lambda rows: purging.plan_compaction(rows, node.trust, node.clock_us(), grace_us),
        "compaction",
        dry_run=request.dry_run,
    )


async def erase(node: Node, request: api.EraseRequest) -> api.Purge:
    plan = partial(purging.plan_erasure, request=request)
    return await _purge(node, plan, request.reason, dry_run=request.dry_run)


async def _purge(
    node: Node, make_plan: Callable[[Rows], purging.Plan], reason: str, *, dry_run: bool
) -> api.Purge:
    if not dry_run:
        node.signer.admin_key(node.trust)
    planned_under = node.store.control

    def prepare(rows: Rows) -> tuple[purging.Plan, api.Purge, int]:
        plan = make_plan(rows)
        return plan, purging.describe(rows.db, plan), disk_bytes(rows.db)

    def sign(ledger: Ledger) -> None:
        # A revocation could have revived a claim that the plan takes for dead.
        if (
            ledger.trust is not planned_under.trust
            or ledger.rows.registry is not planned_under.registry
        ):
            raise refused("trust or contracts changed while the purge was planned; run it again")
        purging.sign(ledger, node.signer, plan, reason)

    plan, report, before = await node.store.read(prepare, "bulk")
    after, warnings = before, report.warnings
    if not node.signer.is_admin(node.trust):
        warnings += ("this replica is not an admin, so it can only plan a purge",)
    if plan.groups and not dry_run:
        await node.store.write(sign)
        for _ in range(_SCRUB_ATTEMPTS):
            if await node.scrub():
                break
        else:
            warnings += ("a long read still holds the WAL, which is scrubbed once that ends",)
        after = await node.store.run(disk_bytes, None)
    return replace(
        report, dry_run=dry_run, disk_bytes_before=before, disk_bytes_after=after, warnings=warnings
    )


async def backup(node: Node) -> AsyncGenerator[bytes, None]:
    with node.scratch() as folder:
        copy = folder / "backup.db"
        await node.store.run(lambda db: integrity.snapshot(db, copy), "bulk")
        with copy.open("rb") as file:
            while piece := file.read(_PIECE_BYTES):
                yield piece


async def verify(node: Node, request: api.VerifyRequest) -> api.Verified:
    store = node.store
    with node.scratch() as folder:
        copy = folder / "snapshot.db"
        await store.run(lambda db: integrity.snapshot(db, copy), "bulk")
        found = await asyncio.to_thread(integrity.examine, copy, node.functions, node.clock_us())
    if not await store.check_digests(repair=request.repair):
        found.problems.append("the digests differ from the stored op ids")
    if not (found.problems and request.repair):
        return api.Verified(not found.problems, found.ops, tuple(found.problems))
    await store.write(lambda ledger: integrity.repair(ledger, list(found.damaged)))
    replication = node.replication
    replication.protocol.puller.forget_roots()
    replication.protocol.puller.hurry(replication.now())
    replication.pump()
    deadline = replication.now() + (_REFETCH_S if replication.protocol.online else 0)
    while (missing := _missing(node, found)) and replication.now() < deadline:
        await node.changed.wait(deadline - replication.now())
    return api.Verified(not missing, found.ops, tuple(found.problems), True, missing)


def _missing(node: Node, found: integrity.Findings) -> int:
    opset = node.store.tries[Lane.OPS]
    return sum(not any(op_id in opset for op_id in ids) for ids in found.damaged.items())
