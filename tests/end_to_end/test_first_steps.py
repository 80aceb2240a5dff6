"""From two empty home directories to a shared fact, with the package installed elsewhere."""

import json
import os
import re
import shlex
import site
import subprocess
import sys
from pathlib import Path

import mcp
import pytest

from replica.daemon import background
from replica.home import Home
from replica.lab.cluster import free_port
from tests.support.tools import ROOT

FACT = {"subject": "staging", "predicate": "port"}


@pytest.fixture
def installed(tmp_path):
    """An environment with a wheel of this package, which borrows the dependencies from ours."""
    subprocess.check_call([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"])
    python = tmp_path / "venv/bin/python"
    build = "import hatchling.build, sys; print(hatchling.build.build_wheel(sys.argv[1]))"
    wheel = subprocess.check_output([sys.executable, "-c", build, tmp_path], cwd=ROOT, text=True)
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps"]
    subprocess.check_call([*pip, "--no-index", tmp_path / wheel.strip()], env={"PATH": os.defpath})
    (packages,) = (tmp_path / "venv/lib").glob("*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    yield python.parent
    for lock in tmp_path.rglob("statefuse-replica/replica.lock"):
        background.stop(Home.at(lock.parent))


class Machine:
    def __init__(self, home, programs):
        home.mkdir()
        self.home = home
        self.env = {"HOME": str(home), "PATH": f"{programs}:{os.defpath}", "HF_HUB_OFFLINE": "1"}

    def run(self, line):
        return subprocess.check_output(shlex.split(line), env=self.env, cwd=self.home, text=True)

    def agent(self):
        entry = json.loads((self.home / ".claude.json").read_text())["mcpServers"]["replica"]
        assert not Path(entry["command"]).is_relative_to(ROOT)
        started = mcp.StdioServerParameters(
            command=entry["command"], args=entry["args"], env=self.env
        )
        return mcp.Client(started)


@pytest.mark.own_network
async def test_setup_share_and_join_bring_a_fact_to_a_second_host(tmp_path, installed):
    desk, laptop = (Machine(tmp_path / name, installed) for name in ("desk", "laptop"))
    assert "venv" in desk.run("python -c 'import replica; print(replica.__file__)'")
    for machine, port in ((desk, 8080), (laptop, 9090)):
        machine.run("replica setup claude")
        async with machine.agent() as session:
            said = FACT | {"value": port, "sources": [f"{machine.home.name}.toml"]}
            assert not (await session.call_tool("remember", said)).is_error
    shared = json.loads(desk.run(f"replica share --listen 127.0.0.1:{free_port()} --json"))
    laptop.run(shared["command"])
    async with laptop.agent() as session:
        (fact,) = (await session.call_tool("recall", FACT)).structured_content["facts"]
        assert {claim["value"] for claim in fact["conflict"]["candidates"]} == {8080, 9090}
        history = (await session.call_tool("history", FACT)).structured_content["items"]
        assert [entry["evidence"] for entry in history] == [["desk.toml"], ["laptop.toml"]]
    (group,) = json.loads((desk.home / ".claude/settings.json").read_text())["hooks"][
        "SessionStart"
    ]
    assert re.search(r"8080 \(.*\) or 9090", desk.run(group["hooks"][0]["command"]))
