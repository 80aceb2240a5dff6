"""Checks a database against its own ops, and repairs it."""

import asyncio
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from pathlib import Path

import msgspec

from crypto.envelope import Forged, Signed, check, from_parts
from crypto.ids import to_text
from crypto.trust import Pin
from replica.api import retention as api
from replica.facts import index as key_index
from replica.node.node import Node
from replica.problems import Code, Problem
from replica.search import index as search_index
from replica.search.file import NAME, DamagedError
from replica.search.index import SearchIndex
from replica.store import admission, ledger, ops, opset
from replica.store.database import chunks, connect, copying, get_meta, scalar, set_meta
from replica.store.store import Store
from replica.store.transaction import Snapshot, Transaction
from sync.messages import Lane

_NAMED_OPS = 10
_REFETCH_S = 10.0


@dataclass
class Findings:
    ops: int = 0
    damaged: dict[bytes, bytes] = field(default_factory=dict)
    """Each stored id, with the id that its content implies: either one may be what was harmed."""
    problems: list[str] = field(default_factory=list)


async def verify(node: Node, search: SearchIndex, request: api.VerifyRequest) -> api.Verified:
    store = node.store
    with node.scratch() as folder:
        copy = folder / "snapshot.db"
        try:
            await search.file.copy_to(folder / NAME)
        except DamagedError:
            (folder / NAME).write_text("damaged")
        await store.run(partial(_copy, copy), "bulk")
        found = await asyncio.to_thread(_examine, copy, store, node.clock_us())
    if not await store.check_digests(repair=request.repair):
        found.problems.append("the digests differ from the stored op ids")
    if not (found.problems and request.repair):
        return api.Verified(not found.problems, found.ops, tuple(found.problems))
    await store.write(_repair, found.damaged)
    node.replication.fetch_again()
    patience_s = _REFETCH_S if node.peers().is_online else 0
    await node.wait_until(lambda: not _missing(node, found), patience_s)
    missing = _missing(node, found)
    return api.Verified(not missing, found.ops, tuple(found.problems), True, missing)


def _copy(target: Path, db: sqlite3.Connection) -> None:
    with copying(db, target):
        pass


def _missing(node: Node, found: Findings) -> int:
    held = node.store.tries[Lane.OPS]
    return sum(not any(op_id in held for op_id in ids) for ids in found.damaged.items())


def _examine(copy: Path, store: Store, now_us: int) -> Findings:
    """Admit every op of a snapshot into an empty database, and compare the two."""
    with (
        closing(connect(copy, writer=True)) as db,
        closing(connect(copy.with_name("rebuilt.db"), writer=True)) as scratch,
    ):
        found = Findings()
        for side in (db, scratch):  # the sorted listings may not fit in memory
            side.execute("PRAGMA temp_store = FILE")
        if (verdict := scalar(db, "PRAGMA integrity_check(1)")) != "ok":
            found.problems.append(f"SQLite finds the file damaged: {verdict}")
        cluster = get_meta(db, "cluster")
        settings = cluster, lambda: now_us, store.functions, store.index
        scratch.execute("PRAGMA synchronous = OFF")
        rebuilt = ledger.Ledger(scratch, *settings)
        rebuilt.open()
        roots = store.control.trust.roots
        with rebuilt.transaction() as tx:
            admission.repin(tx, Pin(get_meta(db, "pin") or cluster), [], "verify")
        # In this order no op has to wait in a quarantine that has a cap.
        for chunk in chunks(ops.by_rank(db, roots.line), ops.CHUNK):
            found.ops += len(chunk)
            checked = [check(op, cluster) for op in chunk]
            for op in (forged.op for forged in checked if isinstance(forged, Forged)):
                found.damaged[op.op_id] = from_parts(op.signature, op.content).op_id
            with rebuilt.transaction() as tx:
                admission.admit(tx, [op for op in checked if isinstance(op, Signed)], "verify")
        if found.damaged:
            named = ", ".join(map(to_text, list(found.damaged)[:_NAMED_OPS]))
            found.problems.append(f"{len(found.damaged)} ops fail their id or signature: {named}")
        else:  # damaged ops would make every index differ, and a repair rebuilds them anyway
            # The snapshot is brought to the same instant, or a lapsing claim would look like harm.
            (stored := ledger.Ledger(db, *settings)).open()
            while stored.has_more_to_review(now_us):
                with stored.transaction():
                    pass
            differing = list(_differences(db, scratch))
            if not search_index.is_sound(
                copy.with_name(NAME), Snapshot(db, stored.control, now_us)
            ):
                differing.append("search index")
            found.problems += [f"the {name} differs from what the ops imply" for name in differing]
    return found


def _differences(db: sqlite3.Connection, rebuilt: sqlite3.Connection) -> Iterator[str]:
    def differ(ours: sqlite3.Cursor, theirs: sqlite3.Cursor) -> bool:
        return any(a != b for a, b in zip_longest(ours, theirs))

    for name, query in {"op-set": ops.LISTING, **key_index.LISTINGS}.items():
        if differ(db.execute(query), rebuilt.execute(query)):
            yield name
    stored = db.execute(key_index.HANDLES)
    if not all(row in stored for row in rebuilt.execute(key_index.HANDLES)):
        yield "ref index"


def _taken_out(snapshot: Snapshot) -> list[tuple[bytes, bytes]]:
    """The damaged ops that a repair took out, and that nothing has replaced or purged since."""
    stored = get_meta(snapshot.db, "missing")
    pairs = msgspec.msgpack.decode(stored, type=list[tuple[bytes, bytes]]) if stored else []
    present = ops.present(snapshot.db, (op_id for pair in pairs for op_id in pair))
    return [p for p in pairs if present.isdisjoint(p) and not any(map(snapshot.trust.is_purged, p))]


def problems(snapshot: Snapshot) -> Iterator[Problem]:
    if missing := _taken_out(snapshot):
        yield Problem(
            Code.OPS_MISSING,
            f"{len(missing)} damaged ops were taken out, and no peer has replaced them. Connect a "
            "peer, or import a bundle. If they are lost for good, run "
            "`replica dismiss ops_missing`",
            "replica sync",
        )


def give_up(tx: Transaction) -> None:
    set_meta(tx.db, "missing", None)


def _repair(tx: Transaction, damaged: dict[bytes, bytes]) -> None:
    missing = [*_taken_out(tx), *damaged.items()]
    set_meta(tx.db, "missing", msgspec.msgpack.encode(missing))
    for op_id in damaged:
        opset.remove_damaged(tx, op_id)
    ledger.rebuild(tx)
