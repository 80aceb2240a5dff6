"""Real brokers on loopback, started from the files in configs/."""

import subprocess
from functools import partial

import trustme

from replica.daemon.config import BrokerConfig
from replica.lab.cluster import BROKER, free_port, is_listening
from scripts import nats
from tests.support.tools import ROOT, need

PASSWORD = "correct horse battery"
KINDS = ("mosquitto", "embedded", "nats", "capped")


def start(lab, kind):
    if kind == "embedded":
        lab.start_broker("embedded")
    elif kind == "mosquitto":
        lab.use_broker(f"mqtt://127.0.0.1:{start_local_mosquitto(lab)}")
    elif kind == "capped":  # as AWS IoT does
        port = start_local_mosquitto(lab, {"max_packet_size 70000": "max_packet_size 131072"})
        lab.broker = BrokerConfig(f"mqtt://127.0.0.1:{port}", max_publishes_per_second=100)
    elif kind == "nats":
        start_nats(lab)
    else:
        lab.use_broker(kind)


def start_mosquitto(lab, config_name, port, changes):
    """`changes` move the sample's ports and paths; everything else is as it ships."""
    text = (ROOT / "configs" / config_name).read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    path = lab.directory / "mosquitto.conf"
    path.write_text("user root\n" + text)  # else, under root, it can't read the test's files
    lab.spawn(BROKER, [need("mosquitto"), "-c", path])
    lab.wait_for(BROKER, partial(is_listening, port))


def start_local_mosquitto(lab, changes=(), port=None):
    port = port or free_port()
    moved = {"listener 1883": f"listener {port}", **dict(changes)}
    start_mosquitto(lab, "mosquitto-local.conf", port, moved)
    return port


def start_nats(lab):
    return nats.start(lab, need("nats-server"))


def prepare_tls(lab):
    """Returns a function that starts Mosquitto and returns a maker of replicas' settings."""
    authority, folder = trustme.CA(), lab.directory
    (folder / "certs").mkdir()
    authority.cert_pem.write_to_path(folder / "certs/ca.pem")
    for name, identity in (("server", "127.0.0.1"), ("client", "replica.test")):
        issued = authority.issue_cert(identity)
        issued.cert_chain_pems[0].write_to_path(folder / f"certs/{name}.pem")
        issued.private_key_pem.write_to_path(folder / f"certs/{name}.key")
    subprocess.check_call(
        [need("mosquitto_passwd"), "-b", "-c", folder / "passwd", "replica", PASSWORD]
    )
    (folder / "password").write_text(PASSWORD + "\n")

    def start(changes=(), acl=lambda text: text):
        (folder / "mosquitto.acl").write_text(acl((ROOT / "configs/mosquitto.acl").read_text()))
        ports = {"mqtts": free_port(), "wss": free_port()}
        moved = {
            **dict(changes),
            "/etc/mosquitto": str(folder),
            "8883 0.0.0.0": f"{ports['mqtts']} 127.0.0.1",
            "8884 0.0.0.0": f"{ports['wss']} 127.0.0.1",
        }
        start_mosquitto(lab, "mosquitto-tls.conf", ports["wss"], moved)
        access = {
            "password_file": str(folder / "password"),
            "ca_file": str(folder / "certs/ca.pem"),
        }
        return lambda scheme="mqtts", host="127.0.0.1", **more: BrokerConfig(
            f"{scheme}://{host}:{ports[scheme]}", "replica", **access | more
        )

    return start
