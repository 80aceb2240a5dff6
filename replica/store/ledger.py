"""The one way into the op-set: the first stage of admission, and what a change of trust undoes.

Everything here runs inside a transaction, on the writer's thread. Whatever order ops arrive in,
the op-set ends up as exactly those that `Trust.judge` accepts and no purge names.
"""

import logging
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from hashlib import sha256

import msgspec

from crypto.envelope import Forged, Op, Reason, Signed, read_header
from crypto.ids import IdList, to_text
from crypto.trust import Trust
from replica.api.writes import Merged
from replica.errors import ReplicaError
from replica.limits import MAX_CLOCK_LEAD_US
from replica.memory.contracts import Functions, Registry, Rule
from replica.store import opset, quarantine, schema
from replica.store.database import chunks, get_meta, scalar, set_meta
from replica.store.index import REVIEWED_AT
from replica.store.opset import CHUNK, Changes, Control, OpSet
from replica.store.quarantine import TRUST_REASONS, Suspect
from replica.times import MAX_US

log = logging.getLogger(__name__)

_CLOCK_JITTER_US = 1_000_000


@dataclass
class Admitted:
    added: int = 0
    duplicates: int = 0
    faults: list[Suspect] = field(default_factory=list)
    stored: int = 0
    """Ops that entered the op-set, held or not."""

    @property
    def merged(self) -> Merged:
        return Merged(self.added, self.duplicates, len(self.faults))


