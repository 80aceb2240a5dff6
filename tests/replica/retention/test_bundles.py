import json

import pytest

from replica import Merged
from tests.support.tools import claims, refusal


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
