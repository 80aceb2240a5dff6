"""What a home keeps outside the op-set, when it is lost, old or half written."""

import asyncio
import shutil

import pytest

from crypto.ids import to_text
from replica import Replica
from replica.store.local import trust_file
from tests.simulation.world import Disk, copy_of, simulated
from tests.support.tools import KEY, refusal, run


async def restart(host, **files):
    await host.crash()
    vars(host).update(files)
    await host.start()
    await asyncio.sleep(30)


async def admins(host):
    members = (await host.status()).members
    return {m.name for m in members if (m.role, m.status) == ("admin", "active")}


@pytest.mark.parametrize("harm", ["lost", "old"])
@simulated
async def test_a_revoked_admin_stays_out_when_the_root_is_replaced_without_trust_db(world, harm):
    alpha, bravo, _ = await world.cluster(3)
    await world.make_admin(bravo)
    await world.settle()
    old = copy_of(alpha.trust_db)
    second = await world.replace_root(alpha, world.root)
    await world.revoke_admin(alpha, bravo)
    await asyncio.sleep(10)
    since = world.now
    await asyncio.sleep(10)
    await restart(alpha, trust_db=old if harm == "old" else trust_file.open_file(None))
    assert (alpha.pin, await admins(alpha)) == (second.key.public, {"host0"})
    await world.replace_root(alpha, since=since)
    assert await admins(alpha) == {"host0"}


@simulated
async def test_a_time_from_before_what_trust_db_can_tell_is_refused(world):
    alpha, _ = await world.cluster(2)
    await asyncio.sleep(10)
    since = world.now
    await asyncio.sleep(10)
    await world.replace_root(alpha, world.root)
    await restart(alpha, trust_db=trust_file.open_file(None))
    with refusal("refused", "trust.db is newer than `since`"):
        await world.replace_root(alpha, since=since)


@simulated
async def test_a_lost_trust_db_is_a_problem_only_if_more_than_trust_was_in_it(world):
    alpha, bravo = await world.cluster(2)
    await alpha.create_token("bot")
    await asyncio.sleep(1)
    for host in (alpha, bravo):
        await restart(host, trust_db=trust_file.open_file(None))
    await restart(alpha)
    assert (await alpha.codes(), await bravo.codes()) == (["trust_file_lost"], [])
    assert (await alpha.tokens()).total == 0
    await alpha.dismiss("trust_file_lost")
    await restart(alpha)
    assert await alpha.codes() == []


@pytest.mark.parametrize("what", ["the whole home", "trust.db"])
@pytest.mark.parametrize("act", ["token", "invitation"])
@simulated
async def test_an_old_copy_that_undoes_a_revocation_is_a_problem_until_dismissed(world, what, act):
    alpha, bravo = await world.cluster(2)
    await alpha.create_token("bot")
    invited = await alpha.invite()
    await asyncio.sleep(1)
    image = alpha.image()
    await (alpha.revoke_token("bot") if act == "token" else alpha.cancel_invitation(invited.id))
    await asyncio.sleep(1)
    await restart(bravo)  # so it knows from its disk
    if what == "trust.db":
        await bravo.crash()
    await restart(alpha, **image._asdict() if what != "trust.db" else {"trust_db": image.trust_db})
    await restart(alpha)
    (problem,) = [p for p in (await alpha.status()).problems if p.code == "put_back"]
    assert problem.fix == "replica dismiss put_back"
    await alpha.dismiss("put_back")
    await restart(alpha)
    assert "put_back" not in await alpha.codes()


@simulated
async def test_crashes_rotations_and_a_restored_database_are_not_taken_for_an_old_copy(world):
    alpha, bravo = await world.cluster(2)
    backup = Disk(world.rng, bravo.disk)
    backup.db.execute("DELETE FROM meta WHERE name = 'complete_since'")
    for turn in range(3):
        await bravo.create_token(f"bot{turn}")
        await bravo.claim(*KEY, turn)
        await restart(bravo)
        await bravo.revoke_token(f"bot{turn}")
        await bravo.rotate_key()
    await restart(bravo, disk=backup)
    assert await alpha.codes() == await bravo.codes() == []