class Ledger(OpSet):
    def __init__(
        self,
        db: sqlite3.Connection,
        cluster: bytes,
        clock_us: Callable[[], int],
        functions: Functions,
    ) -> None:
        super().__init__(db, cluster)
        self.cluster = cluster
        self.functions = functions
        self._clock_us = clock_us
        self._staged: list[Signed] = []
        self._checked_us = 0
        """When the clock was last applied."""
        self.due_us = 0
        """When the clock will next change a verdict or a conflict, at the earliest."""

    @property
    def trust(self) -> Trust:
        return self.control.trust

    def open(self) -> list[bytes]:
        """Migrate and load. Returns the ids of the trust ops."""
        schema.migrate(self.db)
        with self.transaction(apply_clock=False):
            if get_meta(self.db, "cluster") is None:
                set_meta(self.db, "cluster", self.cluster)
                new_epoch(self.db)
            if get_meta(self.db, "cluster") != self.cluster:
                raise ReplicaError("damaged", "the database and the key are of different clusters")
            # The clock may have been set back while the replica was stopped.
            self._checked_us = get_meta(self.db, REVIEWED_AT) or 0
            trust_ids = self._reload()
            held = self.db.execute("SELECT op_id FROM quarantine WHERE standing = 'held'")
            for ids in chunks([op_id for (op_id,) in held], CHUNK):
                self.recheck(opset.by_id(self.db, ids))
            self._apply_clock()
            self._checked_us = self.now_us
        return trust_ids

    def _reload(self) -> list[bytes]:
        trust_ids = self.load_control()
        trust = Trust(self.cluster, self.control.statements.values())
        self.control = replace(self.control, trust=trust)
        self._apply_contracts()
        return trust_ids

    def rebuild(self) -> None:
        """Make everything that follows from the stored ops anew. Watchers hear nothing of it."""
        self.clear_indexes()
        self._reload()
        self._relabel()
        self.fill_indexes()

    @contextmanager
    def transaction(self, *, apply_clock: bool = True) -> Iterator[Changes]:
        before = self.control, self._checked_us, self.due_us
        self.changes, self.now_us = Changes(), self._clock_us()
        self.db.execute("BEGIN IMMEDIATE")
        try:
            if apply_clock and self.clock_is_due(self.now_us):
                self._apply_clock()
            self._checked_us = self.now_us
            yield self.changes
            self.flush()
            if self.changes.ops:
                self._schedule()
            self.db.execute("COMMIT")
        except BaseException:
            self._staged.clear()
            self.control, self._checked_us, self.due_us = before
            self.db.rollback()
            raise

    # The clock

    def clock_is_due(self, now_us: int) -> bool:
        return now_us >= self.due_us or now_us < self._checked_us - _CLOCK_JITTER_US

    def _apply_clock(self) -> None:
        horizon = (self.now_us + MAX_CLOCK_LEAD_US + 1).to_bytes(8)
        crossed = self.db.execute(
            "SELECT id FROM ops WHERE id >= ?1 AND NOT held AND NOT control "
            "UNION ALL SELECT op_id FROM quarantine WHERE reason = ?2 AND op_id < ?1",
            (horizon, Reason.FUTURE_TIMESTAMP.value),
        )
        for ids in chunks([op_id for (op_id,) in crossed], CHUNK):
            self.recheck(opset.by_id(self.db, ids))
        self.index().review(everything=self.now_us < self._checked_us)
        self._schedule()

    def _schedule(self) -> None:
        waiting, review_at = self.db.execute(
            "SELECT (SELECT min(op_id) FROM quarantine WHERE reason = ?), "
            "(SELECT min(review_at) FROM keys WHERE review_at IS NOT NULL)",
            (Reason.FUTURE_TIMESTAMP.value,),
        ).fetchone()
        release_at = int.from_bytes(waiting[:8]) - MAX_CLOCK_LEAD_US if waiting else MAX_US
        self.due_us = min(release_at, review_at or MAX_US)

    # Admission

    def stage(self, signed: Signed) -> None:
        """Queue an op that was signed here. Ops of concurrent requests are admitted together."""
        self._staged.append(signed)

    def flush(self) -> None:
        if self._staged:
            staged, self._staged = self._staged, []
            for chunk in chunks(staged, CHUNK):
                if faults := self.admit(chunk, "local").faults:
                    raise ReplicaError("refused", f"the op would not count: {faults[0].reason}")
            self.changes.local += [signed.op for signed in staged]

    def admit(self, checked: Sequence[Signed | Forged], source: str) -> Admitted:
        self.flush()
        result = Admitted()
        signed = [op for op in checked if isinstance(op, Signed)]
        # From the top rank down, so that an op is judged with the grants that came with it.
        if control := [op for op in signed if op.header.namespace is None]:
            for by_root in (True, False):
                before = self.control
                rank = [op for op in control if (op.header.author == self.cluster) == by_root]
                self._admit_signed(rank, source, result)
                self._apply_control(before)
        data = [op for op in signed if op.header.namespace is not None]
        self._admit_signed(data, source, result)
        forged = [self._suspect(op) for op in checked if isinstance(op, Forged)]
        quarantine.put(self.db, forged, "junk", source, self.now_us)
        result.faults += forged
        return result

    def _suspect(self, forged: Forged) -> Suspect:
        collides = forged.wrong_id and scalar(
            self.db, "SELECT 1 FROM ops WHERE id = ?", (forged.op.op_id,)
        )
        reason = Reason.OP_ID_COLLISION if collides else forged.reason
        return Suspect(forged.op, forged.header, reason, self.now_us)

    def _admit_signed(self, ops: Sequence[Signed], source: str, result: Admitted) -> None:
        trust = self.trust
        counting, refused = [], []
        for signed in ops:
            op, header = signed.op, signed.header
            if trust.purges and header.namespace is not None and trust.is_purged(op.op_id):
                continue
            if reason := trust.judge(op.op_id, header):
                refused.append(Suspect(op, header, reason, self.now_us))
            else:
                counting.append((signed, self.now_us))
        new, held = self.insert(counting, source)
        quarantine.put(self.db, refused, "junk", source, self.now_us)
        result.stored += new
        result.added += new - len(held)
        result.duplicates += len(ops) - new - len(refused)
        result.faults += refused + held

    # Changes of trust

    def _apply_control(self, before: Control) -> None:
        contracts, statements = before.contracts, before.statements
        # Root's ops move admins' ops, and those move data ops, so this runs at most twice.
        while self.control.statements.keys() != statements.keys():
            statements, old = self.control.statements, self.trust
            new = Trust(self.cluster, statements.values())
            self.control = replace(self.control, trust=new)
            for key in new.admins.judged_otherwise(old.admins):
                self._judge_again(key)
            for key in new.members.judged_otherwise(old.members):
                self._judge_again(key)
            for op_id, ids in new.purges.items():
                if op_id not in old.purges:
                    self._purge(ids)
            self._relabel()
        if self.control.contracts.keys() != contracts.keys():
            self._apply_contracts()

    def _relabel(self) -> None:
        for author, key, was in self.db.execute("SELECT id, key, label FROM authors").fetchall():
            if (label := self.trust.label(key) or to_text(key)) != was:
                self.db.execute("UPDATE authors SET label = ? WHERE id = ?", (label, author))

    def _judge_again(self, key: bytes) -> None:
        trust = self.trust
        self._readmit(key)  # first, or it would read again all that is about to be evicted
        author = scalar(self.db, "SELECT id FROM authors WHERE key = ?", (key,))
        evicted = 0
        for chunk in opset.scan(self.db, "author = ?", author):
            verdicts = ((s, trust.judge(s.signed.op.op_id, s.signed.header)) for s in chunk)
            if leaving := [(stored, reason) for stored, reason in verdicts if reason]:
                self.remove([stored for stored, _ in leaving])
                suspects = [
                    Suspect(s.signed.op, s.signed.header, why, s.received_us) for s, why in leaving
                ]
                quarantine.put(self.db, suspects, "evicted", "op-set", self.now_us)
                evicted += len(leaving)
        if evicted:
            log.warning("%d ops by %r no longer count", evicted, trust.label(key) or to_text(key))

    def _readmit(self, key: bytes) -> None:
        after = 0
        while rows := self.db.execute(
            "SELECT n, op_id, signature, content, reason, received FROM quarantine "
            f"WHERE author = ? AND +reason IN (?, ?, ?) AND n > ? ORDER BY n LIMIT {CHUNK}",
            (key, *map(str, TRUST_REASONS), after),
        ).fetchall():
            after, returning = rows[-1][0], []
            for n, op_id, signature, content, was, received in rows:
                if (header := read_header(content)) is None:
                    continue
                if (reason := self.trust.judge(op_id, header)) is None:
                    self.db.execute("DELETE FROM quarantine WHERE n = ?", (n,))
                    returning.append((Signed(Op(op_id, signature, content), header), received))
                elif reason != was:
                    update = "UPDATE quarantine SET reason = ? WHERE n = ?"
                    self.db.execute(update, (reason.value, n))
            self.insert(returning, "quarantine")

    def _purge(self, ids: IdList) -> None:
        found = opset.by_id(self.db, list(ids))
        self.remove([s for s in found if s.signed.header.namespace is not None], purged=True)
        self.db.executemany(
            "DELETE FROM quarantine WHERE op_id = ? AND +control_kind IS NULL",
            ((op_id,) for op_id in ids),
        )
        set_meta(self.db, "scrub_due", 1)
        self.changes.purged = True

    def _apply_contracts(self) -> None:
        """Index again each predicate whose rule differs from the one it was indexed under."""
        registry = Registry(self.control.contracts, self.functions)
        self.control = replace(self.control, registry=registry)
        now = {predicate: _fingerprint(rule) for predicate, rule in registry.rules.items()}
        was = msgspec.json.decode(get_meta(self.db, "rules") or "{}", type=dict[str, str])
        if now != was:
            for predicate in sorted(now.keys() | was.keys()):
                if now.get(predicate) != was.get(predicate):
                    self.index().refresh(predicate)
            set_meta(self.db, "rules", msgspec.json.encode(now))
        for predicate, rule in registry.rules.items():
            if rule.problem:
                log.warning("keys of %r are left unresolved: %s", predicate, rule.problem)


def _fingerprint(rule: Rule) -> str:
    contract = rule.contract
    in_use = [contract.multi, contract.normalize, contract.equal, sorted(rule.ref_normalizers)]
    return sha256(msgspec.json.encode([in_use, rule.problem])).hexdigest()[:16]


def new_epoch(db: sqlite3.Connection) -> None:
    """Expire every watch cursor: this database's events no longer continue theirs."""
    set_meta(db, "epoch", os.urandom(4).hex())
