"""`search.db` follows the database, whatever happened to either of them."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from replica import Replica
from replica.search import documents
from tests.simulation.world import simulate, simulated
from tests.support.tools import KEY, bytes_in, claims


def damage_the_pages(home):
    whole = (home / "search.db").read_bytes()
    (home / "search.db").write_bytes(whole[:8192].ljust(len(whole), b"x"))


def spoil_a_text(home):
    with closing(sqlite3.connect(home / "search.db")) as db, db:
        db.execute("UPDATE documents SET terms = CAST(x'f009' || terms AS TEXT)")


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
        spoil_a_text,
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


@pytest.mark.parametrize("terms", [b"other words", b"\xf0zqxjkv"])
async def test_damage_to_the_index_lets_no_erased_word_stay(tmp_path, terms, caplog):
    async with Replica.open(tmp_path, name="alpha") as memory:
        secret = await memory.claim(*KEY, "zqxjkv")
        await memory.search("indexed")
    with closing(sqlite3.connect(tmp_path / "search.db")) as db, db:
        db.execute("UPDATE documents SET terms = CAST(? AS TEXT)", (terms,))
    async with Replica.open(tmp_path) as memory:
        await memory.erase([secret.claim_id], "a secret")
        assert b"qxjkv" not in bytes_in(tmp_path) + caplog.text.encode()


async def test_a_first_step_that_was_cancelled_skips_no_change(tmp_path, monkeypatch):
    async with Replica.open(tmp_path, name="alpha") as memory:
        gone = await memory.claim(*KEY, "tea")
    (tmp_path / "search.db").unlink()
    loop, apply = asyncio.get_running_loop(), documents.apply

    def cancel_and_apply(db, step):
        loop.call_soon_threadsafe(searching.cancel)
        apply(db, step)

    async with Replica.open(tmp_path) as memory:
        monkeypatch.setattr(documents, "apply", cancel_and_apply)
        await asyncio.wait([searching := asyncio.create_task(memory.search("tea"))])
        await memory.retract(gone.claim_id, reason="no more")
        await memory.search("tea")
        assert (searching.cancelled(), (await memory.verify()).ok) == (True, True)


async def test_a_new_way_to_make_terms_keeps_the_documents_that_it_does_not_change(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        for subject, value in (("a", "plain words"), ("b", "pinned v4.18.2")):
            await memory.claim("ns", subject, "is", value)
        await memory.search("words")
    with closing(sqlite3.connect(tmp_path / "search.db")) as db, db:
        db.execute("UPDATE meta SET value = substr(value, 1, 2) || 'older' WHERE name = 'version'")
        (row,) = db.execute("SELECT space << 36 | n, terms FROM documents WHERE n = 2")
        db.execute("INSERT INTO postings (postings, rowid, terms) VALUES ('delete', ?, ?)", row)
        db.execute("UPDATE documents SET terms = ? WHERE n = 2", ("x" * len(row[1]),))
        db.execute("INSERT INTO postings (rowid, terms) VALUES (?, ?)", (row[0], "x" * len(row[1])))
    async with Replica.open(tmp_path) as memory:
        assert ((await memory.search("4.18.2")).total, (await memory.verify()).ok) == (1, True)
    with closing(sqlite3.connect(tmp_path / "search.db")) as db:
        assert db.execute("SELECT n FROM documents").fetchall() == [(1,), (3,)]
