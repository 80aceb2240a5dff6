import sqlite3
from contextlib import closing

import pytest

from replica.store.database import connect, scalar
from replica.store.schema import MIGRATIONS, Migration, migrate
from tests.support.tools import refusal

NEXT = Migration("next", "CREATE TABLE added (x);\n")


@pytest.fixture
def db(tmp_path):
    with closing(connect(tmp_path / "replica.db", writer=True)) as connection:
        migrate(connection)
        yield connection


def test_commits_are_synchronous(db):
    assert (scalar(db, "PRAGMA journal_mode"), scalar(db, "PRAGMA synchronous")) == ("wal", 2)


def test_a_failed_migration_leaves_no_trace_of_those_before_it(db):
    with pytest.raises(sqlite3.Error):
        migrate(db, [*MIGRATIONS, NEXT, Migration("broken", "INSERT INTO missing VALUES (1);\n")])
    assert scalar(db, "PRAGMA user_version") == len(MIGRATIONS)
    assert not scalar(db, "SELECT 1 FROM sqlite_master WHERE name = 'added'")


def test_a_newer_database_is_refused(db):
    migrate(db, [*MIGRATIONS, NEXT])
    with refusal("newer_format", "upgrade"):
        migrate(db)


def test_another_programs_database_is_refused(db):
    db.execute("PRAGMA application_id = 0")
    with refusal("damaged", "not made by"):
        migrate(db)
