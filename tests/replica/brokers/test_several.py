"""Replicas on several brokers at once, on virtual time."""

import asyncio

import pytest
from msgspec.structs import replace

from crypto.statements import BrokerSet
from replica.brokers.known import offered_place
from replica.daemon.config import BrokerConfig, Config
from replica.store.local import trust_file
from sync import frames
from sync.frames import Kind
from sync.messages import Brokers, Login, Offer
from tests.simulation.checks import check_quiet
from tests.simulation.network import FIRST
from tests.simulation.world import Disk, simulated
from tests.support.tools import KEY, claims, refusal

SECOND = "mqtt://second"
PASSWORD = "zqxjkv of the second"


async def with_two(world, count=3, scopes=()):
    hosts = await world.cluster(count, scopes)
    world.network.passwords["second"] = PASSWORD
    assert (await hosts[0].add_broker(SECOND, username="u", password=PASSWORD)).unreached == ()
    return hosts


async def connected(host):
    return [broker.url for broker in (await host.status()).brokers if broker.connected]


async def states(host):
    return {peer.name: peer.state for peer in (await host.status()).peers}


def received(host):
    return sum(wire.state.bytes_received for wire in host.wires)


@simulated
async def test_every_host_follows_an_admin_and_no_op_holds_the_password(world):
    admin, bravo, scoped = await with_two(world, scopes=[("project",)])
    assert await connected(scoped) == [f"mqtt://{FIRST}", SECOND]
    held = b"".join(content for (content,) in admin.disk.db.execute("SELECT content FROM ops"))
    assert PASSWORD.encode() not in held + b"".join(sent.frame for sent in world.network.sent)
    assert (await bravo.audit()).items[-1].summary == f"added the broker {SECOND}"
    dropped = (await bravo.status()).broker.frames_dropped
    await admin.claim(*KEY, "by both paths", wait_for=2)
    await check_quiet(world)
    assert (await bravo.status()).broker.frames_dropped == dropped
    with refusal("not_admin"):
        await bravo.remove_broker(SECOND)
    await admin.remove_broker("mqtt://second:1883")
    await world.settle()
    await asyncio.sleep(1)
    assert await connected(bravo) == [f"mqtt://{FIRST}"]
    with refusal("refused", "the only broker"):
        await admin.remove_broker(f"mqtt://{FIRST}")


@simulated
async def test_a_broker_is_tried_before_it_is_added(world):
    (admin,) = await world.cluster(1)
    world.network.passwords["second"] = PASSWORD
    with refusal("refused", "Nothing was changed"):
        await admin.add_broker(SECOND, username="u", password="wrong")
    with refusal("invalid_request", "may hold a secret"):
        await admin.add_broker("wss://second/mqtt?token=1")
    assert (await admin.brokers()).total == 1


@simulated
async def test_hosts_that_share_only_some_brokers_converge(world):
    alpha, bravo, charlie = await with_two(world)
    world.network.keep_out([(alpha.name, "second"), (charlie.name, FIRST)])
    await alpha.claim(*KEY, "monday")
    await charlie.claim(*KEY, "friday")
    await world.settle()
    await asyncio.sleep(1)
    assert (await states(alpha))[charlie.name] == "away"
    assert await alpha.codes() == ["broker_unreachable"]
    assert (await bravo.status()).healthy


@simulated
async def test_a_will_on_one_broker_ends_nothing_on_another(world):
    alpha, bravo = await with_two(world, 2)
    world.network.keep_out([(bravo.name, FIRST)])
    for _ in range(100):
        await asyncio.sleep(0.01)
        assert await states(alpha) == {bravo.name: "in_sync"}
    await bravo.crash()
    await asyncio.sleep(0.1)
    assert await states(alpha) == {bravo.name: "away"}


@simulated
async def test_hellos_that_are_replayed_from_another_broker_silence_nobody(world):
    alpha, bravo = await with_two(world, 2)
    world.network.keep_out([(alpha.name, "second"), (bravo.name, "second")])
    run = alpha.node.replication.protocol.session.run
    for sent in [*world.network.sent]:
        if sent.broker == "second" and frames.parse(sent.frame).kind is Kind.HELLO:
            world.network.carry("eavesdropper", run, sent.frame)
    await check_quiet(world)
    assert await states(alpha) == {bravo.name: "in_sync"}


@simulated
async def test_two_names_for_one_broker_do_no_harm(world):
    alpha, bravo = await world.cluster(2)
    world.network.aliases["alias"] = FIRST
    await alpha.add_broker("mqtt://alias")
    world.network.keep_out([(bravo.name, "alias")])
    await check_quiet(world)
    assert await states(alpha) == {bravo.name: "in_sync"}


