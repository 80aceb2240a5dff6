"""Runs a test in a mount namespace of its own, where it can have a disk that really fills up."""

import shutil
import subprocess
import sys
from contextlib import suppress
from functools import wraps

import pytest

from tests.support.tools import ROOT

_UNSHARE = "unshare", "--map-root-user", "--mount"
_CALL = """
import importlib, pathlib, sys
from contextlib import closing
from replica.lab.cluster import LocalCluster
module, name, folder = sys.argv[1:]
with closing(LocalCluster(pathlib.Path(folder))) as lab:
    getattr(importlib.import_module(module), name).body(lab)
"""


def with_mounts(test):
    """The test takes a `lab`."""

    @wraps(test, assigned=("__module__", "__name__", "__doc__"))
    def run(folder):
        if (
            not shutil.which("unshare")
            or subprocess.run([*_UNSHARE, "true"], check=False).returncode
        ):
            pytest.skip("this system allows no mount namespace")
        command = [*_UNSHARE, sys.executable, "-c", _CALL, test.__module__, test.__name__, folder]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr

    del run.__wrapped__
    run.body = test
    return run


def mount(path, megabytes):
    path.mkdir(parents=True, exist_ok=True)
    options = f"size={megabytes}m,mode=700"
    subprocess.run(["mount", "-t", "tmpfs", "-o", options, "small", path], check=True)


def fill(path, leaving=0):
    """Returns the file that takes the room."""
    with suppress(OSError), (ballast := path / "ballast").open("ab", buffering=0) as file:
        file.write(bytes(max(0, shutil.disk_usage(path).free - leaving)))
    return ballast
