"""A team whose hosts each have a network of their own, and lose or change it."""

import json
import os
import signal
from contextlib import ExitStack

import pytest

from replica.lab.cluster import wait_until
from scripts.faultrun.hosts import Hosts
from tests.support.tools import KEY, need

pytestmark = [pytest.mark.long, pytest.mark.skipif(os.geteuid() != 0, reason="it needs root")]
NAMES = "alpha", "bravo", "charlie", "delta"


@pytest.fixture
def hosts(folder):
    need("ip")
    with ExitStack() as stack:
        hosts = Hosts(folder)
        hosts.wire(NAMES, stack)
        stack.callback(hosts.close)
        yield hosts


def is_on(hosts, name, *addresses):
    found = {b.url.partition("@")[2] for b in hosts[name].brokers().items if b.connected}
    return found == {f"10.77.0.{address}:1883" for address in addresses}


def test_a_team_outlives_its_first_host_and_follows_one_that_moves(hosts):
    def join(name, token):
        hosts.run(name, "join", token, "--name", name)
        hosts.start(name)
        hosts[name].sync()

    hosts.run("alpha", "init", "--name", "alpha")
    hosts.start("alpha")
    for name in ("bravo", "charlie"):
        join(name, json.loads(hosts.run("alpha", "share", "--json"))["token"])
    hosts.run("bravo", "share")
    wait_until(lambda: is_on(hosts, "charlie", 2, 3), "the second broker")

    hosts.readdress("alpha", None)
    hosts.stop("alpha", how=signal.SIGKILL)
    hosts["charlie"].claim(*KEY, "monday", wait_for=1)
    hosts.run("charlie", "admin", "add", "--root-key", hosts.home("alpha").root_key)
    hosts.run("charlie", "member", "revoke", "alpha", "--yes")
    hosts.run(
        "charlie", "admin", "revoke", "alpha", "--root-key", hosts.home("alpha").root_key, "--yes"
    )
    join("delta", json.loads(hosts.run("charlie", "share", "--json"))["token"])
    assert hosts["delta"].get(*KEY).values == ("monday",)
    wait_until(lambda: all(is_on(hosts, name, 3, 4) for name in NAMES[1:]), "both brokers")

    configs = [hosts.home(name).config.read_text() for name in NAMES]
    hosts.readdress("bravo", 33)
    wait_until(lambda: all(is_on(hosts, name, 33, 4) for name in NAMES[1:]), "the new address", 60)
    hosts.stop("charlie")
    hosts["delta"].claim(*KEY, "friday", wait_for=1)
    assert configs == [hosts.home(name).config.read_text() for name in NAMES]
    assert hosts["delta"].status().warnings == ()