@simulated
async def test_bulk_data_takes_one_path(world):
    async def catching_up(host):
        before = received(host)
        await host.set_online(True)
        await world.settle()
        await host.set_online(False)
        return received(host) - before

    alpha, bravo = await world.cluster(2)
    await bravo.set_online(False)
    await alpha.batch(claims(1000, "one"))
    await asyncio.sleep(1)
    with_one = await catching_up(bravo)
    await alpha.add_broker(SECOND)
    await catching_up(bravo)
    await alpha.batch(claims(1000, "two"))
    await asyncio.sleep(1)
    assert with_one * 0.9 < await catching_up(bravo) < with_one * 1.1
    assert all(wire.state.connections for wire in bravo.wires)


@pytest.mark.parametrize("frozen", [FIRST, "second"])
@simulated
async def test_a_pull_moves_off_a_broker_that_has_frozen(world, frozen):
    alpha, bravo = await with_two(world, 2)
    world.network.frozen.add(frozen)
    await alpha.batch(claims(10, value="-" * 40_000))
    await world.until(lambda: alpha.root == bravo.root, "the pull", 10)
    await asyncio.sleep(30)
    assert await bravo.codes() == ["broker_silent"]


@simulated
async def test_nobody_is_retired_while_a_broker_is_out_of_reach(world):
    (admin,) = await world.cluster(1)
    pod = await world.join("pod", (await admin.invite(ephemeral_s=30)).token)
    await admin.add_broker(SECOND)
    world.network.keep_out([(admin.name, "second"), (pod.name, FIRST)])
    await asyncio.sleep(400)
    assert not any(member.retired for member in (await admin.status()).members)
    await pod.set_online(False)
    world.network.keep_out([])
    await asyncio.sleep(50)
    assert any(member.retired for member in (await admin.status()).members)


@simulated
async def test_a_removal_names_those_who_know_no_other_and_does_what_it_showed(world):
    alpha, bravo, away, strict = await world.cluster(4)
    strict.config = Config(broker=BrokerConfig(f"mqtt://{FIRST}", learn=False))
    await strict.restart()
    await away.set_online(False)
    await asyncio.sleep(2)
    await alpha.add_broker(SECOND)
    preview = await alpha.remove_broker(f"mqtt://{FIRST}", dry_run=True)
    advice = {one.name: one.advice for one in preview.unreached}
    assert advice.keys() == {away.name, strict.name}
    assert ("is away" in advice[away.name], "learn" in advice[strict.name]) == (True, True)
    await away.set_online(True)
    await asyncio.sleep(5)
    with refusal("plan_changed"):
        await alpha.remove_broker(f"mqtt://{FIRST}", plan=preview.plan)
    await alpha.remove_broker(f"mqtt://{FIRST}")
    await world.settle()
    world.network.keep_out((name, FIRST) for name in world.hosts)
    await bravo.claim(*KEY, "monday", wait_for=2)
    status = await bravo.status()
    assert (status.healthy, "edit config.toml" in status.reminders[0]) == (True, True)


@pytest.mark.parametrize("lost", ["database", "trust.db"])
@simulated
async def test_a_host_that_loses_a_file_finds_its_way_back(world, lost):
    alpha, bravo = await with_two(world, 2)
    await alpha.claim(*KEY, "monday", wait_for=1)
    world.network.keep_out([(bravo.name, FIRST)])
    await bravo.crash()
    if lost == "database":
        bravo.disk = Disk(world.rng)
    else:
        bravo.trust_db = trust_file.open_file(None)
    await bravo.start()
    if lost == "trust.db":  # the password went with it
        assert f"broker add {SECOND} --username" in await bravo.warnings()
        assert not (await bravo.add_broker(SECOND, username="u", password=PASSWORD)).everywhere
    await alpha.claim(*KEY, "friday", wait_for=1)
    assert await bravo.values(*KEY) == ["monday", "friday"]


@simulated
async def test_nothing_that_is_announced_sends_a_password_to_another_broker(world):
    admin, liar, victim = await with_two(world)
    (login,) = admin.service.following.known.logins
    await admin.offer(
        admin.sign("BrokerSet", None, BrokerSet("mqtt://evil", 1, login=login.digest), admin=True)
    )
    await liar.offer(liar.sign("BrokerSet", None, BrokerSet("mqtt://worse", 1)))
    following = liar.service.following
    for address in ("second:1883", "evil:1883", "evil:1883/a b", ""):
        offer, wrong = (
            Offer(following.member, address, "mine"),
            Login(SECOND, "u", "wrong", login.salt),
        )
        following._told = Brokers((offer,), (replace(login, url="mqtt://evil"), wrong))
        liar.node.replication.tell_of_brokers(following._told.digest)
        following.apply = lambda: asyncio.sleep(0)
        await asyncio.sleep(5)
        offers = victim.service.following.known.offers
        assert [held.offer for held in offers] == ([offer] if offered_place(offer) else [])
    assert {broker for broker, shown in world.network.shown if shown == PASSWORD} == {"second"}
    assert await connected(victim) == [f"mqtt://{FIRST}", SECOND]
