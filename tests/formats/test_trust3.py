"""`trust.db` at version 3, and the fields that came with it. Never edit the samples."""

import json
from pathlib import Path

import msgspec

from replica import Replica
from sync import frames
from sync.messages import Aside
from tests.support.samples import as_known, unpack
from tests.support.tools import KEY

SAMPLE = Path(__file__).parent / "trust3"


async def contents(home):
    async with Replica.open(unpack(SAMPLE, home)) as memory:
        assert (await memory.verify()).ok
        found = {
            "problems": [problem.code for problem in (await memory.status()).problems],
            "history": (await memory.history(*KEY)).items,
            "tokens": (await memory.tokens()).items,
            "audit": (await memory.audit(tokens=True)).items,
            "erasures": (await memory.erasures()).items,
        }
    return json.loads(msgspec.json.encode(found))


async def test_a_home_opens_whole(tmp_path):
    expected = json.loads((SAMPLE / "expected.json").read_text())
    assert as_known(await contents(tmp_path), expected) == expected


def test_an_aside_is_read():
    pong = frames.unpack(bytes.fromhex((SAMPLE / "pong.hex").read_text()))
    assert pong.aside == Aside(2, 1, b"e" * 32, is_stuck=False)
