"""The command, other programs and files that tests use."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from replica import ReplicaError
from tests.support import forking

ROOT = Path(__file__).parents[2]
REPLICA = (sys.executable, "-m", "replica")
KEY = ("project", "deadline", "date")


def need(program):
    """CI sets the variable, so that a missing program can't pass as a skipped test."""
    beside_python = Path(sys.executable).parent
    if found := shutil.which(program) or shutil.which(program, path=beside_python):
        return found
    give_up = pytest.fail if os.environ.get("REPLICA_TEST_REQUIRE_TOOLS") else pytest.skip
    return give_up(f"{program} is not on PATH")


def run(*arguments, home=None, code=0, fresh=False, **options):
    """With `fresh`, in an interpreter that has imported nothing yet."""
    where = ("--home", home) if home else ()
    words = [*map(str, (*where, *arguments))]
    if fresh or "stdin" in options:
        options.setdefault("input", "")
        done = subprocess.run(
            [*REPLICA, *words], capture_output=True, text=True, check=False, **options
        )
    else:
        done = forking.run(words, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


@contextmanager
def refusal(code, text=""):
    with pytest.raises(ReplicaError, match=text or None) as caught:
        yield
    assert caught.value.code == code, caught.value.message


def claims(count, namespace="bulk", value=None):
    key = {"type": "claim", "namespace": namespace, "predicate": "is"}
    return [{**key, "subject": f"s{n:06}", "value": value or n} for n in range(count)]


def bytes_in(directory):
    return b"".join(path.read_bytes() for path in directory.rglob("*") if path.is_file())


def git(folder, *arguments):
    """It reads no config of this machine's."""
    who = "-c", "user.name=tester", "-c", "user.email=tester@test.invalid"
    alone = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}
    command = [need("git"), *who, "-C", folder, *arguments]
    return subprocess.check_output(command, env=os.environ | alone, text=True).strip()


def repository(folder, remote=None):
    folder.mkdir(parents=True, exist_ok=True)
    git(folder, "init", "-q", "-b", "main")
    git(folder, "commit", "-q", "--allow-empty", "-m", "first")
    if remote:
        git(folder, "remote", "add", "origin", remote)
    return folder
