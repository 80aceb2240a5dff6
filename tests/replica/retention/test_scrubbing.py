"""A scrub rewrites the files while writes go on, and a crash at any point loses nothing."""

import asyncio
import shutil
import sqlite3
import threading
from contextlib import closing
from functools import partial

import pytest

from crypto.ids import from_text
from crypto.statements import Purged
from replica import Replica, ReplicaError
from replica.search import file as search_file
from replica.store import database
from replica.store.disk import file_guard, rewriting
from replica.store.disk.rewriting import Rewrite
from tests.support.tools import KEY, bytes_in, claims

SECRET = "zqxjkv"


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(rewriting, "STEP_ROWS", 7)
    monkeypatch.setattr(database, "SWEEP_ROWS", 50)


@pytest.fixture
async def host(tmp_path):
    async with Replica.open(tmp_path / "home", name="alpha") as memory:
        await memory.batch(claims(200))
        memory.secret = (await memory.claim("vault", SECRET, SECRET, SECRET)).claim_id
        assert (await memory.search(SECRET)).total == 1
        yield memory


def after(monkeypatch, step, action):
    """Run `action` once, on the thread that has just taken that step of a rewrite."""
    original, actions = getattr(Rewrite, step), [action]

    def both(*arguments):
        result = original(*arguments)
        while actions:
            actions.pop()()
        return result

    monkeypatch.setattr(Rewrite, step, both)


async def erase_while(host, monkeypatch, work):
    """`work` has to finish while the copy is being made, or the test hangs."""
    copied, go_on = threading.Event(), threading.Event()
    after(monkeypatch, "copy", lambda: (copied.set(), go_on.wait()))
    erasing = asyncio.create_task(host.erase([host.secret], "a secret"))
    await asyncio.to_thread(copied.wait)
    try:
        await work()
    finally:
        go_on.set()
    await erasing


async def test_writes_of_every_kind_go_on_and_reach_the_new_file(host, tmp_path, monkeypatch):
    async def write():
        await host.batch(claims(30, "more"), idempotency_key="once")
        await host.batch([c | {"type": "correction", "reason": "r"} for c in claims(30, value="x")])
        await host.decide(KEY[0], "launch", select=(await host.claim(*KEY, "a")).claim_id)
        await host.claim(*KEY, "b")
        await host.rotate_key()
        seen.append(await host._node.store.run(lambda db: [*db.iterdump()], None))

    seen, inode = [], (tmp_path / "home/replica.db").stat().st_ino
    await erase_while(host, monkeypatch, write)
    now = await host._node.store.run(lambda db: [*db.iterdump()], None)
    assert {line.split("'")[1] for line in set(now) ^ set(seen[0])} == {"scrub_due", "unscrubbed"}
    assert (tmp_path / "home/replica.db").stat().st_ino != inode
    assert SECRET.encode() not in bytes_in(tmp_path)
    assert (await host.claim(*KEY, "c")).status == "conflict"
    assert ((await host.verify()).ok, (await host.status()).healthy) == (True, True)


async def test_an_erasure_during_a_scrub_gets_a_scrub_of_its_own(host, tmp_path, monkeypatch):
    second, node = await host.claim(*KEY, "wkvjqz"), host._node
    purge = partial(
        node.store.write, node.signer.control, "Purged", Purged(from_text(second.claim_id))
    )
    await erase_while(host, monkeypatch, purge)
    await host._service.scrubber.scrub()
    assert b"wkvjqz" not in bytes_in(tmp_path)


async def test_no_turn_of_the_writer_grows_with_the_database(host, monkeypatch):
    store, turns = host._node.store, []
    run = store._writer.run

    def counted(work, db):
        turns.append(0)
        db.set_progress_handler(lambda: turns.append(turns.pop() + 1), 10)
        return work(db)

    async def longest_turn(claim_id):
        turns.clear()
        await host.erase([claim_id], "a secret")
        return max(turns)

    monkeypatch.setattr(store._writer, "run", lambda work: run(lambda db: counted(work, db)))
    small = await longest_turn(host.secret)
    await host.batch(claims(4000, "more"))
    await host.search("all of it is indexed")
    await host._service.search._trim(1)
    assert await longest_turn((await host.claim(*KEY, SECRET)).claim_id) < 1.5 * small


