"""One change to the key index, which leaves it equal to what the ops imply.

Whether a claim is active is always memory's decision. The index only finds the few claims and
keys that a change can touch, so a write costs the same however long the log, or the key, is.
"""

from collections.abc import Collection, Iterable, Sequence
from hashlib import sha256

from crypto.envelope import time_of
from crypto.ids import from_text
from replica.api.reads import EventType
from replica.facts import changes, events
from replica.facts.across import citations, links
from replica.facts.across.update import Across, doubt
from replica.facts.events import Note
from replica.facts.reading import Reading
from replica.facts.rows import (
    ACTIVE,
    EXPIRED,
    FEW_CLAIMS,
    FOLLOWS,
    JOIN_OPS,
    LEADS,
    QUALIFIED,
    RETRACTED,
    Rows,
    handle,
    spelling,
)
from replica.memory.contracts import Rule
from replica.memory.links import KINDS
from replica.memory.materialize import Mentions
from replica.memory.records import Claim, Key
from replica.memory.values import Json, canonical
from replica.store import ops
from replica.store.bodies import (
    ClaimAdded,
    ClaimRetracted,
    DecisionAdded,
    Entry,
    EvidenceAdded,
    to_entry,
    to_record,
)
from replica.store.database import chunks, insert_all, scalar, select_in, set_meta
from replica.store.ledger import REVIEWED_AT
from replica.store.transaction import Transaction
from replica.times import MAX_US, to_us

_VALUE_HASH_BYTES = 16
_CHUNK = 2000
_REVIEWS_PER_STEP = 200
"""Many keys may expire at once, and other writes get their turn between steps."""

_KEY_SUMMARY = f"""
SELECT id, namespace, subject, predicate, live, disputed, review_at,
    (SELECT min(value) FROM claims WHERE key = keys.id AND state = {ACTIVE}),
    (SELECT max(value) FROM claims WHERE key = keys.id AND state = {ACTIVE}),
    EXISTS (SELECT 1 FROM claims WHERE key = keys.id AND state = {QUALIFIED})
FROM keys WHERE id IN (?)
"""


def value_hash(rule: Rule, value: Json, plain_ref: bytes) -> bytes:
    if rule.normalize is None:
        return plain_ref[:_VALUE_HASH_BYTES]
    return sha256(canonical(rule.normalized(value)).encode()).digest()[:_VALUE_HASH_BYTES]


def _may_be_one_value(
    reading: Reading, namespace: str, key_id: int, lowest: bytes, highest: bytes
) -> bool:
    """Whether links join two of a key's values. If not, the rest need not be read."""
    if lowest == highest or not reading.has_link(namespace, "same_value"):
        return False
    query = f"SELECT seq FROM claims WHERE key = ? AND state = {ACTIVE} AND value = ?"
    seqs = (scalar(reading.db, query, (key_id, value)) for value in (lowest, highest))
    claims = [*reading.rows.by_seq(seqs, Claim).values()]
    if reading.registry[claims[0].key.predicate].ref_normalizers:  # links may name any spelling
        return True
    return reading.sameness(claims).groups(claims, (0, 1)) == (0, 0)


