"""The database's tables, and the migrations that bring an older file up to them.

The file has one version, so its history is in one place. Everywhere else, only a table's owner
has SQL for it. docs/architecture.md lists the owners.
"""

import logging
import sqlite3
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from replica.errors import ReplicaError

log = logging.getLogger(__name__)

APPLICATION_ID = 0x53465250  # "SFRP"

_OPS_AND_KEY_INDEX = """
CREATE TABLE meta (name TEXT PRIMARY KEY, value) WITHOUT ROWID;
INSERT INTO meta VALUES ('junk_bytes', 0);

CREATE TABLE authors (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, label TEXT NOT NULL);

-- The op-set. A control op has no namespace. A held op failed the second stage of admission.
CREATE TABLE ops (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    author INTEGER NOT NULL,
    control INTEGER NOT NULL,
    held INTEGER NOT NULL,
    received INTEGER NOT NULL,
    signature BLOB NOT NULL,
    content BLOB NOT NULL
);
CREATE INDEX ops_by_author ON ops (author);
CREATE INDEX ops_control ON ops (seq) WHERE control;

-- `id` hashes the whole op, so a forged copy can't stand in for the real one.
CREATE TABLE quarantine (
    n INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    op_id BLOB NOT NULL,
    author BLOB,
    control_kind TEXT,
    reason TEXT NOT NULL,
    standing TEXT NOT NULL,
    source TEXT NOT NULL,
    first_seen INTEGER NOT NULL,
    received INTEGER NOT NULL,
    count INTEGER NOT NULL,
    size INTEGER NOT NULL,
    signature BLOB NOT NULL,
    content BLOB NOT NULL
);
CREATE INDEX quarantine_by_op ON quarantine (op_id);
CREATE INDEX quarantine_by_author ON quarantine (author);
CREATE INDEX quarantine_by_standing ON quarantine (standing);
CREATE INDEX quarantine_by_reason ON quarantine (reason, op_id);
CREATE INDEX quarantine_control ON quarantine (control_kind) WHERE control_kind IS NOT NULL;

CREATE TABLE invitations (
    id BLOB PRIMARY KEY,
    secret BLOB NOT NULL,
    role TEXT NOT NULL,
    namespaces TEXT NOT NULL,
    expires INTEGER NOT NULL,
    uses_left INTEGER NOT NULL
) WITHOUT ROWID;

-- Answers to writes that had an idempotency key. `upto` is a running total of their sizes.
CREATE TABLE receipts (
    upto INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    at INTEGER NOT NULL,
    request BLOB NOT NULL,
    op_ids BLOB NOT NULL,
    response BLOB NOT NULL
);

-- What a model chose for a conflict. `claim_id` is null where it abstained.
CREATE TABLE model_answers (
    n INTEGER PRIMARY KEY,
    model TEXT NOT NULL,
    conflict_id TEXT NOT NULL,
    claim_id TEXT,
    UNIQUE (model, conflict_id)
);

CREATE TABLE events (
    n INTEGER PRIMARY KEY,
    type INTEGER NOT NULL,
    namespace TEXT NOT NULL,
    key INTEGER,
    op_id BLOB
);

-- Everything below follows from the ops, and can be rebuilt from them.

-- `review_at` is set for a key with validity intervals: when `disputed` may next change.
CREATE TABLE keys (
    id INTEGER PRIMARY KEY,
    namespace TEXT NOT NULL,
    subject TEXT NOT NULL,
    predicate TEXT NOT NULL,
    live INTEGER NOT NULL,
    disputed INTEGER NOT NULL,
    review_at INTEGER,
    UNIQUE (namespace, subject, predicate)
);
CREATE INDEX keys_disputed ON keys (namespace, subject, predicate) WHERE disputed;
CREATE INDEX keys_to_review ON keys (review_at) WHERE review_at IS NOT NULL;

-- `state` is 0 retracted, 1 active, 2 active within an interval. `value` hashes the normal form.
CREATE TABLE claims (
    seq INTEGER PRIMARY KEY,
    key INTEGER NOT NULL,
    state INTEGER NOT NULL,
    value BLOB NOT NULL
);
CREATE INDEX claims_by_key ON claims (key, state, value);

-- A handle is the first 8 bytes of an id or a ref. It finds candidates; memory decides the rest.
CREATE TABLE claim_handles (handle INTEGER, seq INTEGER, PRIMARY KEY (handle, seq)) WITHOUT ROWID;
CREATE TABLE mentions (handle INTEGER, seq INTEGER, PRIMARY KEY (handle, seq)) WITHOUT ROWID;

CREATE TABLE decisions (
    seq INTEGER PRIMARY KEY,
    namespace TEXT NOT NULL,
    scope TEXT NOT NULL,
    conflict_id TEXT
);
CREATE INDEX decisions_by_scope ON decisions (namespace, scope, conflict_id);

CREATE VIRTUAL TABLE search USING fts5 (text, content='', tokenize='porter unicode61');
"""