@pytest.mark.parametrize("step", ["begin", "copy", "carry_over", "swap"])
async def test_a_scrub_that_a_crash_cut_short_is_finished(host, tmp_path, monkeypatch, step):
    after(monkeypatch, step, lambda: shutil.copytree(tmp_path / "home", tmp_path / "crashed"))
    await host.erase([host.secret], "a secret")
    async with Replica.open(tmp_path / "crashed") as restarted:
        assert await restarted._service.scrubber.scrub()
        assert SECRET.encode() not in bytes_in(tmp_path / "crashed")
        assert (await restarted.search("is")).total == 200
        assert (await restarted.verify()).ok


async def test_a_file_that_another_program_has_open_is_overwritten_in_place(host, tmp_path):
    with closing(sqlite3.connect(tmp_path / "home/replica.db")) as other:
        count = "SELECT count(*) FROM claims"
        assert other.execute(count).fetchall() == [(201,)]
        await host.erase([host.secret], "a secret")
        await host.batch(claims(2, "more"))
        assert other.execute(count).fetchall() == [(202,)]
    assert SECRET.encode() not in bytes_in(tmp_path)


async def test_a_long_read_by_another_program_costs_one_copy(host, tmp_path, monkeypatch):
    copies, copy = [], Rewrite.copy
    monkeypatch.setattr(Rewrite, "copy", lambda *given: copies.append(copy(*given)))
    with closing(sqlite3.connect(tmp_path / "home/replica.db", isolation_level=None)) as other:
        other.execute("BEGIN")
        other.execute("SELECT count(*) FROM claims").fetchall()
        node, purge = host._node, Purged(from_text(host.secret))
        await node.store.write(node.signer.control, "Purged", purge)
        assert [await host._service.scrubber.scrub() for _ in range(3)] == [False] * 3
    assert (await host._service.scrubber.scrub(), len(copies)) == (True, 1)
    assert SECRET.encode() not in bytes_in(tmp_path)


async def test_a_task_that_never_stops_reading_does_not_hold_up_an_erasure(host):
    erasing = asyncio.create_task(host.erase([host.secret], "a secret"))
    while not erasing.done():
        await host.get(*KEY)
    assert erasing.exception() is None


async def test_writes_resume_if_the_new_file_could_not_be_opened_at_first(host, monkeypatch):
    def fail(*_, **__):
        raise sqlite3.DatabaseError("no room")

    with monkeypatch.context() as patched:
        patched.setattr(file_guard, "reconnect", fail)
        with pytest.raises(ReplicaError, match="no room"):
            await host.erase([host.secret], "a secret")
    assert (await host.claim(*KEY, "a")).status == "active"
    assert (await host._service.scrubber.scrub(), (await host.verify()).ok) == (True, True)


async def test_a_scrub_ends_though_writes_come_faster_than_its_steps(host, monkeypatch):
    run, rounds = host._node.store.run, []

    async def write_first(work, reader):
        if getattr(work, "__name__", "") == "carry_over":
            rounds.append(await host.batch(claims(20, f"round {len(rounds)}")))
            assert len(rounds) < 30
        return await run(work, reader)

    monkeypatch.setattr(host._node.store, "run", write_first)
    await host.erase([host.secret], "a secret")
    assert (len(rounds) > 1, (await host.verify()).ok) == (True, True)


async def test_what_is_written_while_the_index_is_copied_is_found_then_and_after(host, monkeypatch):
    copied, go_on, copy = threading.Event(), threading.Event(), search_file._clean_copy
    monkeypatch.setattr(
        search_file, "_clean_copy", lambda *a: (copy(*a), copied.set(), go_on.wait())
    )
    erasing = asyncio.create_task(host.erase([host.secret], "a secret"))
    await asyncio.to_thread(copied.wait)
    try:
        await host.claim(*KEY, "meanwhile")
        assert (await host.search("meanwhile")).total == 1
    finally:
        go_on.set()
    await erasing
    assert ((await host.search("meanwhile")).total, (await host.verify()).ok) == (1, True)
