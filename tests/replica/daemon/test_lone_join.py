"""Making a home, and joining with one, can be cut short at any step."""

import asyncio
import shutil
from unittest import mock

import pytest

from crypto import keyfile
from crypto.invitation import Invitation
from replica import Client, Replica
from replica.daemon import background, config, homes, restoring
from replica.daemon.lone_join import move
from replica.daemon.lone_join.command import join_and_start
from replica.daemon.service import INDEX
from replica.facts.writing import writes
from replica.home import Home
from replica.memory.contracts import Functions
from replica.retention import backups, reclaiming
from tests.support.tools import KEY, claims, refusal


def test_a_founding_that_was_cut_short_is_done_again(user):
    home, write = Home.locate(), keyfile.write

    def only_the_root(path, credential):
        if credential.rank != "root":
            raise OSError
        write(path, credential)

    with mock.patch.object(keyfile, "write", only_the_root), pytest.raises(OSError):  # noqa: PT011
        homes.found_cluster(home, "a", None)
    homes.found_cluster(home, "a", None)
    assert len({keyfile.read(path, path.stem).cluster for path in home.path.glob("*.key")}) == 1


def cut_short_join(home, admin, monkeypatch):
    """As if the command were killed just before it restarts the daemon."""
    invitation, start = Invitation.from_token(admin.invite().token), background.start

    def unless_moving(home, tell):
        if home.move.exists():
            raise EOFError
        return start(home, tell)

    with monkeypatch.context() as patched:
        patched.setattr(background, "start", unless_moving)
        with pytest.raises(EOFError):
            join_and_start(home, invitation, "b", config.invited_to(invitation), 20, print)


async def open_and_fail(home, owner, step, *effects):
    real, left = getattr(owner, step), [*effects]

    def then(*arguments, **options):
        if not left:
            raise EOFError
        left.pop()
        return real(*arguments, **options)

    with mock.patch.object(owner, step, then), pytest.raises(EOFError):
        async with Replica.open(home.path):
            pass


def test_a_join_that_was_cut_short_is_finished_by_the_next_start(user, pair, monkeypatch):
    home, told, daemon = Home.locate(), [], pair[0]
    background.ensure(home, told.append)
    with Client() as lone:
        lone.claim(*KEY, "carried")
        lone.retract(namespace=KEY[0], subject=KEY[1], predicate=KEY[2], value=0, reason="never")
    cut_short_join(home, daemon, monkeypatch)
    background.ensure(home, told.append)
    daemon.sync(2)
    assert (daemon.get(*KEY).values, "bans are not carried" in told[-1]) == (("carried",), True)
    assert not home.move.exists()


async def test_a_move_resumes_under_any_start_and_carries_each_fact_once(user, pair, monkeypatch):
    home = Home.locate()
    async with Replica.open(home.path, name="lone") as lone:
        first, *_ = (await lone.batch(claims(50))).results
        await lone.claim("bulk", "so", "is", 1, derived_from=[first.claim_id], sources=["a.md"])
    await asyncio.to_thread(cut_short_join, home, pair[0], monkeypatch)
    background.stop(home)
    monkeypatch.setattr(reclaiming, "_BATCH_CLAIMS", 20)
    await open_and_fail(home, config, "set_sections")
    with refusal("refused", "cut short"):
        homes.found_cluster(home, "other", None)
    await open_and_fail(home, writes, "write", *range(3))
    await open_and_fail(home, move, "write_private")
    async with Replica.open(home.path) as memory:
        assert len((await memory.view("bulk")).selected) == (await memory.recent()).total == 51
        assert [len((await memory.get("bulk", f"s{n:06}", "is")).claims) for n in (0, 49)] == [1, 1]
        assert ((await memory.stale()).total, home.move.exists()) == (0, False)


async def test_a_move_that_an_earlier_release_left_half_done_brings_nothing_back(tmp_path):
    """That release served in the middle of one, so facts may have been corrected or erased."""
    async with Replica.open(old := tmp_path / "home/before-join-1", name="lone") as lone:
        await lone.batch(claims(30))
    home = Home.at(tmp_path / "home")
    async with Replica.open(home.path, name="joined") as memory:
        with (
            mock.patch.object(reclaiming, "_BATCH_CLAIMS", 20),
            backups.opened_copy(old / "replica.db", tmp_path / "c", Functions(), INDEX) as found,
        ):
            whole = [*reclaiming._in_order(found)]
            with mock.patch.object(reclaiming, "_in_order", return_value=whole[:20]):
                await reclaiming.carry_over(memory._node, found)
        await memory.correct("bulk", "s000003", "is", "corrected", "checked")
        await memory.erase([(await memory.get("bulk", "s000005", "is")).claims[0].claim_id], "oops")
    home.move.parent.mkdir()
    move.begin(home, old)
    async with Replica.open(home.path) as memory:
        values = [claim.value for claim in (await memory.view("bulk")).selected]
    assert values == [0, 1, 2, "corrected", 4, *range(6, 30)]


async def test_a_restore_as_a_new_cluster_that_was_cut_short_is_finished_too(tmp_path, memory):
    await memory.batch(claims(30))
    await memory.backup(backup := tmp_path / "backup.db")
    home = Home.at(tmp_path / "new")
    for owner, step in ((homes, "found_cluster"), (reclaiming, "carry_over")):
        with mock.patch.object(owner, step, side_effect=EOFError), pytest.raises(EOFError):
            await restoring.restore(home, backup, restoring.NewKeys("delta", None))
    async with Replica.open(home.path) as restored:
        assert (await restored.recent()).total == 30


async def test_a_move_whose_folder_is_gone_stops_the_start_and_says_how_to_go_on(tmp_path):
    async with Replica.open(tmp_path, name="joined"):
        pass
    (home := Home.at(tmp_path)).move.parent.mkdir()
    move.begin(home, tmp_path / "before-join-1")
    with refusal(
        "invalid_file", f"before-join-1 are not all brought in.*delete {home.move.parent}"
    ):
        async with Replica.open(tmp_path):
            pass
    shutil.rmtree(home.move.parent)
    async with Replica.open(tmp_path) as memory:
        assert (await memory.status()).healthy
