import shutil
import signal

import pytest

from replica.lab.cluster import BROKER, wait_until
from replica.lab.load import SteadyWrites
from replica.membership.keyring import key_path
from tests.support import brokers
from tests.support.tools import KEY, bytes_in, claims, run


def test_daemons_start_and_write_with_the_broker_down_and_catch_up_by_themselves(lab):
    port = brokers.start_local_mosquitto(lab)
    lab.use_broker(f"mqtt://127.0.0.1:{port}")
    lab.add(["alpha", "bravo"])
    lab.stop(BROKER, "bravo", how=signal.SIGKILL)
    lab.start("bravo")
    lab["bravo"].claim(*KEY, "offline")
    assert not lab["bravo"].get(*KEY).read.connected
    assert (
        "can't be reached"
        in run("sync", "--timeout", 1, home=lab.home("bravo").path, code=1).stderr
    )
    brokers.start_local_mosquitto(lab, port=port)
    assert wait_until(lambda: lab["alpha"].get(*KEY).values, "the write") == ("offline",)


@pytest.mark.long
def test_replicas_fail_over_when_their_nats_node_is_killed(lab):
    nodes = brokers.start_nats(lab)
    lab.add(["alpha", "bravo", "charlie"])
    lab.sync()
    with SteadyWrites({name: lab[name] for name in lab.names}) as writes:
        lab.stop(nodes[dead := lab["alpha"].status().broker.url], how=signal.SIGKILL)
        lab["alpha"].claim(*KEY, "after", wait_for=2, timeout=300)
    lab.sync()
    for name in lab.names:
        assert lab[name].status().broker.url != dead
        assert not writes.missing_from(lab[name])


def test_a_clone_does_not_evict_its_original_from_the_broker(lab, pair):
    lab.home("clone").path.mkdir()
    for path in (lab.home("bravo").config, key_path(lab.home("bravo").path, "member")):
        shutil.copy(path, lab.home("clone").path)
    lab.start("clone")
    for name in ("bravo", "clone"):
        lab[name].claim(*KEY, name, wait_for=2, timeout=60)
    assert pair[0].get(*KEY).conflict.distinct_values == ("bravo", "clone")
    assert [lab[name].status().broker.connections for name in ("bravo", "clone")] == [1, 1]


def test_an_erased_password_leaves_no_byte_in_any_home(lab, pair):
    alpha, bravo = pair
    alpha.batch(claims(300))
    secret = alpha.claim("vault", "db", "password", "zqxjkvhunter", wait_for=1, timeout=60)
    alpha.claim("vault", "db", "password", "rival")
    lab.sync()
    lab.stop("bravo", how=signal.SIGKILL)
    assert b"zqxjkv" in bytes_in(lab.home("bravo").path)
    alpha.erase([secret.claim_id], "a password")
    assert b"zqxjkv" not in bytes_in(lab.home("alpha").path)
    lab.start("bravo")
    wait_until(lambda: b"zqxjkv" not in bytes_in(lab.directory), "the scrub")
    assert bravo.get("vault", "db", "password").values == ("rival",)
    assert bravo.verify().ok
