"""The rules of docs/architecture.md that import-linter can't see."""

import ast
import re
from collections import Counter
from contextlib import closing
from graphlib import TopologicalSorter

import grimp

from replica.api import endpoints
from replica.search import file as search_file
from replica.store.database import connect
from replica.store.schema import MIGRATIONS, TRUST_MIGRATIONS, migrate
from tests.support.tools import ROOT

SOURCE = [path for top in ("replica", "sync", "crypto") for path in (ROOT / top).rglob("*.py")]
PAGE = (ROOT / "docs/architecture.md").read_text()


def owners():
    rows = re.findall(r"(?m)^\| `replica\.(\w+)` \|[^|]*\|([^|]*)\|$", PAGE)
    return {table: package for package, cell in rows for table in re.findall(r"`(\w+)`", cell)}


def test_the_architecture_page_gives_every_table_an_owner():
    tables = set()
    for migrations in (MIGRATIONS, TRUST_MIGRATIONS):
        with closing(connect(None, writer=True)) as db:
            migrate(db, migrations)
            query = "SELECT name FROM pragma_table_list WHERE type != 'shadow'"
            tables |= {name for (name,) in db.execute(query) if not name.startswith("sqlite")}
    with closing(connect(None, writer=True)) as db:
        search_file.prepare(db)
        tables |= {name for (name,) in db.execute(query) if not name.startswith("sqlite")}
    assert tables == set(owners())


def test_only_its_owner_has_sql_for_a_table():
    named = {
        (table, path.relative_to(ROOT).parts[1])
        for path in SOURCE
        if path.name != "schema.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        for table in re.findall(r"\b(?:FROM|JOIN|INTO|UPDATE) (\w+)", node.value)
        if table in owners()
    }
    assert named == set(owners().items())


def test_every_endpoint_has_a_handler(memory):
    assert set(memory._routes._handlers) == {e for e in endpoints.ALL if e.kind != "write"}


def test_no_folder_is_too_full_to_take_in():
    sizes = Counter(path.parent for path in SOURCE if path.name != "__init__.py")
    assert max(sizes.values()) <= 16


def test_the_files_that_the_architecture_page_names_exist():
    named = re.findall(r"`([\w/]+\.py)`", PAGE)
    assert named
    assert [n for n in named if not any((ROOT / top / n).exists() for top in ("replica", ""))] == []


def test_only_the_node_reaches_into_the_protocol():
    reaching = {
        path.relative_to(ROOT).parts[:2]
        for path in SOURCE
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and node.attr == "protocol"
    }
    assert reaching == {("replica", "node")}


def test_no_modules_import_each_other():
    graph = grimp.build_graph("replica", "sync", "crypto", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len([*TopologicalSorter(imports).static_order()]) == len(imports)
