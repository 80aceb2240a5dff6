"""Files as released versions wrote them. Add a folder for a new format; never edit an old one.

The keys in them belong to a cluster that was made for this and thrown away.
"""

import gzip
import json
import shutil
from pathlib import Path

import msgspec
import pytest

from crypto import keyfile
from crypto.channel import Opener
from crypto.invitation import Invitation
from replica import Replica
from replica.daemon import config
from replica.membership.keyring import Keyring
from sync import frames, join
from sync.frames import Kind
from sync.messages import Lane
from tests.support.samples import as_known, unpack
from tests.support.tools import KEY

V1 = Path(__file__).parent / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())
FRAMES = json.loads((V1 / "frames.json").read_text())


@pytest.fixture
def home(tmp_path):
    for key in V1.glob("*.key"):
        Path(shutil.copy(key, tmp_path)).chmod(0o600)
    (tmp_path / "config.toml").write_text("version = 1")
    return tmp_path


async def contents(memory):
    view = await memory.view(valid_at="2026-06-01T00:00:00Z")
    found = {
        "digest": (await memory.status()).digest,
        "selected": view.selected,
        "surfaced_conflicts": view.surfaced_conflicts,
        "history": (await memory.history(*KEY)).items,
        "decisions": (await memory.decisions()).items,
        "quarantine": (await memory.quarantine()).items,
    }
    return as_known(json.loads(msgspec.json.encode(found)), EXPECTED)


async def test_a_database_opens_whole_and_takes_writes(home):
    (home / "replica.db").write_bytes(gzip.decompress((V1 / "replica.db.gz").read_bytes()))
    async with Replica.open(home) as memory:
        assert await contents(memory) == EXPECTED
        assert (await memory.verify()).ok
        assert (await memory.search("東京")).total == 1
        assert len((await memory.correct(*KEY, "2026-04-01", "again")).retracted) == 2


async def test_a_bundle_with_every_kind_of_op_gives_the_same_memory(home):
    async with Replica.open(home) as memory:
        await memory.import_bundle(V1 / "ops.bundle", strict=True)
        assert await contents(memory) == EXPECTED | {"quarantine": []}


def test_a_root_key_and_a_config_are_read(home):
    assert keyfile.read(home / "root.key", "root").key.public == Keyring.load(home).cluster
    loaded = config.load(V1 / "config.toml")
    assert (loaded.broker.endpoints[1].port, loaded.llm.model) == (8884, "judge")


@pytest.mark.parametrize("name", FRAMES["direct"])
def test_an_encrypted_frame_opens(name):
    invitation = Invitation.from_token(FRAMES["token"])  # its secret is the frames' key too
    frame = frames.parse(bytes.fromhex(FRAMES["direct"][name]))
    context = invitation.cluster + frames.header(Kind.DIRECT, frame.sender)
    assert type(frames.unpack(Opener(invitation.secret).open(context, frame.body))).__name__ == name


async def test_a_hello_and_a_join_request_are_understood(home):
    request = frames.parse(bytes.fromhex(FRAMES["join"]))
    assert join.read_request(Invitation.from_token(FRAMES["token"]), request).name == "alpha"
    async with Replica.open(home) as memory:
        protocol = memory._node.replication.protocol
        protocol.receive(bytes.fromhex(FRAMES["hello"]), "", 0)
        assert [peer.name for peer in protocol.session.peers.values()] == ["alpha"]


V2, V3, V4 = (Path(__file__).parent / version for version in ("v2", "v3", "v4"))
"""Databases 2 and 3 with trust file 1, and 4 with 2. Beside 2 are fields added to frames."""


@pytest.mark.parametrize("sample", [V2, V3, V4], ids=["v2", "v3", "v4"])
async def test_a_home_of_a_later_database_format_opens_whole(tmp_path, sample):
    expected = json.loads((sample / "expected.json").read_text())
    unpack(sample, tmp_path)
    async with Replica.open(tmp_path) as memory:
        status, preview = (
            await memory.status(),
            await memory.revoke("bravo", since=expected["since"], dry_run=True),
        )
        found = {
            "digest": status.digest,
            "since": expected["since"],
            "audit": (await memory.audit()).items,
            "invitations": (await memory.invitations()).items,
            "purged": preview.purged,
            "excluded": len(memory._node.store.tries[Lane.EXCLUDED]),
            "values": [claim.value for claim in (await memory.get(*KEY)).claims],
            "history": (await memory.history(*KEY)).items,
            "conflicts": (await memory.conflicts("linked")).items,
            "tokens": (await memory.tokens()).items,
            "stale": (await memory.stale()).items,
        }
        assert as_known(json.loads(msgspec.json.encode(found)), expected) == expected
        assert (await memory.verify()).ok
    (tmp_path / "replica.db").unlink()
    async with Replica.open(tmp_path) as memory:
        assert [m.status for m in (await memory.status()).members] == [
            m.status for m in status.members
        ]


def test_the_fields_that_were_added_to_messages_are_read():
    ping, retire = (
        frames.unpack(bytes.fromhex(m)) for m in json.loads((V2 / "messages.json").read_text())
    )
    assert (ping.state.features, ping.state.excluded, retire.key) == (1, b"e" * 32, b"k" * 32)
