"""RHEL 9 has SQLite 3.34. Tests that reach most statements run again on that."""

import os
import subprocess
import sys

from tests.support.tools import ROOT, need

LIBRARY = ROOT / ".tools/sqlite-3.34"
# This Python may be built against a later one. Nothing here calls these.
LATER_FUNCTIONS = "void sqlite3_serialize(void) {} void sqlite3_deserialize(void) {}"
TESTS = [
    "formats/test_released.py",
    "replica/search/test_hits.py",
    "replica/store/test_admission.py",
    "simulation/test_seeds.py::test_a_run_heals_into_what_the_model_expects[0]",
]


def test_it_runs_on_the_oldest_sqlite_that_it_supports(tmp_path):
    if not (old := LIBRARY / "lib/libsqlite3.so.0").exists():
        options = "--quiet", "--yes", "--no-deps", "--channel", "conda-forge", "--prefix", LIBRARY
        subprocess.run([need("micromamba"), "create", *options, "sqlite=3.34"], check=True)
    build = [need("cc"), "-shared", "-o", stubs := tmp_path / "later.so", "-x", "c", "-"]
    subprocess.run(build, input=LATER_FUNCTIONS, text=True, check=True)

    def python(*arguments):
        variables = os.environ | {"LD_PRELOAD": f"{old} {stubs}"}
        options = {"env": variables, "cwd": ROOT, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, *arguments], check=False, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert python("-c", "import sqlite3; print(sqlite3.sqlite_version)").startswith("3.34.")
    python("-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *(f"tests/{t}" for t in TESTS))
