"""Database 6 and `trust.db` 4: branches and brokers. Never edit the samples."""

import json
from dataclasses import replace
from pathlib import Path

import msgspec

from crypto.invitation import Invitation
from replica import Replica
from replica.daemon.service import parts_of, running
from replica.home import Home
from sync import frames
from tests.support.samples import as_known, unpack

SAMPLE = Path(__file__).parent / "v6"


async def contents(home):
    with parts_of(Home.at(unpack(SAMPLE, home))) as parts:
        async with running(replace(parts, open_link=None)) as service:
            memory, chosen = Replica(service), service.following.chosen
            assert (await memory.verify()).ok
            found = {
                "branches": (await memory.branches()).items,
                "selected": (await memory.view("shop")).selected,
                "in the branch": (await memory.view("shop", branch="plan")).selected,
                "brokers": {p: [c.source, c.ways[0].read_password()] for p, c in chosen.items()},
            }
    wire = json.loads((SAMPLE / "wire.json").read_text())
    found["messages"] = [frames.unpack(bytes.fromhex(text)) for text in wire["messages"]]
    found["token"] = Invitation.from_token(wire["token"])
    return json.loads(msgspec.json.encode(found))


async def test_a_home_opens_whole(tmp_path):
    expected = json.loads((SAMPLE / "expected.json").read_text())
    assert as_known(await contents(tmp_path), expected) == expected
