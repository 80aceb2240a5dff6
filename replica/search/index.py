"""The word index. The module is a `replica.facts.indexing.Follower`."""

import sqlite3

from replica.facts.indexing import Statements
from replica.search import words


def update(db: sqlite3.Connection, left: Statements, entered: Statements) -> None:
    for statement, claims in (
        ("INSERT INTO search (search, rowid, text) VALUES ('delete', ?, ?)", left),
        ("INSERT INTO search (rowid, text) VALUES (?, ?)", entered),
    ):
        if claims:  # FTS5 writes a new segment whenever row ids go down, so each kind goes in order
            db.executemany(statement, [(n, words.document(*claims[n])) for n in sorted(claims)])


def clear(db: sqlite3.Connection) -> None:
    db.execute("INSERT INTO search (search) VALUES ('delete-all')")


def forget_purged(db: sqlite3.Connection) -> None:
    """FTS5 only marks a deletion. The words stay until its segments are merged."""
    db.execute("INSERT INTO search (search) VALUES ('optimize')")


def listing(db: sqlite3.Connection) -> sqlite3.Cursor:
    db.execute("CREATE VIRTUAL TABLE temp.terms USING fts5vocab (main, search, row)")
    return db.execute("SELECT term, doc, cnt FROM temp.terms ORDER BY term")
