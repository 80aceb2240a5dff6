"""Bundles, backups, `verify` and its repair."""

import json
import shutil
from datetime import UTC, datetime

import pytest

from replica import Merged, Replica
from tests.simulation.world import simulated
from tests.support.tools import KEY, claims, refusal


@pytest.fixture
async def bundle(other, tmp_path):
    await other.batch(claims(100))
    await other.export_bundle(path := tmp_path / "ops.bundle")
    return path


def change_line(path, number, change):
    lines = path.read_text().splitlines()
    lines[number - 1] = change(lines[number - 1])
    path.write_text("\n".join(lines))


async def test_a_bundle_merges_once(memory, other, bundle):
    assert await memory.import_bundle(bundle, strict=True) == Merged(100, 2, 0)
    assert await memory.import_bundle(bundle) == Merged(0, 102, 0)
    assert (await memory.view()).selected == (await other.view()).selected


async def test_a_forgery_refuses_a_strict_merge_and_costs_a_checked_one_nothing_else(
    memory, bundle
):
    change_line(
        bundle, 90, lambda line: json.dumps(json.loads(line) | {"signature": "A" * 86 + "=="})
    )
    before = await memory.status()
    with refusal("invalid_file", "line 90.*bad_signature"):
        await memory.import_bundle(bundle, strict=True)
    assert ((await memory.status()).digest, (await memory.quarantine()).total) == (before.digest, 0)
    assert await memory.import_bundle(bundle) == Merged(99, 2, 1)


@pytest.mark.parametrize(
    ("number", "change", "message"),
    [
        (50, lambda line: line[:-9], "line 50"),
        (1, lambda line: line.replace(":1,", ":2,"), "version 2"),
        (1, lambda line: line.replace('"cluster":"', '"cluster":"0'), "another cluster"),
    ],
)
async def test_a_bad_bundle_names_its_line_and_adds_nothing(
    memory, bundle, number, change, message
):
    change_line(bundle, number, change)
    with refusal("invalid_file", message):
        await memory.import_bundle(bundle)
    assert (await memory.view()).selected == ()


async def test_a_backup_opens_in_place_of_the_database(tmp_path):
    async with Replica.open(home := tmp_path / "home", name="alpha") as memory:
        await memory.claim(*KEY, "before")
        await memory.backup(tmp_path / "copy.db")
        await memory.claim(*KEY, "after")
        with refusal("refused", "already running"):
            await Replica.open(home).__aenter__()
    shutil.copy(tmp_path / "copy.db", home / "replica.db")
    async with Replica.open(home) as memory:
        assert (await memory.get(*KEY)).values == ("before",)
        assert (await memory.verify()).ok
        with refusal("refused", "has not caught up"):
            await memory.revoke("alpha", since=datetime.now(UTC))
        with refusal("refused", "--alone"):
            await memory.rotate_key()
        await memory.rotate_key(alone=True)


LAST_OP = "WHERE seq = (SELECT max(seq) FROM ops)"
HARM = {
    "UPDATE claims SET state = 1": "claim index",
    "UPDATE keys SET disputed = NOT disputed": "key index",
    "DELETE FROM mentions": "retraction index",
    "DELETE FROM claim_handles": "ref index",
    "INSERT INTO search (search) VALUES ('delete-all')": "search index",
    "UPDATE authors SET label = 'someone'": "op-set",
    f"UPDATE ops SET signature = zeroblob(64) {LAST_OP}": "fail their id or signature",
    f"UPDATE ops SET content = x'00' {LAST_OP}": "fail their id or signature",
    f"UPDATE ops SET id = zeroblob(32) {LAST_OP}": "fail their id or signature",
    f"DELETE FROM ops {LAST_OP}": "digests differ",
}


@pytest.mark.parametrize(("harm", "finding"), HARM.items())
@simulated
async def test_verify_finds_harm_and_a_repair_undoes_it(world, harm, finding):
    a, b = await world.cluster(2)
    await a.claim(*KEY, "old")
    await a.correct(*KEY, "new", "moved")
    await a.claim(*KEY, "rival")
    await world.settle()
    assert (await b.verify()).ok
    b.disk.db.execute(harm)
    verdict = await b.verify()
    assert not verdict.ok
    assert finding in " ".join(verdict.problems)
    assert (await b.verify(repair=True)).ok
    await world.settle()
    assert (await b.verify()).ok
    assert (await b.conflicts()).items == (await a.conflicts()).items
