"""Brokers that members share, on real sockets."""

import asyncio
import shutil
from contextlib import AsyncExitStack

import aiomqtt
import pytest

from crypto.invitation import Invitation
from crypto.keys import SecretKey
from replica import Replica
from replica.brokers import passes
from replica.daemon import config, homes, restoring, shared_broker
from replica.daemon.config import SHARED_PASSWORD
from replica.home import Home
from replica.lab.cluster import free_port
from replica.membership.keyring import read_key
from tests.support.models import status_once
from tests.support.tools import KEY, refusal


class Team:
    """alpha shares, and the others join through its broker."""

    def __init__(self, folder):
        self.folder, self.stacks, self.running, self.listen = folder, {}, {}, {}

    def __getitem__(self, name):
        return self.running[name]

    def home(self, name):
        return Home.at(self.folder / name)

    async def start(self, name):
        stack = self.stacks[name] = AsyncExitStack()
        opening = Replica.open(self.home(name).path, name=name)
        self.running[name] = await stack.enter_async_context(opening)
        return self[name]

    async def stop(self, name):
        await self.stacks.pop(name).aclose()

    async def share(self, name, **options):
        listen = self.listen.setdefault(name, f"127.0.0.1:{free_port()}")
        return await self[name].share(listen, **options)

    async def join(self, name):
        invitation = Invitation.from_token((await self["alpha"].invite()).token)
        broker = config.invited_to(invitation)
        await homes.join_cluster(self.home(name), invitation, name, broker, 30)
        await (await self.start(name)).sync()
        return self[name]

    async def is_on(self, name, *sharers):
        wanted = {f"mqtt://replica@{self.listen[sharer]}" for sharer in sharers}
        return await once(self[name], lambda s: {b.url for b in s.brokers if b.connected} == wanted)

    async def lets_in(self, sharer, password):
        host, port = self.listen[sharer].split(":")
        try:
            async with aiomqtt.Client(host, int(port), username="replica", password=password):
                return True
        except aiomqtt.MqttError:
            return False

    def password(self):
        return (self.home("alpha").path / SHARED_PASSWORD).read_text()


async def once(memory, condition):
    return await asyncio.wait_for(status_once(memory, condition), 60)


@pytest.fixture
async def team(folder, monkeypatch):
    monkeypatch.setattr(shared_broker, "_GRACE_S", 0.2)
    monkeypatch.setattr(shared_broker, "_LOOK_S", 0.1)
    monkeypatch.setattr("sync.mqtt._MAX_BACKOFF_S", 0.2)
    team = Team(folder)
    await team.start("alpha")
    await team.share("alpha")
    await team.join("bravo")
    yield team
    for name in [*team.stacks]:
        await team.stop(name)


async def test_the_others_go_on_while_the_first_host_sleeps_and_are_healthy(team):
    await team.share("bravo")
    await team.is_on("alpha", "alpha", "bravo")
    await team.stop("bravo")
    charlie = await team.join("charlie")  # which hears of bravo's broker only from alpha
    await once(charlie, lambda status: len(status.brokers) == 2)
    for name in ("alpha", "charlie"):
        await team.stop(name)
    bravo, charlie = await team.start("bravo"), await team.start("charlie")
    await charlie.claim(*KEY, "monday", wait_for=1, timeout=30)
    assert (await bravo.get(*KEY)).values == ("monday",)
    assert (await once(charlie, lambda status: status.healthy)).broker.connected
    assert not await team.lets_in("bravo", team.password())


async def test_a_new_address_is_learned_through_another_broker(team):
    await team.share("bravo")
    await team.is_on("alpha", "alpha", "bravo")
    del team.listen["alpha"]
    await team.share("alpha")
    assert (await team.is_on("bravo", "alpha", "bravo")).healthy


async def test_failing_that_status_names_one_command(team):
    del team.listen["alpha"]
    await team.share("alpha")
    status = await once(team["bravo"], lambda s: any(problem.fix for problem in s.problems))
    assert status.problems[0].fix == "replica broker add mqtt://NEW_ADDRESS:PORT"
    await team["bravo"].add_broker(f"mqtt://{team.listen['alpha']}")
    await team["bravo"].claim(*KEY, "monday", wait_for=1, timeout=30)
    await once(team["bravo"], lambda s: s.healthy and s.brokers[-1].source == "member")


