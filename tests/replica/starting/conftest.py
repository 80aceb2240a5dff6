import pytest

from replica.home import Home
from replica.starting import background


@pytest.fixture
def user(tmp_path, monkeypatch):
    """An empty home directory. Daemons that were started in the background below it are stopped."""
    (folder := tmp_path / "user").mkdir()
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("REPLICA_HOME", str(folder / "replica"))
    for name in ("CLAUDE_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME", "XDG_CONFIG_HOME"):
        monkeypatch.delenv(name, raising=False)
    yield folder
    for lock in tmp_path.rglob("replica.lock"):
        background.stop(Home.at(lock.parent))
