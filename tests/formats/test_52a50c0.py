"""Every kind of file that the second release wrote. Never edit the samples.

Its cluster has a replaced root, rotated keys, an erasure, and a scoped and an ephemeral member.
The keys and secrets were made for this, and open nothing else.
"""

import gzip
import json
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import msgspec
import pytest

from crypto import keyfile
from crypto.ids import to_text
from crypto.invitation import Invitation
from replica import Replica
from replica.agents import registering
from replica.daemon import config, restoring
from replica.home import Home
from tests.support.samples import as_known, install_host, unpack
from tests.support.tools import KEY, run

SAMPLE = Path(__file__).parent / "52a50c0"
EXPECTED = json.loads((SAMPLE / "expected.json").read_text())
SECRETS = json.loads((SAMPLE / "secrets.json").read_text())
HOSTS = sorted(path.stem for path in (SAMPLE / "hosts").iterdir())


@pytest.fixture
def home(tmp_path):
    return unpack(SAMPLE / "home", tmp_path)


async def contents(memory):
    status = await memory.status()
    found = {
        "digest": status.digest,
        "root": status.root,
        "members": status.members,
        "history": (await memory.history(*KEY)).items,
        "conflicts": (await memory.conflicts()).items,
        "stale": (await memory.stale()).items,
        "found": [hit.claim.claim_id for hit in (await memory.search("friday")).items],
        "invitations": (await memory.invitations()).items,
        "tokens": (await memory.tokens()).items,
        "audit": (await memory.audit()).items,
    }
    return as_known(json.loads(msgspec.json.encode(found)), EXPECTED)


async def test_a_home_opens_whole_and_keeps_its_search_index(home):
    index = (home / "search.db").open("rb")
    async with Replica.open(home) as memory:
        assert await contents(memory) == EXPECTED
        assert (await memory.verify()).ok
        assert (await memory.correct(*KEY, "never", "again")).retracted
    with index:
        assert index.read() == (home / "search.db").read_bytes()


async def test_a_backup_gives_the_same_memory(home):
    (backup := home / "backup").write_bytes(gzip.decompress((SAMPLE / "backup.db.gz").read_bytes()))
    await restoring.restore(Home.at(home), backup, None)
    async with Replica.open(home) as memory:
        assert await contents(memory) == EXPECTED


async def test_a_bundle_gives_the_same_memory(home):
    (home / "replica.db").unlink()
    async with Replica.open(home) as memory:
        await memory.import_bundle(SAMPLE / "ops.bundle", strict=True)
        found = await contents(memory)
    assert found | {"audit": None} == EXPECTED | {"audit": None}  # which is in order of arrival


async def test_tokens_still_let_their_agents_in(home):
    async with Replica.open(home) as memory:
        await (tokens := memory._service.tokens).load(SAMPLE / "tokens.jsonl")
        for name in ("reader", "filed"):
            assert tokens.find(SECRETS[name]).name == name


def test_a_later_root_key_an_invitation_and_a_config_are_read(tmp_path):
    (key := Path(shutil.copy(SAMPLE / "root.key", tmp_path))).chmod(0o600)
    assert to_text(keyfile.read(key, "root").key.public) == EXPECTED["root"]
    assert to_text(Invitation.from_token(SECRETS["invitation"]).root) == EXPECTED["root"]
    loaded = config.load(SAMPLE / "config.toml")
    assert (loaded.share.advertise, loaded.broker.password_file, loaded.search.model) == (
        "laptop.example",
        "share.password",
        "Xenova/all-MiniLM-L6-v2",
    )


def install(host, user, home):
    return install_host(SAMPLE / "hosts" / f"{host}.json", user, home)


@pytest.mark.skipif(sys.platform != "linux", reason="the samples have Linux's folders")
@pytest.mark.parametrize("name", HOSTS)
def test_what_setup_wrote_is_still_known_as_ours(user, name):
    for change in registering.plan(install(name, user, user / "replica"), None):
        registering.apply(change)
    assert [path for path in user.rglob("*") if path.is_file()] == []


def test_the_commands_that_setup_wrote_still_run(user):
    host = install("codex", user, unpack(SAMPLE / "home", user / "replica"))
    (hook,) = json.loads(host.hooks_file.read_text())["hooks"]["SessionStart"][0]["hooks"]
    answer = json.loads(run(*shlex.split(hook["command"])[1:]).stdout)
    assert "nothing here yet" in answer["hookSpecificOutput"]["additionalContext"]
    run(*tomllib.loads(host.servers_file.read_text())["mcp_servers"]["replica"]["args"])
