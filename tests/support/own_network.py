"""Runs a test again, in a network namespace of its own. `replica share` runs only in one."""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys

import pytest

from tests.support.tools import ROOT

_INSIDE = "REPLICA_TEST_OWN_NETWORK"
_UNSHARE = "unshare", "--map-root-user", "--net"
_SET_FLAGS, _UP = 0x8914, 1


def has_run(item):
    """False inside the namespace, where the test is still to be called."""
    if os.environ.get(_INSIDE):
        with socket.socket() as any_socket:
            fcntl.ioctl(any_socket, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
        return False
    if not shutil.which("unshare") or subprocess.run([*_UNSHARE, "true"], check=False).returncode:
        pytest.skip("this system allows no network namespace")
    again = sys.executable, "-m", "pytest", "-q", "-m", "", "-p", "no:cacheprovider", item.nodeid
    only = "-p", "pytest_asyncio.plugin", "-p", "pytest_timeout"
    environment = os.environ | {_INSIDE: "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(
        [*_UNSHARE, *again, *only],
        cwd=ROOT,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return True
