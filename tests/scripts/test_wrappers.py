"""The tests run in a fuller environment than the wrappers in scripts/ make for themselves."""

import ast
import sys
import tomllib
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.tools import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def installed_by(lines):
    """The distributions that these requirements bring, with what they require in turn."""
    found, waiting = set(), [Requirement(line) for line in lines]
    while waiting:
        wanted = waiting.pop()
        name = canonicalize_name(wanted.name)
        if name == PROJECT["name"]:
            extras = (PROJECT["optional-dependencies"][extra] for extra in wanted.extras)
            waiting += [Requirement(line) for extra in extras for line in extra]
        elif name not in found:
            found.add(name)
            further = map(Requirement, metadata.requires(name) or ())
            waiting += [r for r in further if not r.marker or r.marker.evaluate({"extra": ""})]
    return found


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def test_the_bench_extra_brings_all_that_the_scripts_import():
    brought = installed_by([*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["bench"]])
    modules = {name for path in (ROOT / "scripts").rglob("*.py") for name in imported_by(path)}
    foreign = modules - sys.stdlib_module_names - {"crypto", "replica", "scripts", "sync"}
    makers = metadata.packages_distributions()
    assert foreign
    assert [m for m in foreign if not brought & set(map(canonicalize_name, makers[m]))] == []
