"""A program written against a release keeps working."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.tools import KEY

HERE = Path(__file__).parent
_PROSE = {"description", "summary", "title", "info"}


def broken(old, new, path="surface", schemas=({}, {})):
    """Where `new` lacks or changes something of `old`. It may add anything optional."""
    if isinstance(old, dict) and isinstance(new, dict):
        if old.get("$ref") != new.get("$ref") and "$ref" in old.keys() & new.keys():
            pairs = zip(schemas, (old, new), strict=True)
            old, new = (known[ref["$ref"].rpartition("/")[2]] for known, ref in pairs)
        for name in old.keys() - _PROSE:
            yield from broken(old[name], new.get(name), f"{path}/{name}", schemas)
    elif isinstance(old, list) and isinstance(new, list):
        asked_for = path.endswith("/required") and ("Request" in path or "/tools/" in path)
        if asked_for and set(new) - set(old):
            yield path
        for item in () if asked_for else old:
            if all(any(broken(item, other, path, schemas)) for other in new):
                yield f"{path}/{item}"
    elif old != new and (path.rpartition("/")[2], new) != ("required", False):
        yield path


def test_the_comparison_sees_a_removal_a_change_and_a_new_demand():
    old = {"tools": {"a": {"required": ["x"], "enum": [1, 2], "default": 5, "gone": {}}}}
    new = {"tools": {"a": {"required": ["x", "y"], "enum": [1, 3], "default": 6, "added": {}}}}
    found = {path.removeprefix("surface/tools/a/") for path in broken(old, new)}
    assert found == {"required", "enum/2", "default", "gone"}


def test_every_export_command_flag_route_and_tool_is_still_there(released):
    old, new = (
        json.loads(subprocess.check_output([*python, HERE / "surface.py"]))
        for python in (released.python, [sys.executable])
    )
    assert all(old.values())
    schemas = [surface["routes"]["components"]["schemas"] for surface in (old, new)]
    assert list(broken(old, new, schemas=schemas)) == []


def test_the_released_code_is_what_runs(released):
    where = [*released.python, "-c", "import replica.daemon.serve as m; print(m.__file__)"]
    assert f".releases/{released.commit}/" in subprocess.check_output(where, text=True)


def test_the_released_client_gets_the_same_answers_from_a_new_daemon(lab, released):
    lab.start_broker("embedded")
    program = HERE / "programs" / f"{released.commit}.py"

    def answers(python):
        home = lab.home("alpha").path
        printed = subprocess.check_output([*python, program, home], text=True)
        lab.stop(lab.names.pop())
        shutil.rmtree(home)
        return printed

    released.add("alpha")
    expected = answers(released.python)
    assert expected.endswith("not_found\n")
    for python in (released.python, [sys.executable]):
        lab.add(["alpha"])
        assert answers(python) == expected


def test_the_released_commands_drive_a_new_daemon(lab, pair, released):
    root = "--root-key", lab.home("alpha").root_key
    assert released.run("bravo", "claim", *KEY, "monday", "--wait-for", "1")["status"] == "active"
    assert released.run("bravo", "admin", "add", *root)["role"] == "admin"
    assert released.run("alpha", "admin", "revoke", "bravo", *root, "--yes")["revoked"]
    assert released.run("alpha", "member", "revoke", "bravo", "--yes")["kept"] == 1
    assert released.run("alpha", "get", *KEY)["values"] == ["monday"]