_RECORDS_OF_PURGES = """
-- Whose ops a purge removed here, and when they had come. See `purges`.
CREATE TABLE purged (
    author BLOB NOT NULL,
    purge BLOB NOT NULL,
    entries BLOB NOT NULL,
    UNIQUE (author, purge)
);

-- Excluded ops that an operator dropped, so that they are not fetched again.
CREATE TABLE dropped (op_id BLOB PRIMARY KEY) WITHOUT ROWID;
"""

_PAST_AND_EVICTIONS = """
-- What current reads need not see: claims that are retracted or expired (state -1), and a row for
-- each retraction of each of them. `time` is the op's. It follows from the ops.
CREATE TABLE past (
    key INTEGER NOT NULL,
    time INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    claim INTEGER NOT NULL,
    retracted_at INTEGER,
    valid_until INTEGER,
    PRIMARY KEY (key, time, seq, claim)
) WITHOUT ROWID;
CREATE INDEX past_by_claim ON past (claim);
CREATE INDEX keys_live ON keys (namespace, subject, predicate) WHERE live;

-- Keys whose ops before the seq `below` are still to be judged under a new trust.
CREATE TABLE evicting (
    key BLOB PRIMARY KEY,
    below INTEGER NOT NULL,
    evicted INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX evicting_by_place ON evicting (below);

INSERT INTO meta VALUES ('past_due', 1);
INSERT INTO meta SELECT 'unscrubbed', 1 FROM ops LIMIT 1;
"""

_LINKS_AND_CONCLUSIONS = """
-- Search has a file of its own, which follows `changes`.
DROP TABLE search;
INSERT OR REPLACE INTO meta SELECT 'unscrubbed', 1 FROM ops LIMIT 1;

-- Values that gained or lost a live claim. The first row only marks how far it was trimmed.
CREATE TABLE changes (n INTEGER PRIMARY KEY, key INTEGER NOT NULL, value BLOB NOT NULL);
INSERT INTO changes VALUES (0, 0, x'');

-- `spelling` is a hash that near keys share.
ALTER TABLE keys RENAME TO old_keys;
CREATE TABLE keys (
    id INTEGER PRIMARY KEY,
    namespace TEXT NOT NULL,
    subject TEXT NOT NULL,
    predicate TEXT NOT NULL,
    live INTEGER NOT NULL,
    disputed INTEGER NOT NULL,
    review_at INTEGER,
    spelling INTEGER
);
INSERT INTO keys SELECT *, NULL FROM old_keys;
DROP TABLE old_keys;
CREATE UNIQUE INDEX keys_in_order ON keys (live, namespace, subject, predicate);
CREATE INDEX keys_by_spelling ON keys (spelling);
CREATE INDEX keys_disputed ON keys (namespace, subject, predicate) WHERE disputed;
CREATE INDEX keys_to_review ON keys (review_at) WHERE review_at IS NOT NULL;

-- Each claim that is a link, active or not. `a` and `b` are spellings or refs.
CREATE TABLE links (
    seq INTEGER PRIMARY KEY,
    key INTEGER NOT NULL,
    namespace TEXT NOT NULL,
    claim_id TEXT NOT NULL,
    kind TEXT NOT NULL,
    a TEXT NOT NULL,
    b TEXT NOT NULL,
    active INTEGER NOT NULL
);
CREATE INDEX links_by_key ON links (key);
CREATE INDEX links_by_a ON links (namespace, kind, a);
CREATE INDEX links_by_b ON links (namespace, kind, b);

-- Namespaces with active links between spellings. `edition` is new whenever those change.
CREATE TABLE respelled (namespace TEXT PRIMARY KEY, edition BLOB NOT NULL) WITHOUT ROWID;

-- Pairs of refs that are in dispute now, with the key and the link under which that was announced.
CREATE TABLE disputes (
    namespace TEXT NOT NULL,
    a TEXT NOT NULL,
    b TEXT NOT NULL,
    key INTEGER NOT NULL,
    link BLOB NOT NULL,
    PRIMARY KEY (namespace, a, b)
) WITHOUT ROWID;

-- Claims that were derived from others, unless they are dead and none was derived from them.
CREATE TABLE conclusions (seq INTEGER PRIMARY KEY, namespace TEXT NOT NULL, stale INTEGER NOT NULL);
CREATE INDEX conclusions_stale ON conclusions (namespace) WHERE stale;

-- What a conclusion or a link must be looked at again for: handles of ids and refs, and keys' ids.
CREATE TABLE depends (handle INTEGER, seq INTEGER, PRIMARY KEY (handle, seq)) WITHOUT ROWID;
CREATE INDEX depends_by_seq ON depends (seq);

INSERT INTO meta VALUES ('reindex_due', 1);
"""

_MORE_KINDS_OF_LINK = """
-- Links of kinds that an older version did not know were indexed as plain claims.
INSERT OR REPLACE INTO meta VALUES ('links_due', 1);

-- The evidence that may name a file.
CREATE TABLE citations (seq INTEGER PRIMARY KEY, namespace TEXT NOT NULL, path TEXT NOT NULL);
CREATE INDEX citations_by_path ON citations (path);
"""

