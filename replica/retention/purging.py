"""What compaction and erasure share: reporting a plan, and signing it in steps."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from crypto.envelope import read_header
from crypto.statements import Purged
from replica.api import plans
from replica.api import retention as api
from replica.api.membership import OpSummary
from replica.membership import review
from replica.node.node import Node
from replica.retention.scrubbing import Scrubber
from replica.store import ops, quarantine
from replica.store.database import chunks, disk_bytes
from replica.store.signer import Signer
from replica.store.transaction import Snapshot, Transaction

EXAMPLES = 10
STEP_IDS = 600
_SCRUB_ATTEMPTS = 40
_FEW_OPS = 64


@dataclass
class Plan:
    groups: list[list[bytes]] = field(default_factory=list)
    """The ops of one group go in one `Purged`, so that no claim is ever left unretracted."""
    keys_checked: int = 0
    warnings: list[str] = field(default_factory=list)
    reach: int = 0
    """See `plans`."""
    check_again: Callable[[Snapshot, list[bytes]], object] = lambda snapshot, ids: None
    """Raises if these of its ids may no longer go. Writes go on while a plan is carried out."""


async def purge(
    node: Node,
    scrubber: Scrubber,
    make_plan: Callable[[Snapshot], Plan],
    reason: str,
    request: api.CompactRequest | api.EraseRequest,
) -> api.Purge:
    dry_run = request.dry_run
    if not dry_run:
        node.signer.admin_key(node.trust)
        await node.store.finish_evicting()
    plan, report = await node.store.read(_prepare, make_plan, request.plan, reader="bulk")
    after, warnings = report.disk_bytes_before, report.warnings
    if not node.signer.is_admin(node.trust):
        warnings += ("this replica is not an admin, so it can only plan a purge",)
    if plan.groups and not dry_run:
        for ids in _steps(plan.groups):
            await node.store.write(_sign, node.signer, plan, ids, reason)
        for _ in range(_SCRUB_ATTEMPTS):
            if await scrubber.scrub():
                break
        else:
            warnings += ("a long read still holds a WAL, which is scrubbed once that ends",)
        after = await node.store.run(disk_bytes, None)
    return replace(report, dry_run=dry_run, disk_bytes_after=after, warnings=warnings)


def _prepare(
    snapshot: Snapshot, make_plan: Callable[[Snapshot], Plan], confirmed: str | None
) -> tuple[Plan, api.Purge]:
    """The plan, and what a dry run reports of it."""
    db, plan = snapshot.db, make_plan(snapshot)
    shown = plans.check(confirmed, plan.groups, plan.reach)
    kinds: Counter[str] = Counter()
    examples: list[OpSummary] = []
    size = 0
    for ids in chunks((op_id for group in plan.groups for op_id in group), _FEW_OPS):
        found = quarantine.ops_of(db, quarantine.having(db, "op_id", ids))
        found += [stored.signed.op for stored in ops.by_id(db, ids)]
        for op in {op.op_id: op for op in found}.values():
            header = read_header(op.content)
            kinds[header.kind if header else "malformed"] += 1
            size += len(op.op_id) + len(op.signature) + len(op.content)
            if len(examples) < EXAMPLES:
                examples.append(review.summarize(snapshot.trust, op))
    return plan, api.Purge(
        kinds.total(),
        dict(kinds),
        size,
        dry_run=True,
        disk_bytes_before=disk_bytes(db),
        keys_checked=plan.keys_checked,
        examples=tuple(examples),
        warnings=tuple(plan.warnings),
        plan=shown,
    )


def _steps(groups: list[list[bytes]]) -> list[list[bytes]]:
    """Each is one op and one transaction, so a purge that is cut short leaves only whole groups."""
    lists: list[list[bytes]] = []
    for group in groups:
        if not lists or len(lists[-1]) + len(group) > STEP_IDS:
            lists.append([])
        lists[-1] += group
    return lists


def _sign(tx: Transaction, signer: Signer, plan: Plan, ids: list[bytes], reason: str) -> None:
    plan.check_again(tx, ids)
    signer.control(tx, "Purged", Purged(b"".join(sorted(set(ids))), reason))
