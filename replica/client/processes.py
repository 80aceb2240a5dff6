"""Finds a home's daemon among this machine's processes."""

import time
from contextlib import suppress
from pathlib import Path

import psutil

from replica.home import Home

_STARTING_S = 30.0


def _serves(words: list[str]) -> bool:
    return "serve" in words and any(Path(word).name == "replica" for word in words)


def running(home: Home) -> psutil.Process | None:
    """The `replica serve` that holds the home's lock. The id in that file alone may be stale."""
    with suppress(OSError, ValueError, psutil.Error):
        process, lock = psutil.Process(int(home.lock.read_text())), str(home.lock.resolve())
        if _serves(process.cmdline()) and any(f.path == lock for f in process.open_files()):
            return process
    return None


def is_starting(home: Home) -> bool:
    """Whether a `replica serve` for this home has just been launched."""
    for process in psutil.process_iter():
        with suppress(OSError, IndexError, psutil.Error):
            if time.time() - process.create_time() < _STARTING_S and _serves(process.cmdline()):
                words = [part for word in process.cmdline() for part in word.split("=", 1)]
                named = words[words.index("--home") + 1] if "--home" in words else None
                named = named or process.environ().get("REPLICA_HOME")
                if not named or Path(process.cwd(), named).resolve() == home.path.resolve():
                    return True
    return False