@pytest.mark.parametrize("has_config", [True, False])
async def test_members_reconnect_to_a_host_that_was_restored_onto_a_new_disk(team, has_config):
    home, backup = team.home("alpha"), team.folder / "backup"
    await team["alpha"].backup(backup)
    charlie = await team.join("charlie")  # of which the backup knows nothing
    root, settings = read_key(home.root_key, "root"), home.config.read_text()
    for name in ("alpha", "bravo"):
        await team.stop(name)
    shutil.rmtree(home.path)
    if has_config:
        home.path.mkdir()
        home.config.write_text(settings)
    broker = config.load(home.config).broker if has_config else None
    await restoring.restore(home, backup, restoring.NewKeys("alpha", broker, root_key=root))
    await team.start("alpha")
    await team.share("alpha")
    await charlie.claim(*KEY, "monday", wait_for=1, timeout=30)
    assert (await team["alpha"].get(*KEY)).values == ("monday",)


async def test_a_new_password_ends_the_old_one_and_locks_out_no_member(team):
    old, charlie = team.password(), await team.join("charlie")
    await team.stop("bravo")
    assert await team.lets_in("alpha", old)
    await team.share("alpha", new_password=True)
    assert not await team.lets_in("alpha", old)
    await team.start("bravo")
    await charlie.claim(*KEY, "monday", wait_for=2, timeout=30)


async def test_a_revoked_member_loses_its_broker_and_the_others_password(team):
    alpha, old, charlie = team["alpha"], team.password(), await team.join("charlie")
    await team.share("bravo")
    await team.is_on("charlie", "alpha", "bravo")
    invited = await alpha.invite()
    await alpha.revoke("bravo")
    await once(charlie, lambda status: len(status.brokers) == 1)
    await once(alpha, lambda status: "an invitation" in " ".join(status.reminders))
    assert await team.lets_in("alpha", old)
    await alpha.cancel_invitation(invited.id)
    await team.is_on("bravo", "bravo")
    assert not await team.lets_in("alpha", old)
    await charlie.claim(*KEY, "monday", wait_for=1, timeout=30)


async def test_the_inviters_broker_goes_with_it_once_another_is_there(team):
    await team.join("charlie")
    with refusal("refused", "the only broker"):
        await team["alpha"].remove_broker(f"mqtt://{team.listen['alpha']}")
    await team.share("bravo")
    await team.is_on("alpha", "alpha", "bravo")
    await team.is_on("charlie", "alpha", "bravo")
    assert (await team["alpha"].remove_broker(f"mqtt://{team.listen['alpha']}")).unreached == ()
    assert (await once(team["charlie"], lambda s: len(s.brokers) == 1)).brokers[0].member == "bravo"
    await team.stop("alpha")
    assert config.load(team.home("alpha").config) == config.Config()
    await (await team.start("alpha")).claim(*KEY, "monday", wait_for=2, timeout=30)


async def test_a_pass_is_good_for_one_broker_one_member_and_a_short_while(memory, other):
    identity, now_us = other._service.keyring.identity(), 10**15
    made = passes.make(identity, "here:1", now_us)

    def is_good(text, address="here:1", at_us=now_us):
        return passes.is_good(text, memory._node.trust, {address}, at_us)

    assert is_good(made)
    assert not is_good(made, "there:1")
    assert not is_good(made, at_us=now_us + 601 * 10**6)
    stranger = type(identity)(identity.cluster, SecretKey.generate(), identity.chain)
    for text in ("", "é", made[:-8], made[4:], passes.make(stranger, "here:1", now_us)):
        assert not is_good(text)
    await memory.revoke("bravo")
    assert not is_good(made)


async def test_the_only_broker_does_not_leave_its_members_stranded(team):
    with refusal("refused", "last admin.*bravo may know no broker"):
        await team["alpha"].leave()
    await team["alpha"].claim(*KEY, "still taken")


async def test_a_revocation_reaches_those_who_are_only_on_the_revoked_hosts_broker(team):
    alpha, charlie = team["alpha"], await team.join("charlie")
    await team.share("bravo")
    for name in ("alpha", "charlie"):
        await team.is_on(name, "alpha", "bravo")
    await alpha.remove_broker(f"mqtt://{team.listen['alpha']}")
    assert "charlie may know no other" in (await alpha.revoke("bravo")).warnings[-1]
    await once(charlie, lambda status: any(m.status == "revoked" for m in status.members))
    await team.share("alpha")
    await team.is_on("charlie", "alpha")
