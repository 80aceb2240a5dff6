"""Runs the command in a fork of a process that has imported it, which is most of its time."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        __name__,
        "replica.cli.app",
        "replica.cli.main",
        "replica.cli.running",
        "replica.daemon.homes",
        "rich.table",
        "pytest",
    ]
)


def _command(arguments, streams, cwd, environment):
    from replica.cli.main import main

    for number, (name, mode) in enumerate((("stdin", "r"), ("stdout", "w"), ("stderr", "w"))):
        os.dup2(os.open(streams / name, os.O_RDWR), number, inheritable=True)
        setattr(sys, name, open(number, mode, closefd=False))  # noqa: SIM115
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = ["replica", *arguments]
    gc.freeze()
    main()


def run(arguments, *, input="", cwd=None, env=None):  # noqa: A002 - as subprocess names it
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder)
        for name, text in (("stdin", input), ("stdout", ""), ("stderr", "")):
            (streams / name).write_text(text)
        given = arguments, streams, cwd or Path.cwd(), dict(os.environ if env is None else env)
        (process := _FORKS.Process(target=_command, args=given)).start()
        try:
            process.join()
        finally:
            process.kill()
        printed = ((streams / name).read_text() for name in ("stdout", "stderr"))
        return subprocess.CompletedProcess(arguments, process.exitcode, *printed)