_BRANCHES = """
-- The ops of branches, which no other index has. A name's `edition` is new whenever they change.
CREATE TABLE branch_ops (seq INTEGER PRIMARY KEY, branch TEXT NOT NULL, namespace TEXT NOT NULL);
CREATE INDEX branch_ops_by_name ON branch_ops (branch);
CREATE INDEX branch_ops_by_namespace ON branch_ops (namespace, branch);
CREATE TABLE branches (name TEXT PRIMARY KEY, edition BLOB NOT NULL) WITHOUT ROWID;
ALTER TABLE events ADD COLUMN branch TEXT;
"""

_TRUST_OPS_AND_INVITATIONS = """
CREATE TABLE trust_ops (id BLOB NOT NULL UNIQUE, signature BLOB NOT NULL, content BLOB NOT NULL);

-- Each grant names its invitation, so `uses` never changes. Cancelling sets `cancelled`.
CREATE TABLE invitations (
    id BLOB PRIMARY KEY,
    secret BLOB NOT NULL,
    role TEXT NOT NULL,
    namespaces TEXT NOT NULL,
    expires INTEGER NOT NULL,
    uses INTEGER NOT NULL,
    cancelled INTEGER NOT NULL
) WITHOUT ROWID;
"""

_PINS_AND_TOKENS = """
-- How long a member that joined by it may be away, in seconds.
ALTER TABLE invitations ADD COLUMN ephemeral REAL;
ALTER TABLE invitations ADD COLUMN reads TEXT;

-- Each root that this home has pinned. The last is in force.
CREATE TABLE pins (
    n INTEGER PRIMARY KEY,
    key BLOB NOT NULL,
    at INTEGER NOT NULL,
    handed_over INTEGER NOT NULL
);

-- What each member's version could do when it was last heard, by its first key.
CREATE TABLE features (member BLOB PRIMARY KEY, bits INTEGER NOT NULL);

-- `terms` is JSON. Of the secret there is only its SHA-256.
CREATE TABLE tokens (name TEXT PRIMARY KEY, hash BLOB NOT NULL, terms BLOB NOT NULL);

CREATE TABLE cursor_key (secret BLOB NOT NULL);
"""

_LOCAL_ACTS = """
-- What was done on this host alone, and what it noticed of itself. See `local_log`.
CREATE TABLE local_acts (
    mark INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    summary TEXT NOT NULL,
    detail TEXT NOT NULL
);

-- More of what each member said when it was last heard. `erased` has the ends of erasures' ids.
ALTER TABLE features ADD COLUMN pin BLOB;
ALTER TABLE features ADD COLUMN mark INTEGER NOT NULL DEFAULT 0;
ALTER TABLE features ADD COLUMN erased BLOB NOT NULL DEFAULT x'';

-- The first keys of its members that were in reach when it was cancelled, end to end.
ALTER TABLE invitations ADD COLUMN spared BLOB;
"""

_BROKERS = """
-- One row: what this host has learned of brokers, with their passwords. See `brokers.known`.
CREATE TABLE brokers (id INTEGER PRIMARY KEY CHECK (id = 1), known BLOB NOT NULL);
"""


class Migration(NamedTuple):
    name: str
    script: str


MIGRATIONS = (
    Migration("ops and the key index", _OPS_AND_KEY_INDEX),
    Migration("records of purges", _RECORDS_OF_PURGES),
    Migration("the past, and evictions in steps", _PAST_AND_EVICTIONS),
    Migration("links and conclusions", _LINKS_AND_CONCLUSIONS),
    Migration("more kinds of link, and citations", _MORE_KINDS_OF_LINK),
    Migration("branches", _BRANCHES),
)
"""Entry n takes a database from version n to n + 1. A released entry is never edited."""

TRUST_MIGRATIONS = (
    Migration("trust ops and invitations", _TRUST_OPS_AND_INVITATIONS),
    Migration("pins and tokens", _PINS_AND_TOKENS),
    Migration("local acts", _LOCAL_ACTS),
    Migration("brokers", _BROKERS),
)


def migrate(db: sqlite3.Connection, migrations: Sequence[Migration] = MIGRATIONS) -> None:
    """Run the outstanding migrations in one transaction: all of them, or none."""
    version = db.execute("PRAGMA user_version").fetchone()[0]
    is_ours = db.execute("PRAGMA application_id").fetchone()[0] == APPLICATION_ID
    if not is_ours and db.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise ReplicaError("damaged", "the database was not made by statefuse-replica")
    if version > len(migrations):
        raise ReplicaError(
            "newer_format",
            f"the database has format {version}, and this version of statefuse-replica reads up "
            f"to {len(migrations)}; upgrade it. The database was not changed",
        )
    if version == len(migrations):
        return
    db.execute("BEGIN IMMEDIATE")
    with db:
        for name, script in migrations[version:]:
            if version:
                log.info("migrating the database: %s", name)
            for statement in _statements(script):
                db.execute(statement)
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {len(migrations)}")


def _statements(script: str) -> Iterator[str]:
    # `executescript` would commit first, which is what must not happen here.
    statement = ""
    for line in script.splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            yield statement
            statement = ""
