"""Real daemons on a file system that is small, or full."""

import signal

from replica import ReplicaError
from replica.daemon import homes
from replica.lab.cluster import wait_until
from tests.support.small_disk import fill, mount, with_mounts
from tests.support.tools import KEY, bytes_in, claims, refusal

SECRET = "zqxjkv"


def codes(client):
    return {problem.code for problem in client.status().problems}


@with_mounts
def test_a_wal_fills_no_small_disk_and_a_full_one_allows_a_start_and_reads(lab):
    mount(home := lab.home("alpha").path, 16)
    homes.found_cluster(lab.home("alpha"), "alpha", None)
    lab.start("alpha")
    alpha = lab["alpha"]
    for n in range(500):
        alpha.claim("n", f"s{n}", "is", n)
    assert codes(alpha) == set()
    alpha.create_token("thief")
    ballast, written = fill(home), 500
    try:
        for written in range(500, 2000):
            alpha.claim("n", f"s{written}", "is", "x" * 20_000)
    except ReplicaError as error:
        refused = error.code
    assert (refused, "writes_failing" in codes(alpha)) == ("storage_full", True)
    for how in (signal.SIGKILL, signal.SIGTERM):
        lab.stop("alpha", how=how)
        fill(home)
        lab.start("alpha")
        last, refused = (alpha.get("n", f"s{n}", "is").claims for n in (written - 1, written))
        assert (len(last), len(refused), alpha.search("s7").total) == (1, 0, 1)
    alpha.revoke_token("thief")
    ballast.unlink()
    alpha.claim(*KEY, "there is room again")
    wait_until(lambda: not codes(alpha), "health")
    assert alpha.verify().ok


@with_mounts
def test_a_peer_with_no_room_to_finish_an_erasure_says_so_and_the_admin_sees_it(lab):
    mount(home := lab.home("bravo").path, 24)
    lab.start_broker("embedded")
    lab.add(["alpha", "bravo"])
    alpha, bravo = lab["alpha"], lab["bravo"]
    alpha.batch(claims(3000))
    secret = alpha.claim(*KEY, SECRET).claim_id
    lab.sync()
    assert bravo.search(SECRET).total == 1
    lab.stop("bravo")
    ballast = fill(home, leaving=300_000)
    lab.start("bravo")
    alpha.erase([secret], "a secret")
    wait_until(lambda: "erasure_unfinished" in codes(alpha), "the admin's warning")
    assert "job_failing" in codes(bravo)
    assert alpha.erasures().items[0].waiting == ("bravo",)
    with refusal("not_admin"):
        bravo.erasures()
    ballast.unlink()
    wait_until(lambda: not alpha.erasures().items[0].waiting, "the erasure", 90)
    assert SECRET.encode() not in bytes_in(home)
    wait_until(lambda: not codes(alpha) | codes(bravo), "health", 90)
