"""Runs the examples in the README and the guides, as they are printed."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import mcp
import pytest

from replica.files.claims import read_claims
from tests.support.tools import KEY, ROOT, need, run

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(page, language):
    found = re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / page).read_text())
    assert found
    return found


def shell(script, folder, **variables):
    environment = {**os.environ, "PATH": PATH, **{k: str(v) for k, v in variables.items()}}
    return subprocess.check_output(["sh", "-ec", script], cwd=folder, env=environment, text=True)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/python.md", "docs/langgraph.md", "docs/branches.md"]
)
def test_python_examples_print_what_their_comments_say(lab, daemon, page):
    environment = {**os.environ, "REPLICA_HOME": str(lab.home("alpha").path)}
    for program in blocks(page, "python"):
        printed = subprocess.check_output(
            [sys.executable, "-c", program], env=environment, text=True
        )
        assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", program)


@pytest.mark.long
def test_the_test_cluster_guide(folder):
    try:
        output = shell("".join(blocks("docs/test-cluster.md", "sh")), folder)
    finally:
        run("cluster", "down", "--dir", folder / "lab")
    assert "1 conflict." in output
    assert "read the config" in output


def test_the_two_hosts_guide(lab, folder, secure):
    access = secure()()
    (folder / "broker.password").symlink_to(access.password_file)
    (folder / "ca.pem").symlink_to(access.ca_file)
    _, first, invite, second, use = blocks("docs/two-hosts.md", "sh")

    def on(host, script, **variables):
        script, serves, _ = script.partition("replica serve &")
        output = shell(script, folder, REPLICA_HOME=lab.home(host).path, **variables)
        if serves:
            lab.start(host)
            lab.wait_for_broker(host)
        return output

    on("alpha", first, BROKER=access.url)
    on("bravo", second, TOKEN=on("alpha", invite + "echo $TOKEN"))
    assert "bravo: healthy" in on("bravo", use)
    assert lab["alpha"].get(*KEY).values == ("2026-03-25",)


def test_the_curl_example(lab, daemon, folder):
    need("curl")
    output = shell(blocks("docs/api.md", "sh")[0], folder, REPLICA_HOME=lab.home("alpha").path)
    assert '"values":["2026-03-25"]' in output


async def test_the_mcp_config(lab, daemon):
    server = json.loads(blocks("docs/mcp.md", "json")[0])["mcpServers"]["memory"]
    environment = {"PATH": PATH, "REPLICA_HOME": str(lab.home("alpha").path)}
    async with mcp.Client(mcp.StdioServerParameters(**server, env=environment)) as session:
        await session.call_tool("remember", {"subject": KEY[1], "predicate": KEY[2], "value": 1})
    assert daemon.get(*KEY).claims[0].provenance == {"agent": "planner"}


def test_the_csv_example(tmp_path):
    (tmp_path / "claims.csv").write_text(blocks("docs/data.md", "csv")[0])
    assert [c.confidence for _, c in read_claims(tmp_path / "claims.csv", "ns")] == [0.8]
