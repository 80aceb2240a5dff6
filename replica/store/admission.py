"""The one way into the op-set: the first stage of admission, and what a change of trust undoes.

Whatever order ops arrive in, the op-set ends up as exactly those that `Trust.judge` accepts and
no purge names.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from crypto.envelope import Forged, Op, Reason, Signed, read_header
from crypto.ids import to_text
from crypto.trust import Trust
from replica.errors import ReplicaError
from replica.memory.contracts import Registry
from replica.store import ops, opset, quarantine
from replica.store.database import chunks, set_meta
from replica.store.quarantine import Suspect
from replica.store.transaction import Control, Transaction

log = logging.getLogger(__name__)


@dataclass
class Admitted:
    added: int = 0
    duplicates: int = 0
    faults: list[Suspect] = field(default_factory=list)
    stored: int = 0
    """Ops that entered the op-set, held or not."""


def flush(tx: Transaction) -> None:
    """Admit the ops that were staged."""
    staged, tx.staged = tx.staged, []
    for chunk in chunks(staged, ops.CHUNK):
        if faults := admit(tx, chunk, "local").faults:
            raise ReplicaError("refused", f"the op would not count: {faults[0].reason}")
    tx.changes.local += [signed.op for signed in staged]


def admit(tx: Transaction, checked: Sequence[Signed | Forged], source: str) -> Admitted:
    flush(tx)
    result, root = Admitted(), tx.trust.cluster
    signed = [op for op in checked if isinstance(op, Signed)]
    # From the top rank down, so that an op is judged with the grants that came with it.
    if control := [op for op in signed if op.header.namespace is None]:
        for by_root in (True, False):
            before = tx.control
            rank = [op for op in control if (op.header.author == root) == by_root]
            _admit_signed(tx, rank, source, result)
            _apply_control(tx, before)
    _admit_signed(tx, [op for op in signed if op.header.namespace is not None], source, result)
    forged = [_suspect(tx, op) for op in checked if isinstance(op, Forged)]
    quarantine.put(tx, forged, "junk", source)
    result.faults += forged
    return result


def _suspect(tx: Transaction, forged: Forged) -> Suspect:
    collides = forged.wrong_id and ops.present(tx.db, [forged.op.op_id])
    reason = Reason.OP_ID_COLLISION if collides else forged.reason
    return Suspect(forged.op, forged.header, reason, tx.now_us)


def _admit_signed(
    tx: Transaction, arriving: Sequence[Signed], source: str, result: Admitted
) -> None:
    trust = tx.trust
    counting, refused = [], []
    for signed in arriving:
        op, header = signed.op, signed.header
        if trust.purges and header.namespace is not None and trust.is_purged(op.op_id):
            continue
        if reason := trust.judge(op.op_id, header):
            refused.append(Suspect(op, header, reason, tx.now_us))
        else:
            counting.append((signed, tx.now_us))
    new, held = opset.insert(tx, counting, source)
    quarantine.put(tx, refused, "junk", source)
    result.stored += new
    result.added += new - len(held)
    result.duplicates += len(arriving) - new - len(refused)
    result.faults += refused + held


def _apply_control(tx: Transaction, before: Control) -> None:
    statements = before.statements
    # Root's ops move admins' ops, and those move data ops, so this runs at most twice.
    while tx.control.statements.keys() != statements.keys():
        statements, old = tx.control.statements, tx.trust
        new = Trust(old.cluster, statements.values())
        tx.control = replace(tx.control, trust=new)
        for rank, was in ((new.admins, old.admins), (new.members, old.members)):
            for key in rank.judged_otherwise(was):
                _readmit(tx, key)  # first, or it would read again all that is about to be evicted
                _evict(tx, key)
        for op_id, ids in new.purges.items():
            if op_id not in old.purges:
                _purge(tx, list(ids))
        ops.relabel(tx.db, new)
    if tx.control.contracts.keys() != before.contracts.keys():
        apply_contracts(tx)


def _evict(tx: Transaction, key: bytes) -> None:
    trust, evicted = tx.trust, 0
    for chunk in ops.scan_author(tx.db, key):
        verdicts = ((s, trust.judge(s.signed.op.op_id, s.signed.header)) for s in chunk)
        if leaving := [(stored, reason) for stored, reason in verdicts if reason]:
            opset.remove(tx, [stored for stored, _ in leaving])
            quarantine.put(tx, [s.suspect(reason) for s, reason in leaving], "evicted", "op-set")
            evicted += len(leaving)
    if evicted:
        log.warning("%d ops by %r no longer count", evicted, trust.label(key) or to_text(key))


def _readmit(tx: Transaction, key: bytes) -> None:
    after = 0
    while rows := tx.db.execute(
        "SELECT n, op_id, signature, content, reason, received FROM quarantine "
        f"WHERE author = ? AND +reason IN (?, ?, ?) AND n > ? ORDER BY n LIMIT {ops.CHUNK}",
        (key, *map(str, quarantine.TRUST_REASONS), after),
    ).fetchall():
        after, returning = rows[-1][0], []
        for n, op_id, signature, content, was, received in rows:
            if (header := read_header(content)) is None:
                continue
            if (reason := tx.trust.judge(op_id, header)) is None:
                quarantine.delete(tx.db, [n])
                returning.append((Signed(Op(op_id, signature, content), header), received))
            elif reason != was:
                tx.db.execute("UPDATE quarantine SET reason = ? WHERE n = ?", (reason.value, n))
        opset.insert(tx, returning, "quarantine")


def _purge(tx: Transaction, ids: list[bytes]) -> None:
    data = [s for s in ops.by_id(tx.db, ids) if s.signed.header.namespace is not None]
    opset.remove(tx, data, purged=True)
    tx.db.executemany("DELETE FROM quarantine WHERE op_id = ? AND +control_kind IS NULL", zip(ids))
    set_meta(tx.db, "scrub_due", 1)
    tx.changes.purged = True


def apply_contracts(tx: Transaction) -> None:
    tx.control = replace(tx.control, registry=Registry(tx.control.contracts, tx.functions))
    tx.index.apply_contracts(tx)
