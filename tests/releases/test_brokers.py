"""A cluster changes its brokers while a host runs the second release."""

import subprocess

import pytest

from replica.daemon import config
from replica.daemon.config import BrokerConfig
from replica.lab.cluster import free_port, wait_until
from replica.lab.load import SteadyWrites
from tests.releases.conftest import Released
from tests.support import brokers
from tests.support.tools import need, refusal, run


@pytest.mark.long
def test_a_move_from_the_shared_broker_to_mosquitto_loses_nothing(lab, daemon):
    shared, old = daemon.share(f"127.0.0.1:{free_port()}"), Released(lab, "52a50c0")
    for name in ("bravo", "away"):
        run("join", daemon.invite().token, "--name", name, home=lab.home(name).path)
        lab.names.append(name)
    lab.start("bravo", "away")
    old.add("older")
    lab.sync()
    with refusal("refused", "older version was last heard on older"):
        daemon.share(new_password=True)
    (password := lab.directory / "password").write_text(brokers.PASSWORD)
    accounts = lab.directory / "passwd"
    subprocess.check_call(
        [need("mosquitto_passwd"), "-b", "-c", accounts, "team", brokers.PASSWORD]
    )
    closed = {"allow_anonymous true": f"password_file {accounts}"}
    url = f"mqtt://127.0.0.1:{brokers.start_local_mosquitto(lab, closed)}"
    login = "--username", "team", "--password-file", password

    with SteadyWrites({name: lab[name] for name in lab.names}) as writes:
        lab["away"].set_online(False)
        run("broker", "add", url, *login, home=lab.home("alpha").path)
        asked = run("broker", "remove", shared.url, home=lab.home("alpha").path, code=1).stderr
        assert [line.split()[0] for line in asked.splitlines()[1:3]] == ["away:", "older:"]
        run("broker", "remove", shared.url, "--yes", home=lab.home("alpha").path)
        lab["away"].set_online(True)
        run("broker", "add", url, *login, home=lab.home("away").path)
        config.set_sections(
            lab.home("older").config, broker=BrokerConfig(url, "team", str(password))
        )
        lab.stop("older")
        old.start("older")
    lab.sync()
    assert writes.refused == {}
    for name in lab.names:
        assert writes.missing_from(lab[name]) == set()
        assert brokers.PASSWORD not in lab.log(name).read_text()
    wait_until(lambda: [b.url for b in lab["bravo"].brokers().items] == [url], "one broker")
    assert lab["away"].status().healthy
