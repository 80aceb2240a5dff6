"""Scoped members and a new root, beside a daemon of the first release."""

import asyncio
from contextlib import nullcontext
from unittest import mock

import pytest

from crypto.ids import from_text
from crypto.invitation import Invitation
from crypto.statements import Granted
from replica import Replica
from replica.daemon import homes
from replica.lab.cluster import wait_until
from replica.lab.inspection import view_hash
from scripts.benchmarks.rig import tapping
from tests.support.spy import Spy
from tests.support.tools import KEY, refusal, run_json


@pytest.mark.parametrize("is_planted", [False, pytest.param(True, marks=pytest.mark.long)])
async def test_a_released_daemon_tells_a_scoped_spy_nothing(lab, first_release, is_planted):
    """The planted leak is a grant of the old kind, whose scope that release would ignore."""
    lab.start_broker("embedded")
    homes.found_cluster(lab.home("alpha"), "alpha", lab.broker)
    with mock.patch.object(Granted, "kind", "Granted") if is_planted else nullcontext():
        async with Replica.open(lab.home("alpha").path) as alpha:
            await asyncio.to_thread(
                first_release.run, "bravo", "join", (await alpha.invite()).token, "--name", "bravo"
            )
            await asyncio.to_thread(first_release.start, "bravo")
            await alpha.sync(1)
            with refusal("refused", "bravo.*--force"):
                await alpha.invite(reads=[KEY[0]])
            invited = await alpha.invite(reads=[KEY[0]], force=True)
            await homes.join_cluster(
                lab.home("spy"), Invitation.from_token(invited.token), "spy", lab.broker, 30
            )
            await alpha.sync(1)
            with tapping(lab, "#") as (_, heard):
                async with Replica.open(lab.home("spy").path) as memory:
                    await memory.sync(1)
                    peers = memory._node.replication.protocol.session.peers
                    await asyncio.to_thread(wait_until, lambda: len(peers) == 2, "both peers")
                    spy = Spy(memory._node)
                    said = await asyncio.to_thread(
                        lab["bravo"].claim, "c", "hush-hush", "is", 1, wait_for=1
                    )
                    await spy.ask_everyone([from_text(said.claim_id)], 0.05)
                    size = (await memory.status()).ops
    assert bool(spy.leaks([m.payload for m in heard], b"hush-hush", size)) == is_planted


@pytest.mark.long
def test_an_upgrade_takes_in_scoped_members_a_new_root_and_an_order_to_rotate(
    lab, first_release, folder
):
    lab.start_broker("embedded")
    lab.add(["alpha"])
    first_release.add("bravo")
    alpha, bravo, home = lab["alpha"], lab["bravo"], lab.home("alpha")
    lab.sync()
    lab.add(["charlie"], alpha.invite(reads=[KEY[0]], force=True).token)
    lab["charlie"].claim(*KEY, "scoped", wait_for=1)
    keys = "--root-key", home.root_key, "--new-key", folder / "new.key"
    root = run_json("root", "replace", *keys, "--force", "--yes", home=home.path)["root"]
    assert "bravo" in alpha.rotate_all(timeout=10).pending
    bravo.claim(*KEY, "old", wait_for=1)
    old_key = bravo.status().key
    lab.stop("bravo")
    lab.start("bravo")
    wait_until(lambda: bravo.status().key != old_key, "the ordered rotation")
    wait_until(lambda: view_hash(bravo) == view_hash(alpha), "one view")
    assert (bravo.root().root, bravo.verify().ok, len(bravo.get(*KEY).claims)) == (root, True, 2)
