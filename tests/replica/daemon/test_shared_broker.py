"""The broker that `replica share` runs."""

import asyncio
import socket

import aiomqtt
import pytest

from crypto.invitation import Invitation
from replica import Replica
from replica.daemon import config, homes
from replica.daemon.config import SHARED_PASSWORD, BrokerConfig
from replica.home import Home
from replica.lab.cluster import free_port, is_listening
from sync.broker import embedded_broker
from tests.support.models import status_once
from tests.support.tools import KEY, refusal


async def test_it_asks_for_its_password_comes_back_and_can_be_swapped(tmp_path):
    first, second, port = Home.at(tmp_path / "a"), Home.at(tmp_path / "b"), free_port()
    async with Replica.open(first.path, name=homes.host_name()) as alpha:
        await alpha.share(f"127.0.0.1:{port}")
        invitation = Invitation.from_token((await alpha.invite()).token)
        for password in (None, "a guess"):
            with pytest.raises(aiomqtt.MqttError):
                async with aiomqtt.Client(
                    "127.0.0.1", port, username="replica", password=password, timeout=0.5
                ):
                    pass
        broker = BrokerConfig(invitation.broker_url, password_file=SHARED_PASSWORD)
        joined = await homes.join_cluster(second, invitation, None, broker, 30)
        assert joined.name.startswith(f"{homes.host_name()}-")
    assert "# rotate_after" in first.config.read_text()
    async with Replica.open(first.path) as alpha, Replica.open(second.path) as bravo:
        await bravo.claim(*KEY, "monday", wait_for=1, timeout=30)
    (first.path / SHARED_PASSWORD).write_text("an older one")
    async with Replica.open(first.path), Replica.open(second.path) as bravo:
        await bravo.sync(timeout=30)
    real = BrokerConfig(f"mqtt://127.0.0.1:{(port := free_port())}")
    for home in (first, second):
        config.set_sections(home.config, broker=real)
    async with (
        embedded_broker("127.0.0.1", port),
        Replica.open(first.path) as alpha,
        Replica.open(second.path) as bravo,
    ):
        assert (await alpha.claim(*KEY, "friday", wait_for=1, timeout=30)).status == "conflict"
        assert Invitation.from_token((await alpha.invite()).token).broker_password is None
        offered = await alpha.invite(broker=(await alpha.share()).url)
        assert Invitation.from_token(offered.token).broker_password == "an older one"


async def test_a_port_that_is_taken_is_an_error_and_later_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr("replica.daemon.shared_broker._RETRY_S", (0.05, 0.05))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        async with Replica.open(tmp_path, name="alpha") as memory:
            with refusal("refused", "can't listen"):
                await memory.share(listen)
            with refusal("invalid_request", "HOST:PORT"):
                await memory.share("nowhere")
        assert config.load(tmp_path / "config.toml").broker is None
        config.set_sections(tmp_path / "config.toml", share=config.ShareConfig(listen))
        async with Replica.open(tmp_path) as memory:
            assert "can't listen" in (await memory.status()).warnings[0]
            taken.close()
            await asyncio.wait_for(status_once(memory, lambda status: status.healthy), 30)


@pytest.mark.parametrize(
    ("listen", "advertise", "expected"),
    [
        (":1", None, "own:1"),
        ("[::1]:1", None, "[::1]:1"),
        (":1", "nas", "nas:1"),
        (":1", "fd00::2", "[fd00::2]:1"),
        (":1", "nas:2", "nas:2"),
    ],
)
def test_invitations_name_an_address_that_others_can_use(listen, advertise, expected):
    assert str(config.ShareConfig(listen, advertise).advertised("own")) == expected


@pytest.mark.parametrize("left", [None, ""], ids=["lost", "empty"])
async def test_without_its_password_a_host_works_alone_and_opens_no_broker_to_all(tmp_path, left):
    async with Replica.open(tmp_path, name="alpha") as alpha:
        await alpha.share(f"127.0.0.1:{(port := free_port())}")
    (file := tmp_path / SHARED_PASSWORD).unlink()
    if left is not None:
        file.write_text(left)
    async with Replica.open(tmp_path) as alpha:
        await alpha.claim(*KEY, "still taken")
        assert SHARED_PASSWORD in " ".join((await alpha.status()).warnings)
        assert not is_listening(port)
