"""`search.db` follows the database, whatever happened to either of them."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from replica import Replica
from replica.search import documents
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, claims


def damage_the_pages(home):
    whole = (home / "search.db").read_bytes()
    (home / "search.db").write_bytes(whole[:8192].ljust(len(whole), b"x"))


def change_the_version(home):
    with closing(sqlite3.connect(home / "search.db")) as db, db:
        db.execute("UPDATE meta SET value = 'other' WHERE name = 'version'")
        db.execute("DELETE FROM documents")


@pytest.mark.parametrize(
    "harm",
    [
        lambda home: (home / "search.db").unlink(),
        lambda home: (home / "search.db").write_text("not a database" * 100),
        lambda home: shutil.copy(home / "early-search", home / "search.db"),
        damage_the_pages,
        change_the_version,
    ],
)
async def test_an_index_that_is_missing_damaged_or_old_is_made_good_unasked(tmp_path, harm):
    async with Replica.open(tmp_path, name="alpha") as memory:
        await memory.search("nothing yet")
    shutil.copy(tmp_path / "search.db", tmp_path / "early-search")
    async with Replica.open(tmp_path) as memory:
        await memory.batch(claims(300, value="tea"))
        await memory.erase([(await memory.claim(*KEY, "tea")).claim_id], "so the log is trimmed")
    harm(tmp_path)
    async with Replica.open(tmp_path) as memory:
        assert (await memory.search("tea")).total == 300
        assert ((await memory.status()).healthy, (await memory.verify()).ok) == (True, True)


async def test_an_index_that_is_ahead_of_a_database_that_was_put_back_starts_over(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        await memory.claim(*KEY, "early")
    shutil.copy(tmp_path / "replica.db", tmp_path / "copy")
    async with Replica.open(tmp_path) as memory:
        await memory.claim(*KEY, "lost")
        assert (await memory.search("lost")).total == 1
    shutil.copy(tmp_path / "copy", tmp_path / "replica.db")
    async with Replica.open(tmp_path) as memory:
        await memory.batch(claims(2, value="later"))
        assert [(await memory.search(q)).total for q in ("early", "lost", "later")] == [1, 0, 2]


async def test_indexing_goes_on_from_where_it_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "STEP", 10)
    async with Replica.open(tmp_path, name="alpha") as memory:
        await memory.batch(claims(100, value="tea"))
        await memory._service.search._advance()
        left = (await memory.status()).search.pending
    async with Replica.open(tmp_path) as memory:
        assert 0 < await memory._service.search.backlog() <= 90 <= left
        assert (await memory.search("tea")).total == 100


@simulated
async def test_it_indexes_unasked_and_trims_the_log(world):
    admin, peer = await world.cluster(2)
    await admin.batch(claims(2500))
    await world.settle()
    await asyncio.sleep(10)
    assert peer.search_disk.db.execute("SELECT count(*) FROM documents").fetchall() == [(2500,)]
    assert peer.disk.db.execute("SELECT count(*) < 2000 FROM changes").fetchall() == [(1,)]


def test_a_question_in_one_namespace_takes_no_more_steps_when_others_are_large():
    async def steps(world, others):
        (host,), counted = await world.cluster(1), []
        await host.batch(claims(20, "small", "green tea") + claims(others, "large", "green tea"))
        await asyncio.sleep(30)
        host.search_disk.db.set_progress_handler(lambda: counted.append(1), 10)
        assert (await host.search("is there green tea", "small")).total == 20
        return len(counted)

    few, many = (simulate(lambda world, n=n: steps(world, n)) for n in (20, 3000))
    assert many < 1.3 * few
