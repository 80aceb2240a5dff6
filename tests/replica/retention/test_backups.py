import shutil
from datetime import UTC, datetime

from replica import Replica
from tests.support.tools import KEY, refusal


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
