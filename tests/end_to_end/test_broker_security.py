"""Mosquitto with TLS, passwords and an ACL, from configs/."""

from functools import partial

import pytest

from replica.lab.cluster import wait_until
from tests.support.brokers import PASSWORD
from tests.support.tools import KEY, run


def trouble(lab, name, settings):
    """What a new replica with these settings says, in status and in its log."""
    lab.broker, lab.names = settings, []
    lab.add([name])
    error = wait_until(lambda: lab[name].status().broker.error, "a verdict")
    assert error in lab[name].status().warnings
    assert error in lab.log(name).read_text()
    assert "horse" not in lab.log(name).read_text()
    return error


def test_replicas_meet_over_tls_and_websockets(lab, secure):
    settings = secure()
    lab.broker = settings()
    lab.add(["alpha"])
    access = settings("wss")
    options = ["--broker", access.url, "--username", "replica", "--ca-file", access.ca_file]
    join = partial(run, "join", lab["alpha"].invite().token, "--name", "bravo", *options)
    (wrong := lab.directory / "wrong").write_text("wrong")
    home = lab.home("bravo").path
    assert "user name or password" in join("--password-file", wrong, home=home, code=1).stderr
    join("--password-file", access.password_file, home=home)
    lab.start("bravo")
    lab["bravo"].claim(*KEY, "secure", wait_for=1, timeout=60)
    assert lab["alpha"].get(*KEY).values == ("secure",)


def test_a_wrong_password_certificate_or_host_name_has_its_own_message(lab, secure, folder):
    settings = secure()
    (folder / "wrong").write_text("wrong horse")
    wrong = settings(password_file=str(folder / "wrong"))
    assert "refused the user name or password" in trouble(lab, "a", wrong)
    assert "is not trusted (unable to get local issuer" in trouble(lab, "b", settings(ca_file=None))
    assert "Hostname mismatch" in trouble(lab, "c", settings(host="localhost"))


@pytest.mark.long
def test_a_broker_can_demand_a_client_certificate(lab, secure, folder):
    settings = secure({"# cafile": "cafile", "# require_certificate": "require_certificate"})
    assert "client certificate" in trouble(lab, "without", settings())
    files = {
        "cert_file": str(folder / "certs/client.pem"),
        "key_file": str(folder / "certs/client.key"),
    }
    lab.broker, lab.names = settings(**files), []
    lab.add(["alpha", "bravo"])
    assert lab["alpha"].sync().peers == ("bravo",)


def test_an_acl_that_silently_drops_our_publishes_is_named_in_status(lab, secure):
    lab.broker = secure(acl=lambda text: text.replace("readwrite", "read"))()
    lab.add(["alpha"])
    lab.wait_for_broker("alpha")
    assert "ACL" in wait_until(lambda: lab["alpha"].status().warnings, "a warning")[0]
    assert not lab["alpha"].status().healthy


def test_a_corrected_password_file_needs_no_restart(lab, secure, folder):
    settings = secure()
    (changing := folder / "changing").write_text("old horse")
    assert "password" in trouble(lab, "alpha", settings(password_file=str(changing)))
    changing.write_text("")
    wait_until(lambda: "is empty" in lab["alpha"].status().broker.error, "the file to be read")
    changing.write_text(PASSWORD)
    wait_until(lambda: lab["alpha"].status().broker.connected, "a connection")


def test_a_drill_runs_on_a_broker_with_tls_and_a_password(secure):
    access = secure()()
    options = ["--username", "replica", "--password-file", access.password_file]
    done = run("drill", "rotation", "--broker", access.url, "--ca-file", access.ca_file, *options)
    assert "Every promise held" in done.stdout
