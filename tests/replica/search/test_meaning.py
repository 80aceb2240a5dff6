import asyncio
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from replica import Replica
from replica.search.meaning import embedder, meaning, vectors
from tests.support.models import MODEL, configure, indexed, need_model, status_once
from tests.support.tools import KEY, bytes_in

NOTES = ["she adopted a puppy", "the invoice is overdue", "we fly to Lisbon", "the disk is full"]


@pytest.fixture
async def home(tmp_path):
    need_model()
    async with Replica.open(tmp_path / "home", name="alpha") as memory:
        for day, note in enumerate(NOTES, 1):
            await memory.claim("ns", "diary", "note", note, timestamp=f"2026-01-0{day}T00:00:00Z")
    configure(tmp_path / "home")
    return tmp_path / "home"


async def first(memory, query, **scope):
    return [hit.claim.value for hit in (await memory.search(query, limit=1, **scope)).items]


@pytest.mark.parametrize("exact_up_to", [1000, 0], ids=["exactly", "by signs"])
async def test_it_finds_what_was_meant_within_the_scope(home, monkeypatch, exact_up_to):
    monkeypatch.setattr(vectors, "EXACT_UP_TO", exact_up_to)
    monkeypatch.setattr(vectors, "_SHORTLIST", 2)
    async with Replica.open(home) as memory:
        status = await indexed(memory)
        assert (status.search.model, status.healthy) == (MODEL, True)
        assert await first(memory, "pet dog") == NOTES[:1]
        assert await first(memory, "quantum chromodynamics") == []
        gone = await memory.claim("other", "storage", "state", "no space left")
        await memory.claim("other", "storage", "state", "plenty of room")
        assert await first(memory, "out of capacity on a drive", namespace="ns") == NOTES[3:]
        assert (await memory.search("drive capacity", "other")).items[0].disputed
        await memory.retract(gone.claim_id, reason="wrong")
        assert await first(memory, "drive capacity", namespace="other") == ["plenty of room"]
        await memory.claim("org", "billing", "spouse", "Ana")
        await memory.claim("org", "billing", "employer", "Acme")
        assert (await memory.ask("org", "who is billing married to?")).items[0].value == "Ana"


async def test_erasure_leaves_no_word_and_no_vector(home):
    async with Replica.open(home) as memory:
        secret = await memory.claim(*KEY, "the password is zqxjkv")
        await indexed(memory)
        with closing(sqlite3.connect(home / "search.db")) as db:
            (vector,) = db.execute("SELECT vector FROM vectors ORDER BY id DESC").fetchall()[0]
        assert all(trace in bytes_in(home) for trace in (vector, b"zqxjkv"))
        await memory.erase([secret.claim_id], "a secret")
        assert not any(trace in bytes_in(home) for trace in (vector, b"zqxjkv", b"password"))
        assert await first(memory, "pet dog") == NOTES[:1]


async def test_a_model_that_is_missing_damaged_or_killed_leaves_words_and_comes_back(
    home, monkeypatch
):
    monkeypatch.setattr(meaning, "_RETRY_S", (0.2, 0.2))
    configure(home, "./model")

    async def warned(of):
        status = await status_once(memory, lambda s: of in " ".join(s.warnings))
        assert status.search.pending
        assert await first(memory, "puppy") == NOTES[:1]

    async with Replica.open(home) as memory:
        await warned("no such folder")
        shutil.copytree(need_model(), home / "draft")
        os.truncate(home / "draft/onnx/model_quantized.onnx", 1000)
        (home / "draft").rename(home / "model")
        await warned("model_quantized.onnx")
        shutil.copytree(need_model(), home / "model", dirs_exist_ok=True)
        assert (await indexed(memory)).healthy
        memory._service.meaning._embedder._process.kill()
        await warned("its process ended")
        await indexed(memory)
        assert await first(memory, "pet dog") == NOTES[:1]


async def test_a_changed_model_warns_and_embeds_everything_again(home, caplog):
    def stored():
        with closing(sqlite3.connect(home / "search.db")) as db:
            return set(db.execute("SELECT vector FROM vectors"))

    async with Replica.open(home) as memory:
        await indexed(memory)
    before = stored()
    shutil.copytree(need_model(), home / "model")
    (home / "model/1_Pooling").mkdir()
    (home / "model/1_Pooling/config.json").write_text('{"pooling_mode_cls_token": true}')
    configure(home, "model")
    async with Replica.open(home) as memory:
        await status_once(memory, lambda status: status.healthy and not status.search.pending)
        assert await first(memory, "pet dog") == NOTES[:1]
    assert (len(stored()), stored() & before) == (len(NOTES), set())
    assert "model changed" in caplog.text


async def test_without_the_extra_it_says_what_to_install(home, monkeypatch):
    monkeypatch.setattr(embedder, "_NEEDED", ["not_installed"])
    async with Replica.open(home) as memory:
        status = await status_once(memory, lambda status: status.warnings)
        assert "`semantic` extra" in status.warnings[0]
        assert await first(memory, "puppy") == NOTES[:1]


async def test_a_caller_that_gives_up_does_not_leave_its_answer_to_the_next():
    model = embedder.Embedder(str(need_model()))
    await model.start()
    try:
        expected = await model.embed("second")
        abandoned = asyncio.create_task(model.embed("first " * 200))
        await asyncio.sleep(0)
        abandoned.cancel()
        assert await model.embed("second") == expected
    finally:
        await model.stop()


async def test_the_first_write_after_a_start_gets_the_models_look_alikes(home, monkeypatch):
    monkeypatch.setattr(meaning, "_LOADING_S", 120)
    async with Replica.open(home) as memory:
        first = await memory.claim("ns", "team", "note", "We deploy on Fridays")
        second = await memory.claim("ns", "team", "note", "Deploys go out on Mondays")
        found = await memory.similar(second.claim_id)
    assert [hit.claim.claim_id for hit in found.items] == [first.claim_id]


async def test_look_alikes_do_not_wait_for_a_model_that_never_loads(home, monkeypatch):
    monkeypatch.setattr(meaning, "_LOADING_S", 0.1)
    monkeypatch.setattr(embedder.Embedder, "start", lambda _: asyncio.Event().wait())
    async with Replica.open(home) as memory:
        await memory.claim("ns", "API server", "port", 1)
        second = await memory.claim("ns", "api-server", "port", 2)
        assert (await memory.similar(second.claim_id)).total == 1


async def test_a_teams_model_rests_while_it_is_idle_and_wakes_for_a_search(home, monkeypatch):
    monkeypatch.setattr(meaning, "REST_AFTER_S", 0.2)
    (home / "project").write_text("ns")
    async with Replica.open(home) as memory:
        await indexed(memory)
        for _ in range(2):
            await memory._service.meaning._embedder.ended()
            assert (await memory.status()).healthy
            assert await first(memory, f"pet dog {_}") == NOTES[:1]