class Update:
    """One update. Call `add`, `remove` or `refresh`, each of which leaves the indexes whole."""

    def __init__(self, tx: Transaction, *, announce: bool = True) -> None:
        self._tx = tx
        self._rows = Rows(tx)
        self._db = tx.db
        self._now_us = tx.now_us
        self._announce = announce
        self._notes: list[Note] = []
        self._across = Across(tx, self._notes)
        self._claims: set[int] = set()
        """Claims that may have been retracted, revived or reached their end."""
        self._keys: set[int] = set()
        """Keys whose active claims may have changed."""
        self._timed: set[int] = set()
        """Keys that gained a claim with a validity interval."""
        self._values: list[changes.Handle] = []
        """Values that gained or lost a live claim."""

    def add(self, entries: Sequence[Entry]) -> None:
        key_ids = self._add_claims([(e, e.body) for e in entries if isinstance(e.body, ClaimAdded)])
        for entry in entries:
            body = entry.body
            if isinstance(body, ClaimAdded):
                self._notes.append(Note("claim", entry.namespace, key_ids[entry.seq], entry.op_id))
            elif isinstance(body, ClaimRetracted):
                named = [(handle(name), entry.seq) for name in body.indexed_under]
                self._db.executemany("INSERT OR IGNORE INTO mentions VALUES (?, ?)", named)
                key_id = self._touch_targets(entry, body)
                self._notes.append(Note("retraction", entry.namespace, key_id, entry.op_id))
            elif isinstance(body, EvidenceAdded):
                citations.add(self._db, entry, body)
            elif isinstance(body, DecisionAdded):
                conflict_id = body.payload.get("conflict_id")
                about = conflict_id if isinstance(conflict_id, str) else None
                row = entry.seq, entry.namespace, body.scope, about
                self._db.execute("INSERT INTO decisions VALUES (?, ?, ?, ?)", row)
        self._settle()

    def remove(self, entries: Sequence[Entry], *, purged: bool) -> None:
        """Watchers hear nothing of purging what they were already told was retracted."""
        seqs = [entry.seq for entry in entries if isinstance(entry.body, ClaimAdded)]
        query = "SELECT seq, key, state, value FROM claims WHERE seq IN (?)"
        claims = {seq: rest for seq, *rest in select_in(self._db, query, seqs)}
        self._db.executemany("DELETE FROM claims WHERE seq = ?", zip(seqs))
        gone = [(seq,) for seq, (_, state, _) in claims.items() if state < ACTIVE]
        self._db.executemany("DELETE FROM past WHERE claim = ?", gone)
        for entry in entries:
            body = entry.body
            if isinstance(body, ClaimAdded):
                key_id, state, value = claims[entry.seq]
                if self._across.is_in_use or body.predicate in KINDS:
                    record = to_record(entry, "", self._rows.registry)
                    assert isinstance(record, Claim)
                    self._across.removed(entry.seq, record)
                if state >= ACTIVE:
                    self._keys.add(key_id)
                    self._values.append((key_id, value))
                if state != RETRACTED or not purged:
                    self._notes.append(
                        Note("claim_withdrawn", entry.namespace, key_id, entry.op_id)
                    )
            elif isinstance(body, ClaimRetracted):
                named = [(handle(name), entry.seq) for name in body.indexed_under]
                self._db.executemany("DELETE FROM mentions WHERE handle = ? AND seq = ?", named)
                key_id = self._touch_targets(entry, body)
                if key_id is not None or not purged:
                    note = Note("retraction_withdrawn", entry.namespace, key_id, entry.op_id)
                    self._notes.append(note)
            elif isinstance(body, EvidenceAdded):
                self._db.execute("DELETE FROM citations WHERE seq = ?", (entry.seq,))
            elif isinstance(body, DecisionAdded):
                self._db.execute("DELETE FROM decisions WHERE seq = ?", (entry.seq,))
        self._settle()

    def refresh(self, predicate: str) -> None:
        """The predicate's contract changed."""
        keys = self._db.execute("SELECT id FROM keys WHERE predicate = ?", (predicate,)).fetchall()
        query = f"SELECT seq, id, content FROM claims {JOIN_OPS} WHERE key IN (?)"
        for key_ids in chunks((key_id for (key_id,) in keys), _CHUNK):
            entries = [to_entry(*row) for row in select_in(self._db, query, key_ids)]
            claims = [(e, e.body) for e in entries if isinstance(e.body, ClaimAdded)]
            values = self._add_handles(claims)
            live = f"SELECT key, value FROM claims WHERE key IN (?) AND state >= {ACTIVE}"
            self._values += select_in(self._db, live, key_ids)
            self._db.executemany(
                "UPDATE claims SET value = ? WHERE seq = ?",
                zip(values, (entry.seq for entry, _ in claims), strict=True),
            )
            self._values += select_in(self._db, live, key_ids)
            retracted = f"SELECT seq FROM claims WHERE key IN (?) AND state = {RETRACTED}"
            self._claims.update(seq for (seq,) in select_in(self._db, retracted, key_ids))
            self._keys.update(key_ids)
            self._across.signal([*key_ids, *map(doubt, key_ids)])
            self._settle()

    def regroup(self) -> None:
        """Contracts changed, and they decide which links hold."""
        self._keys.update(self._across.linked_predicates())
        self._settle()

    def note_purges(self, ids: Iterable[bytes]) -> None:
        self._across.signal(map(handle, ids))
        self._settle()

    def review(self, *, went_back: bool) -> None:
        """Look again at keys whose claims may have become valid, or ceased to be."""
        if went_back:
            query = "SELECT seq FROM past WHERE valid_until > ? AND retracted_at IS NULL"
            self._claims.update(seq for (seq,) in self._db.execute(query, (self._now_us,)))
        due = (MAX_US + 1, -1) if went_back else (self._now_us, _REVIEWS_PER_STEP)
        keys = self._db.execute("SELECT id FROM keys WHERE review_at <= ? LIMIT ?", due)
        self._keys.update(key_id for (key_id,) in keys)
        self._settle()

    def fill_past(self) -> None:
        """After the migration that added that table."""
        seqs = self._db.execute(f"SELECT seq FROM claims WHERE state != {ACTIVE}").fetchall()
        for some in chunks((seq for (seq,) in seqs), FEW_CLAIMS):
            self._claims.update(some)
            self._settle()

    def _add_claims(self, claims: Sequence[tuple[Entry, ClaimAdded]]) -> dict[int, int]:
        """Returns each claim's key id, by seq."""
        if not claims:
            return {}
        key_ids = self._add_keys(
            [(e.namespace, body.subject, body.predicate) for e, body in claims]
        )
        rows, reading = [], Reading(self._tx)
        for (entry, body), key_id, value in zip(
            claims, key_ids, self._add_handles(claims), strict=True
        ):
            is_linked = reading.spellings(entry.namespace).touches(body.subject, body.predicate)
            if body.is_qualified or is_linked or body.predicate in KINDS:
                self._keys.add(key_id)
            if body.valid_from is not None or body.valid_until is not None:
                self._timed.add(key_id)
            if body.derived_from or body.predicate in KINDS:
                self._across.added(entry, body, key_id)
            rows.append((entry.seq, key_id, QUALIFIED if body.is_qualified else ACTIVE, value))
            self._values.append((key_id, value))
        insert_all(self._db, "INSERT OR FAIL INTO claims", rows)
        return {row[0]: row[1] for row in rows}

    def _add_keys(self, keys: Sequence[tuple[str, str, str]]) -> list[int]:
        """Returns their ids. A new one is set up for one active claim, and needs no settling."""
        spellings = [spelling(*key) for key in keys]
        query = "SELECT namespace, subject, predicate, id FROM keys WHERE spelling IN (?)"
        ids = {row[:3]: row[3] for row in select_in(self._db, query, sorted(set(spellings)))}
        first = (scalar(self._db, "SELECT max(id) FROM keys") or 0) + 1
        new: list[tuple[object, ...]] = []
        for key, spelled in zip(keys, spellings, strict=True):
            if key in ids:
                self._keys.add(ids[key])
            else:
                ids[key] = first + len(new)
                new.append((ids[key], *key, 1, 0, spelled))
        columns = "id, namespace, subject, predicate, live, disputed, spelling"
        insert_all(self._db, f"INSERT OR FAIL INTO keys ({columns})", new)
        return [ids[key] for key in keys]

    def _add_handles(self, claims: Sequence[tuple[Entry, ClaimAdded]]) -> list[bytes]:
        """Make claims findable by ref and by evidence. Returns the hash of each one's value."""
        values: list[bytes] = []
        handles: list[tuple[int, int]] = []
        own_ids: list[tuple[int, int]] = []
        for entry, body in claims:
            rule = self._rows.registry[body.predicate]
            refs = rule.refs(key := Key(entry.namespace, body.subject, body.predicate), body.value)
            values.append(value_hash(rule, body.value, refs[None]))
            handles += [(handle(name), entry.seq) for name in (*refs.values(), *body.evidence_ids)]
            if body.context:
                narrow = rule.refs(key, body.value, body.context).values()
                handles += [(handle(name), entry.seq) for name in narrow]
            own_ids.append((handle(entry.op_id), entry.seq))
        handles.sort()
        insert_all(self._db, "INSERT OR IGNORE INTO claim_handles", handles)
        names = handles + own_ids
        self._across.signal(name for name, _ in names)
        query = "SELECT handle FROM mentions WHERE handle IN (?)"
        if mentioned := {name for (name,) in select_in(self._db, query, (n for n, _ in names))}:
            self._claims.update(seq for name, seq in names if name in mentioned)
        return values

    def _touch_targets(self, entry: Entry, body: ClaimRetracted) -> int | None:
        """Returns the key that the retraction bears on, if its target is here."""
        found = self._db.execute(
            # CROSS JOIN fixes the order. SQLite would otherwise walk the whole namespace.
            "SELECT seq, key FROM claims CROSS JOIN keys ON keys.id = key "
            f"WHERE namespace = ? AND seq IN (SELECT seq FROM {ops.VIEW} WHERE id = ? "
            "UNION SELECT seq FROM claim_handles WHERE handle = ?)",
            (
                entry.namespace,
                body.target_claim_id,
                handle(body.target_claim_ref) if body.target_claim_ref else None,
            ),
        ).fetchall()
        self._claims.update(seq for seq, _ in found)
        return found[0][1] if found else None

    def _settle(self) -> None:
        self._settle_claims(self._claims)
        seen: set[int] = set()
        while new := self._keys - seen:  # an expiry may end a link, which brings in more keys
            seen |= new
            self._settle_expired(new)
            self._keys.update([*self._across.settle_links(new)])
            self._keys.update(self._linked_to(new))
        if seen:
            self._settle_keys()
        self._across.settle()
        changes.append(self._db, self._values)
        if self._announce:
            events.append(self._db, self._notes)
        for done in (self._claims, self._keys, self._notes, self._values, self._timed):
            done.clear()

    def _settle_claims(self, seqs: Collection[int]) -> None:
        for some in chunks(sorted(seqs), FEW_CLAIMS):
            stored = select_in(
                self._db, "SELECT seq, key, state, value FROM claims WHERE seq IN (?)", some
            )
            claims = self._rows.by_seq((seq for seq, *_ in stored), Claim)
            retractions = self._rows.retractions(claims.values())
            mentions = Mentions(retractions.values(), self._rows.registry)
            seq_of = {retraction.op_id: seq for seq, retraction in retractions.items()}
            for seq, key_id, was, value in stored:
                ended = {seq_of[r.op_id]: to_us(r.time) for r in mentions.retracting(claims[seq])}
                if (state := self._settle_claim(seq, claims[seq], key_id, was, ended)) != was:
                    self._across.changed(claims[seq], seq)
                if (state < ACTIVE) != (was < ACTIVE):
                    self._values.append((key_id, value))
                    self._keys.add(key_id)

    def _settle_claim(
        self, seq: int, claim: Claim, key_id: int, was: int, retracted: dict[int, int]
    ) -> int:
        """Returns its state. `retracted` has the time of each retraction of it, by seq."""
        until_us = to_us(claim.valid_until) if claim.valid_until else None
        state = QUALIFIED if claim.valid_from or claim.valid_until or claim.context else ACTIVE
        if retracted:
            state = RETRACTED
        elif until_us is not None and until_us <= self._now_us:
            state = EXPIRED
            set_meta(self._db, REVIEWED_AT, self._now_us)
        if claim.valid_from or claim.valid_until:
            self._timed.add(key_id)
        if was < ACTIVE:
            self._db.execute("DELETE FROM past WHERE claim = ?", (seq,))
        if state < ACTIVE:
            end = min(retracted.values(), default=None), until_us
            rows = [(key_id, time_of(from_text(claim.claim_id)), seq, seq, *end)]
            rows += [(key_id, at, by, seq, None, None) for by, at in retracted.items()]
            self._db.executemany("INSERT INTO past VALUES (?, ?, ?, ?, ?, ?)", rows)
        if state != was:
            self._db.execute("UPDATE claims SET state = ? WHERE seq = ?", (state, seq))
        return state

    def _linked_to(self, key_ids: Collection[int]) -> set[int]:
        if not links.has_spellings(self._db):
            return set()
        reading, query = (
            Reading(self._tx),
            "SELECT namespace, subject, predicate FROM keys WHERE id IN (?)",
        )
        keys = (Key(*row) for row in select_in(self._db, query, key_ids))
        linked = (k for k in keys if reading.spellings(k.namespace).touches(k.subject, k.predicate))
        groups = {reading.spellings(key.namespace).group(key): key for key in linked}
        return {key_id for key in groups.values() for key_id in reading.keys(key).values()}

    def _settle_expired(self, key_ids: Collection[int]) -> None:
        timed = select_in(
            self._db, "SELECT id FROM keys WHERE id IN (?) AND review_at NOT NULL", key_ids
        )
        self._timed.update(key_id for (key_id,) in timed)
        wanted = f"key IN (?) AND state = {QUALIFIED}"
        query = f"SELECT seq, id, content FROM claims {JOIN_OPS} WHERE {wanted}"
        if rows := select_in(self._db, query, self._timed.intersection(key_ids)):
            bodies = ((row[0], to_entry(*row).body) for row in rows)
            ends = ((seq, body.valid_until) for seq, body in bodies if isinstance(body, ClaimAdded))
            self._settle_claims(
                [seq for seq, end in ends if end is not None and end <= self._now_us]
            )
            set_meta(self._db, REVIEWED_AT, self._now_us)

    def _settle_keys(self) -> None:
        reading, rows = Reading(self._tx), select_in(self._db, _KEY_SUMMARY, sorted(self._keys))
        changed, leaders = [], dict[tuple[str, str, str], Key | None]()
        for key_id, namespace, subject, predicate, *was, lowest, highest, qualified in rows:
            rule, live = self._rows.registry[predicate], bool(lowest or qualified)
            spellings = reading.spellings(namespace)
            is_linked, many = spellings.touches(subject, predicate), spellings.takes_many(predicate)
            if many:
                disputed = 0
            elif (
                is_linked
                or qualified
                or rule.equal
                or _may_be_one_value(reading, namespace, key_id, lowest, highest)
            ):
                if (
                    group := spellings.group(key := Key(namespace, subject, predicate))
                ) not in leaders:
                    leaders[group] = next((c.key for c in reading.state(key).conflicts), None)
                disputed = (
                    0
                    if not (live and leaders[group])
                    else LEADS
                    if leaders[group] == key
                    else FOLLOWS
                )
            else:  # equality is that of the hashes, so two ends of an index tell
                disputed = LEADS if lowest != highest else 0
            flags = [
                live,
                disputed,
                self._next_review(key_id) if qualified and key_id in self._timed else None,
            ]
            if flags != was:
                changed.append((key_id, was[0], *flags))
            if bool(disputed) != bool(was[1]):
                kind: EventType = "conflict_opened" if disputed else "conflict_closed"
                self._notes.append(Note(kind, namespace, key_id, None))
            if is_linked or not many:  # one note changes nothing for the rest
                self._across.signal([key_id])
            if disputed or was[1]:
                self._across.signal([doubt(key_id)])
        # Setting a column rewrites its indexes even if it keeps its value.
        moved = [(live, key_id) for key_id, was_live, live, *_ in changed if live != was_live]
        self._db.executemany("UPDATE keys SET live = ? WHERE id = ?", moved)
        update = "UPDATE keys SET disputed = ?, review_at = ? WHERE id = ?"
        self._db.executemany(update, ((*row[3:], row[0]) for row in changed))

    def _next_review(self, key_id: int) -> int | None:
        claims = self._rows.claims(key_id)
        for claim in claims:
            if claim.valid_from:  # it may have begun to hold just now
                self._across.changed(claim)
        edges = [to_us(edge) for c in claims for edge in (c.valid_from, c.valid_until) if edge]
        coming = min((edge for edge in edges if edge > self._now_us), default=MAX_US + 1)
        return coming if edges else None
