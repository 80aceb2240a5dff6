import gc
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from replica import Replica
from replica.daemon import background, homes
from replica.home import Home
from replica.lab.cluster import LocalCluster
from tests.support import brokers, own_network

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
gc.set_threshold(100_000)  # at the default, collecting takes a tenth of the tests' time


def pytest_addoption(parser):
    parser.addoption("--broker", metavar="URL", help="run the end-to-end tests on this broker")


def pytest_generate_tests(metafunc):
    if "any_broker" in metafunc.fixturenames:
        given = metafunc.config.getoption("--broker")
        metafunc.parametrize("any_broker", [given] if given else brokers.KINDS, indirect=True)


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    is_marked = pyfuncitem.get_closest_marker("own_network")
    return True if is_marked and own_network.has_run(pyfuncitem) else None


@pytest.fixture(autouse=True)
def _never_the_real_home(monkeypatch, tmp_path):
    monkeypatch.setenv("REPLICA_HOME", str(tmp_path / "unused"))
    monkeypatch.delenv("REPLICA_SOCKET", raising=False)


@pytest.fixture
def folder():
    """Shorter than `tmp_path`, which leaves no room for a socket's name."""
    path = Path(tempfile.mkdtemp(prefix="rt-"))
    yield path
    shutil.rmtree(path)


@pytest.fixture
def lab(folder):
    """A cluster of real processes, with none started yet."""
    cluster = LocalCluster(folder)
    yield cluster
    cluster.close()


@pytest.fixture
def any_broker(request, lab):
    brokers.start(lab, request.param)


@pytest.fixture
def secure(lab):
    return brokers.prepare_tls(lab)


@pytest.fixture
def daemon(lab):
    """A client of one real daemon, alpha, that has no broker."""
    homes.found_cluster(lab.home("alpha"), "alpha", None)
    lab.names.append("alpha")
    lab.start("alpha")
    return lab["alpha"]


@pytest.fixture
def pair(lab):
    """Clients of two real daemons, alpha and bravo, on the embedded broker."""
    lab.start_broker("embedded")
    lab.add(["alpha", "bravo"])
    lab.sync()
    return lab["alpha"], lab["bravo"]


@pytest.fixture
async def memory():
    async with Replica.in_memory("alpha") as replica:
        yield replica


@pytest.fixture
async def other(memory):
    async with Replica.in_memory("bravo", join=memory) as replica:
        yield replica


@pytest.fixture
def user(tmp_path, monkeypatch):
    """An empty home directory. Daemons that were started in the background below it are stopped."""
    (folder := tmp_path / "user").mkdir()
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("REPLICA_HOME", str(folder / "replica"))
    for name in (
        "CLAUDE_CONFIG_DIR",
        "CODEX_HOME",
        "GEMINI_CLI_HOME",
        "COPILOT_HOME",
        "XDG_CONFIG_HOME",
    ):
        monkeypatch.delenv(name, raising=False)
    yield folder
    for lock in tmp_path.rglob("replica.lock"):
        background.stop(Home.at(lock.parent))
