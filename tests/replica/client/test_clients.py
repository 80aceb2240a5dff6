import asyncio
import inspect
import signal
import subprocess
import sys

import pytest

import replica
from replica import AsyncClient, Client, DaemonUnavailableError, Replica
from replica.client.importing import import_claims
from replica.files.claims import read_claims
from replica.lab.cluster import wait_until
from replica.lab.inspection import pages
from replica.lab.load import SteadyWrites
from tests.support.tools import KEY, refusal


def methods(kind):
    public = (name for name in dir(kind) if not name.startswith("_"))
    return {name: inspect.signature(getattr(kind, name)).parameters for name in public}


def test_the_three_ways_in_have_the_same_methods():
    assert methods(Client) == methods(AsyncClient)
    assert methods(Client).keys() - methods(Replica).keys() == {"close"}
    assert all(getattr(replica, name) for name in replica.__all__)


def test_a_program_may_have_its_own_sync_and_crypto_modules(lab, daemon, tmp_path):
    for name in ("sync", "crypto"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported')")
    home = str(lab.home("alpha").path)
    program = f"import replica; replica.AsyncClient; replica.Client({home!r}).status()"
    assert (
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=False).returncode == 0
    )


async def test_without_a_daemon_both_clients_say_how_to_start_one(folder):
    with pytest.raises(DaemonUnavailableError, match="start one with `replica --home"):
        Client(folder).status()
    async with AsyncClient(folder) as client:
        with pytest.raises(DaemonUnavailableError, match="start one with `replica --home"):
            await client.status()


def restart(lab, how=signal.SIGKILL):
    lab.stop("alpha", how=how)
    lab.start("alpha")


def test_writes_and_a_watch_cross_restarts_without_loss_or_doubling(lab, daemon):
    watch = daemon.watch()
    with SteadyWrites({"alpha": daemon}, pause_s=0) as writes:
        for how in (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL):
            goal = len(writes.ids) + 20
            wait_until(lambda goal=goal: len(writes.ids) > goal, "more writes")
            assert next(watch).op_id in writes.ids
            restart(lab, how)
    written = writes.acknowledged["alpha"]
    assert not writes.refused
    assert sum(len(page.selected) for page in pages(daemon)) == len(written)
    assert daemon.status().ops == 2 + len(written)
    assert [next(watch).op_id for _ in written[3:]] == written[3:]
    watch.close()


async def test_the_async_client_crosses_a_restart_too(lab, daemon, tmp_path):
    async with AsyncClient(lab.home("alpha").path) as client:
        watch = client.watch(cursor=(await client.status()).cursor)
        await client.claim("ns", "x", "note", 0)
        assert (await anext(watch)).claim.value == 0
        restarting = asyncio.create_task(asyncio.to_thread(restart, lab))
        written = 1
        while not restarting.done():
            await client.claim("ns", "x", "note", written)
            written += 1
        await client.claim("ns", "x", "note", written)
        values = [(await anext(watch)).claim.value for _ in range(written)]
        assert values == list(range(1, written + 1))
        await watch.aclose()
        await client.export_bundle(tmp_path / "all")
        assert (await client.import_bundle(tmp_path / "all")).duplicates == written + 3
        with refusal("not_found"):
            await client.retract("zzz", reason="no")


def test_an_import_checks_the_whole_file_first_and_adds_nothing_twice(daemon, tmp_path):
    rows = ["subject,predicate,value,timestamp", *(f"s{n},is,{n}," for n in range(2500))]
    (path := tmp_path / "claims.csv").write_text("\n".join([*rows, "late,is,1,2999-01-01"]))
    with refusal("invalid_request", "line 2502: `timestamp`"):
        import_claims(daemon, read_claims(path, KEY[0]))
    assert daemon.view().selected == ()
    path.write_text("\n".join(rows))
    assert import_claims(daemon, read_claims(path, KEY[0])).added == 2500
    daemon.correct(KEY[0], "s7", "is", "fixed", "checked")
    assert import_claims(daemon, read_claims(path, KEY[0])).duplicates == 2500
    assert daemon.get(KEY[0], "s7", "is").conflict is None


async def test_joining_in_memory_says_what_it_takes():
    with refusal("invalid_request", "takes a Replica.*given AsyncClient"):
        async with Replica.in_memory(join=AsyncClient()):
            pass