@simulated
async def test_an_empty_database_with_only_a_scoped_peer_is_unhealthy_and_says_whom_it_needs(world):
    alpha, bravo, scoped = await world.cluster(3, [("team",)])
    await bravo.claim(*KEY, "held by those without a scope", wait_for=1)
    await alpha.crash()
    await restart(bravo, disk=Disk(world.rng))
    status = await bravo.status()
    (problem,) = status.problems
    assert (status.healthy, problem.code) == (False, "not_caught_up")
    assert alpha.name in problem.message
    assert scoped.name not in problem.message
    await alpha.start()
    await asyncio.sleep(30)
    assert (await bravo.codes(), len(await bravo.values(*KEY))) == ([], 1)


@simulated
async def test_a_database_that_is_wider_than_the_scope_is_refused(world):
    alpha, scoped = await world.cluster(2, [("team",)])
    await alpha.claim(*KEY, "not for the team")
    await scoped.crash()
    scoped.disk = Disk(world.rng, alpha.disk)
    with refusal("refused", "scope"):
        await scoped.start()


@simulated
async def test_a_host_with_an_old_root_is_named_until_it_is_heard_or_revoked(world):
    alpha, *others = await world.cluster(3)
    root = await world.replace_root(alpha)
    await asyncio.sleep(30)
    for host in others:
        await host.crash()
    await restart(alpha)
    assert (await alpha.codes()).count("other_root") == 2
    await alpha.revoke(others[0].name)
    assert (await alpha.codes()).count("other_root") == 1
    await others[1].start()
    await others[1].pin_root(to_text(root.key.public))
    await asyncio.sleep(30)
    assert await alpha.codes() == []


async def test_a_lone_replica_that_lost_its_database_says_so(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        await memory.claim(*KEY, 1)
    for file in tmp_path.glob("replica.db*"):
        file.unlink()
    async with Replica.open(tmp_path) as memory:
        assert [problem.code for problem in (await memory.status()).problems] == ["not_caught_up"]
        await memory.dismiss("not_caught_up")
        assert (await memory.status()).healthy
        with refusal("invalid_request", "end with their cause"):
            await memory.dismiss("clock_skew")


@pytest.mark.parametrize("name", ["trust.db", "member.key", "admin.key"])
async def test_a_half_written_file_is_named_and_costs_no_claim(tmp_path, name):
    async with Replica.open(home := tmp_path / "home", name="alpha") as memory:
        await memory.claim(*KEY, 1)
    whole = (home / name).read_bytes()
    (home / name).write_bytes(whole[: len(whole) // 2])
    with refusal("storage" if name == "trust.db" else "bad_key_file", name):
        async with Replica.open(home):
            pass
    if name == "member.key":
        (home / name).write_bytes(whole)
    else:
        shutil.move(home / name, tmp_path)
    async with Replica.open(home) as memory:
        codes = [problem.code for problem in (await memory.status()).problems]
        assert (await memory.get(*KEY)).values == (1,)
    assert codes == (["admin_key_missing"] if name == "admin.key" else [])


def test_a_member_whose_config_was_emptied_says_that_it_has_no_broker(lab, pair):
    lab.stop("bravo")
    lab.home("bravo").config.write_text("")
    lab.start("bravo")
    assert [problem.code for problem in pair[1].status().problems] == ["no_broker"]
    pair[1].dismiss("no_broker")
    assert pair[1].status().healthy


async def test_an_old_member_key_takes_no_writes(tmp_path):
    async with Replica.open(tmp_path, name="alpha") as memory:
        old = (tmp_path / "member.key").read_bytes()
        await memory.rotate_key()
    (tmp_path / "member.key").write_bytes(old)
    async with Replica.open(tmp_path) as memory:
        assert "key_revoked" in [problem.code for problem in (await memory.status()).problems]
        with refusal("revoked"):
            await memory.claim(*KEY, 1)


def test_an_old_admin_key_makes_no_admin_and_the_new_one_is_missed(lab, daemon):
    home = lab.home("alpha")
    old = (file := home.path / "admin.key").read_bytes()
    run("admin", "rotate", "--root-key", home.root_key, "--alone", home=home.path)
    lab.stop("alpha")
    file.write_bytes(old)
    lab.start("alpha")
    assert [problem.code for problem in daemon.status().problems] == ["admin_key_missing"]
    with refusal("not_admin"):
        daemon.compact()
