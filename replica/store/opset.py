"""Puts ops that count into the op-set, and takes them out. The second stage of admission."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain

import msgspec

from crypto.envelope import FORMAT, Forged, Reason, Signed, check
from crypto.nesting import check_nesting
from crypto.statements import STATEMENT_KINDS, TRUST_KINDS, Statement, read_statement
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory.contracts import Contract
from replica.store import ops, quarantine
from replica.store.bodies import Body, Entry, read_body, to_entry
from replica.store.database import chunks
from replica.store.ops import Stored
from replica.store.quarantine import Suspect
from replica.store.transaction import Transaction


def _is_trust_op(signed: Signed) -> bool:
    return signed.header.namespace is None and signed.header.kind in TRUST_KINDS


def read_control(signed: Signed) -> Statement | Contract | Reason:
    if signed.header.format != FORMAT:
        return Reason.UNSUPPORTED
    if signed.header.kind in STATEMENT_KINDS:
        return read_statement(signed) or Reason.MALFORMED
    if signed.header.kind != "ContractSet":
        return Reason.UNSUPPORTED
    try:
        return msgspec.msgpack.decode(check_nesting(signed.body), type=Contract)
    except (ValueError, TypeError, OverflowError, RecursionError):
        return Reason.MALFORMED


def load_control(tx: Transaction) -> list[bytes]:
    """Read the stored control ops, trusting none whose signature fails. Returns trust ids."""
    tx.control = replace(tx.control, statements={}, contracts={})
    trust_ids = []
    for stored in chain.from_iterable(ops.scan(tx.db, "control")):
        if isinstance(signed := check(stored.signed.op, tx.trust.cluster), Signed):
            _second_stage(tx, signed)
            if _is_trust_op(signed):
                trust_ids.append(signed.op.op_id)
    return trust_ids


def _unshare_control(tx: Transaction, changing: Iterable[Signed]) -> None:
    if any(signed.header.namespace is None for signed in changing):
        was = tx.control
        tx.control = replace(was, statements={**was.statements}, contracts={**was.contracts})


def _second_stage(tx: Transaction, signed: Signed) -> Body | Reason | None:
    """A data op's body, why an op is held, or None for a control op that took effect."""
    if signed.header.namespace is not None:
        body = read_body(signed.header, signed.op.content)
        ahead = signed.header.time_us > tx.now_us + MAX_CLOCK_LEAD_US
        return Reason.FUTURE_TIMESTAMP if ahead and not isinstance(body, Reason) else body
    said = read_control(signed)
    if isinstance(said, Reason):
        return said
    if isinstance(said, Contract):
        tx.control.contracts[signed.op.op_id] = said
    else:
        tx.control.statements[signed.op.op_id] = said
    return None


def insert(
    tx: Transaction, arriving: Sequence[tuple[Signed, int]], source: str
) -> tuple[int, list[Suspect]]:
    """Add ops with the times they were received. Returns how many were new, and those held."""
    fresh = {signed.op.op_id: (signed, received) for signed, received in arriving}
    for op_id in ops.present(tx.db, fresh):
        del fresh[op_id]
    if not fresh:
        return 0, []
    _unshare_control(tx, (signed for signed, _ in fresh.values()))
    first = ops.newest(tx.db) + 1
    rows, entries, held = [], [], []
    for seq, (signed, received) in enumerate(fresh.values(), first):
        op, header, outcome = signed.op, signed.header, _second_stage(tx, signed)
        if isinstance(outcome, Reason):
            held.append(Suspect(op, header, outcome, received))
        elif outcome is not None and header.namespace is not None:
            entries.append(Entry.of(seq, op.op_id, header, outcome))
        rows.append(Stored(seq, signed, isinstance(outcome, Reason), received))
        _note(tx, signed, present=True)
    ops.insert(tx.db, rows, tx.trust)
    quarantine.put(tx, held, "held", source)
    tx.index.add(tx, entries, announce=True)
    return len(fresh), held


def _note(tx: Transaction, signed: Signed, *, present: bool) -> None:
    tx.changes.ops[signed.op.op_id] = present
    tx.changes.namespaces[signed.op.op_id] = signed.header.namespace
    if present and signed.header.namespace is None:
        tx.changes.control.append(signed)
    if _is_trust_op(signed):
        tx.changes.trust_ops[signed.op.op_id] = present


def remove(tx: Transaction, leaving: Sequence[Stored], *, purged: bool = False) -> None:
    _unshare_control(tx, (stored.signed for stored in leaving))
    tx.index.remove(tx, _entries(stored for stored in leaving if not stored.held), purged=purged)
    quarantine.unhold(tx.db, (stored.signed.op.op_id for stored in leaving if stored.held))
    tx.db.executemany("DELETE FROM ops WHERE seq = ?", ((stored.seq,) for stored in leaving))
    for stored in leaving:
        tx.control.statements.pop(stored.signed.op.op_id, None)
        tx.control.contracts.pop(stored.signed.op.op_id, None)
        _note(tx, stored.signed, present=False)


def remove_damaged(tx: Transaction, op_id: bytes) -> None:
    """Move it to quarantine, so that peers supply it again. The index must then be rebuilt."""
    if (op := ops.get(tx.db, op_id)) and isinstance(bad := check(op, tx.trust.cluster), Forged):
        tx.db.execute("DELETE FROM ops WHERE id = ?", (op_id,))
        quarantine.unhold(tx.db, [op_id])
        quarantine.put(tx, [Suspect(op, bad.header, bad.reason, tx.now_us)], "junk", "verify")
        tx.changes.ops[op_id] = tx.changes.trust_ops[op_id] = False


def recheck(tx: Transaction, query: str, *parameters: object) -> None:
    """Run the second stage again on some ids: the clock moved, or this is another version."""
    for ids in chunks([op_id for (op_id,) in tx.db.execute(query, parameters)], ops.CHUNK):
        outcomes = [(stored, _second_stage(tx, stored.signed)) for stored in ops.by_id(tx.db, ids)]
        freed = [s for s, outcome in outcomes if s.held and not isinstance(outcome, Reason)]
        caught = [(s, why) for s, why in outcomes if not s.held and isinstance(why, Reason)]
        flipped = [(stored.seq,) for stored in freed + [stored for stored, _ in caught]]
        tx.db.executemany("UPDATE ops SET held = NOT held WHERE seq = ?", flipped)
        quarantine.put(tx, [stored.suspect(why) for stored, why in caught], "held", "op-set")
        quarantine.unhold(tx.db, (stored.signed.op.op_id for stored in freed))
        tx.index.remove(tx, _entries(stored for stored, _ in caught), purged=False)
        tx.index.add(tx, _entries(freed), announce=True)


def fill_index(tx: Transaction) -> None:
    for chunk in ops.scan(tx.db, "NOT held AND NOT control"):
        tx.index.add(tx, _entries(chunk), announce=False)


def _entries(found: Iterable[Stored]) -> list[Entry]:
    data = (stored for stored in found if stored.signed.header.namespace is not None)
    return [to_entry(s.seq, s.signed.op.op_id, s.signed.op.content) for s in data]
