"""What a type checker tells a program about the clients' methods."""

import subprocess
import sys

from tests.support.tools import ROOT

PROGRAM = """
from typing import assert_type

from replica import AsyncClient, Claimed, Client, Fact, Replica, Status

async def use(blocking: Client, awaited: AsyncClient, embedded: Replica) -> None:
    assert_type(blocking.claim("n", "s", "p", 1, confidence=0.5), Claimed)
    assert_type(await awaited.get("n", "s", "p"), Fact)
    assert_type(await embedded.status(), Status)
    blocking.claim("n", "s", "p", 1, confidence="high")  # type: ignore[arg-type]
    await awaited.history("n", "s")  # type: ignore[call-arg]
    await blocking.status()  # type: ignore[misc]
"""


def test_each_client_has_exact_argument_and_result_types():
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--config-file=",
        "--strict",
        "--follow-imports=silent",
    ]
    done = subprocess.run([*command, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
