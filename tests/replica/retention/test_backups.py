import shutil
from datetime import UTC, datetime

from replica import Replica
from tests.support.tools import KEY, refusal, run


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


def test_a_full_members_backup_does_not_go_into_a_scoped_home(lab, pair):
    lab.add(["scoped"], pair[0].invite(reads=["team"]).token)
    pair[0].claim(*KEY, "not for the team")
    pair[0].backup(backup := lab.directory / "full.db")
    lab["scoped"].claim("team", "a", "b", "its own")
    lab.stop("scoped")
    assert "scope" in run("restore", backup, home=lab.home("scoped").path, code=1).stderr
    lab.start("scoped")
    assert [claim.value for claim in lab["scoped"].view().selected] == ["its own"]
