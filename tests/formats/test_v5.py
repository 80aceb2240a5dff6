"""Database 5, what came with it, and hosts' files with four hooks. Never edit the samples."""

import json
import sys
from pathlib import Path

import msgspec
import pytest

from replica import Replica
from replica.agents import commands, registering
from tests.support.samples import as_known, install_host, unpack

SAMPLE = Path(__file__).parent / "v5"


async def contents(home):
    async with Replica.open(unpack(SAMPLE, home)) as memory:
        assert (await memory.verify()).ok
        view = await memory.view("shop")
        found = {
            "fixes": [problem.fix for problem in (await memory.status()).problems],
            "selected": view.selected,
            "conflicts": view.surfaced_conflicts,
            "first": (await memory.brief("shop")).items[0].key,
            "sharing": await memory.sharing(["shop", "personal"]),
            "cited": [one.mark for one in (await memory.cites("a.py")).items],
        }
    return json.loads(msgspec.json.encode(found))


async def test_a_home_opens_whole(tmp_path):
    expected = json.loads((SAMPLE / "expected.json").read_text())
    assert as_known(await contents(tmp_path), expected) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="the samples have Linux's folders")
@pytest.mark.parametrize("sample", sorted(SAMPLE.glob("hosts/*")), ids=lambda path: path.stem)
def test_what_setup_wrote_is_read_back_and_removed(user, sample):
    found = registering.registered(host := install_host(sample, user, user / "replica"))
    assert commands.terms_of(host.name, found.server, found.hooks["start"]) == commands.Terms(None)
    for change in registering.plan(host, None):
        registering.apply(change)
    assert [path for path in user.rglob("*") if path.is_file()] == []
