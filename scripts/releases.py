"""Runs Python on the code of a release, beside the working tree. See scripts/released."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASES = ("f858788", "52a50c0")
FIRST, LATEST = RELEASES[0], RELEASES[-1]
_ROOT = Path(__file__).parents[1]


class MissingReleaseError(Exception):
    pass


def tree(commit: str = FIRST) -> Path:
    """The release's files, taken from git's history on first use."""
    target = _ROOT / ".releases" / commit
    if not target.exists():
        archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            raise MissingReleaseError(f"commit {commit} is not in this checkout's git history")
        target.parent.mkdir(exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=target.parent))
        subprocess.run(["tar", "-x", "-C", partial], input=archive.stdout, check=True)
        try:
            partial.rename(target)
        except OSError:  # another process got there first
            shutil.rmtree(partial)
    return target


def python(commit: str = FIRST) -> list[str]:
    """A command line for this interpreter, in which it and its children import the release."""
    return ["env", f"PYTHONPATH={tree(commit)}", sys.executable, "-P"]


if __name__ == "__main__":
    try:
        os.execvp("env", [*python(os.environ.get("RELEASE", FIRST)), *sys.argv[1:]])
    except MissingReleaseError as error:
        sys.exit(f"error: {error}")
