"""What compaction and erasure share: signing a `Purged`, and scrubbing what it leaves."""

import sqlite3
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from crypto.envelope import read_header
from crypto.statements import MAX_LIST_IDS, Purged
from replica.api import retention as api
from replica.api.membership import OpSummary
from replica.facts import index as key_index
from replica.facts import receipts
from replica.membership import review
from replica.node.node import Node
from replica.search import index as word_index
from replica.store import ops, quarantine
from replica.store.database import chunks, disk_bytes, get_meta, set_meta
from replica.store.signer import Signer
from replica.store.store import Store
from replica.store.transaction import Snapshot, Transaction

EXAMPLES = 10
_SCRUB_ATTEMPTS = 5
_FEW_OPS = 64


@dataclass
class Plan:
    groups: list[list[bytes]] = field(default_factory=list)
    """The ops of one group go in one `Purged`, so that no claim is ever left unretracted."""
    keys_checked: int = 0
    warnings: list[str] = field(default_factory=list)
    check_again: Callable[[Snapshot], object] = lambda snapshot: None
    """Raises if the plan no longer holds when it is signed. Writes go on while it is made."""


async def purge(
    node: Node, make_plan: Callable[[Snapshot], Plan], reason: str, *, dry_run: bool
) -> api.Purge:
    if not dry_run:
        node.signer.admin_key(node.trust)
    plan, report = await node.store.read(_prepare, make_plan, reader="bulk")
    after, warnings = report.disk_bytes_before, report.warnings
    if not node.signer.is_admin(node.trust):
        warnings += ("this replica is not an admin, so it can only plan a purge",)
    if plan.groups and not dry_run:
        await node.store.write(_sign, node.signer, plan, reason)
        for _ in range(_SCRUB_ATTEMPTS):
            if await scrub(node.store):
                break
        else:
            warnings += ("a long read still holds the WAL, which is scrubbed once that ends",)
        after = await node.store.run(disk_bytes, None)
    return replace(report, dry_run=dry_run, disk_bytes_after=after, warnings=warnings)


def _prepare(snapshot: Snapshot, make_plan: Callable[[Snapshot], Plan]) -> tuple[Plan, api.Purge]:
    """The plan, and what a dry run reports of it."""
    db, plan = snapshot.db, make_plan(snapshot)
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
    )


def _sign(tx: Transaction, signer: Signer, plan: Plan, reason: str) -> None:
    plan.check_again(tx)
    lists: list[list[bytes]] = []
    for group in sorted(plan.groups):
        if not lists or len(lists[-1]) + len(group) > MAX_LIST_IDS:
            lists.append([])
        lists[-1] += group
    for ids in lists:
        signer.control(tx, "Purged", Purged(b"".join(sorted(set(ids))), reason))


async def scrub(store: Store) -> bool:
    """Finish any purge that is still to be scrubbed from the files. False if that must wait."""
    store.scrub_due, done = False, False
    try:
        done = await store.run(_scrub, None)
    finally:
        store.scrub_due |= not done
    return done


def _scrub(db: sqlite3.Connection) -> bool:
    """Remove every trace of purged ops from the files. False if a reader kept the WAL alive."""
    if not get_meta(db, "scrub_due"):
        return True
    db.execute("BEGIN IMMEDIATE")
    with db:
        for owner in (key_index, receipts, word_index):
            owner.forget_purged(db)
    db.execute("VACUUM")
    db.execute("PRAGMA busy_timeout = 2000")
    if db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
        return False
    set_meta(db, "scrub_due", 0)
    set_meta(db, "unscrubbed", 0)
    return True
