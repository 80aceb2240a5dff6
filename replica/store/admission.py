"""The one way into the op-set: the first stage of admission, and what a change of trust undoes.

Whatever order ops arrive in, the op-set ends up as exactly those that `Trust.judge` accepts and
no purge names. A large eviction gets there in steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from crypto.envelope import Forged, Op, Reason, Signed, read_header
from crypto.patterns import fits
from crypto.statements import read_statement
from crypto.trust import Pin, Roots, Trust
from replica.errors import ReplicaError
from replica.memory.contracts import Registry
from replica.store import eviction, ops, opset, purges, quarantine
from replica.store.database import chunks, set_meta
from replica.store.quarantine import Suspect
from replica.store.transaction import Control, Transaction


@dataclass
class Admitted:
    reported: bool
    added: int = 0
    duplicates: int = 0
    faults: list[Suspect] = field(default_factory=list)
    stored: int = 0
    """Ops that entered the op-set, held or not, or that were reported."""


def flush(tx: Transaction) -> None:
    """Admit the ops that were staged."""
    staged, tx.staged = tx.staged, []
    for chunk in chunks(staged, ops.CHUNK):
        if faults := admit(tx, chunk, "local").faults:
            raise ReplicaError("refused", f"the op would not count: {faults[0].reason}")
    tx.changes.local += [signed.op for signed in staged]


def settle(tx: Transaction) -> None:
    """Admit what was staged, and answer those who staged it, before any of it can be undone."""
    flush(tx)
    unanswered, tx.unanswered = tx.unanswered, []
    for answer in unanswered:
        answer.work_out()


def admit(
    tx: Transaction, checked: Sequence[Signed | Forged], source: str, *, reported: bool = False
) -> Admitted:
    """With `reported`, these are ops that a peer holds as excluded, and that we asked for."""
    flush(tx)
    result = Admitted(reported)
    if tx.reads is not None:  # not even quarantine holds what is outside its scope
        checked = [op for op in checked if _is_readable(tx, op)]
    signed = [op for op in checked if isinstance(op, Signed)]
    if control := [op for op in signed if op.header.namespace is None]:
        _admit_control(tx, control, source, result)
    _admit_signed(tx, [op for op in signed if op.header.namespace is not None], source, result)
    forged = [_suspect(tx, op) for op in checked if isinstance(op, Forged)]
    quarantine.put(tx, forged, "junk", source)
    result.faults += forged
    return result


def _is_readable(tx: Transaction, op: Signed | Forged) -> bool:
    return op.header is None or op.header.namespace is None or fits(tx.reads, op.header.namespace)


def _admit_control(tx: Transaction, left: list[Signed], source: str, result: Admitted) -> None:
    """From the top rank down, so that an op is judged with the grants that came with it."""
    if any(op.header.kind == "RootReplaced" for op in left):
        left = _follow_handovers(tx, left, source, result, has_moved=False)
    for depth in (1, None):  # the pinned root first, which says who came before it
        before, roots = tx.control, tx.trust.roots.line[::-1][:depth]
        _admit_signed(tx, [op for op in left if op.header.author in roots], source, result)
        _apply_control(tx, before)
        left = [op for op in left if op.header.author not in roots]
    before = tx.control
    _admit_signed(tx, left, source, result)
    _apply_control(tx, before)


def _follow_handovers(
    tx: Transaction, left: list[Signed], source: str, result: Admitted, *, has_moved: bool
) -> list[Signed]:
    """Returns the ops that are still to be admitted."""
    while True:
        offered = [op for op in left if op.header.kind == "RootReplaced"]
        if has_moved:  # only then, since anyone can fill quarantine with statements to check
            offered += quarantine.successions(tx.db, tx.trust.roots.pin.key)
        roots = tx.trust.roots
        if not (heirs := [op for op in offered if roots.hands_over_to(read_statement(op))]):
            return left
        key = heirs[0].header.author
        tx.changes.pins.append((key, True))
        _repin(tx, roots.pin.moved_to(key, handed_over=True), left, source, result)
        left, has_moved = [op for op in left if op.header.author != key], True


def repin(tx: Transaction, pin: Pin, offered: Sequence[Signed], source: str) -> None:
    """Trust another root. Its statement, if offered or in quarantine, takes effect at once."""
    flush(tx)
    has_moved = pin.key != tx.trust.roots.pin.key
    _repin(tx, pin, offered, source, result := Admitted(reported=False))
    _follow_handovers(tx, [], source, result, has_moved=has_moved)


def _repin(
    tx: Transaction, pin: Pin, offered: Sequence[Signed], source: str, result: Admitted
) -> None:
    before = tx.control
    set_meta(tx.db, "pin", pin.key)
    _build_trust(tx, pin)
    _readmit(tx, pin.key)
    _admit_signed(tx, [op for op in offered if op.header.author == pin.key], source, result)
    _apply_control(tx, before)


def _build_trust(tx: Transaction, pin: Pin) -> Trust:
    trust = Trust(tx.trust.cluster, tx.control.statements.values(), pin)
    tx.control = replace(tx.control, trust=trust)
    return trust


def _settle_roots(tx: Transaction, was: Roots) -> Trust:
    """All of it before the ranks below: half of root's ops could let a revoked admin's purge in."""
    trust = _build_trust(tx, tx.trust.roots.pin)
    if (trust.roots.line, trust.roots.kept) == (was.line, was.kept):
        return trust
    for key in dict.fromkeys((*trust.roots.line, *was.line)):
        _readmit(tx, key)
        eviction.evict_at_once(tx, key)
    return _build_trust(tx, trust.roots.pin)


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
    # One that waits for its eviction must not enter quarantine as junk, which a trim could take.
    waiting = ops.present(tx.db, (suspect.op.op_id for suspect in refused))
    unknown = [suspect for suspect in refused if suspect.op.op_id not in waiting]
    new, held = opset.insert(tx, counting, source)
    reports = [s for s in unknown if result.reported and s.reason is Reason.REVOKED_KEY]
    quarantine.put(tx, reports, "reported", source)
    quarantine.put(tx, [] if result.reported else unknown, "junk", source)
    result.stored += new + len(reports)
    result.added += new - len(held)
    result.duplicates += len(arriving) - new - len(refused)
    result.faults += refused + held


def _apply_control(tx: Transaction, before: Control) -> None:
    statements, new = before.statements, before.trust
    # Root's ops move admins' ops, and those move data ops, so this runs at most twice.
    while tx.control.statements.keys() != statements.keys() or tx.trust is not new:
        old, new = new, _settle_roots(tx, new.roots)
        statements = tx.control.statements
        for key in new.admins.judged_otherwise(old.admins):
            _readmit(tx, key)  # first, or it would read again all that is about to be evicted
            eviction.evict_at_once(tx, key)
        for key in new.members.judged_otherwise(old.members):
            _readmit(tx, key)
            eviction.begin(tx, key)
        eviction.step(tx)
        for op_id, ids in new.purges.items():
            if op_id not in old.purges:
                purges.apply(tx, op_id, list(ids))
        for op_id in sorted(new.purges.keys() ^ old.purges.keys()):
            tx.index.apply_purges(tx, new.purges.get(op_id) or old.purges.get(op_id) or ())
        ops.relabel(tx.db, new)
    if tx.control.contracts.keys() != before.contracts.keys():
        tx.control = replace(tx.control, registry=Registry(tx.control.contracts, tx.functions))
        tx.index.apply_contracts(tx)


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
                quarantine.delete(tx, [n])
                returning.append((Signed(Op(op_id, signature, content), header), received))
            elif reason != was:
                tx.db.execute("UPDATE quarantine SET reason = ? WHERE n = ?", (reason.value, n))
                tx.changes.excluded[op_id] = reason is Reason.REVOKED_KEY
        opset.insert(tx, returning, "quarantine")


def readmit_after_upgrade(tx: Transaction) -> None:
    """After an upgrade: the first release let releases cancel out, and knew no scoped member."""
    for rank in (tx.trust.admins, tx.trust.members):
        for key, standing in [*rank.keys.items()]:
            if standing.reads or any(len(family) > 1 for family in standing.families):
                before = tx.control
                _readmit(tx, key)
                _apply_control(tx, before)
