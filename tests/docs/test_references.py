"""The reference pages against the code, and the test vectors against both."""

import re
from hashlib import sha256

from crypto.envelope import sign
from crypto.ids import to_text
from crypto.keys import SecretKey
from replica import errors
from replica.api import openapi
from replica.cli.app import build
from replica.store.bodies import ClaimAdded
from sync import frames
from sync.digest import IdTrie
from sync.messages import Ask, Lane, fingerprint
from tests.support.tools import ROOT


def page(name):
    return (ROOT / "docs" / name).read_text()


def vectors(name):
    block = page(name).partition("```vectors\n")[2].partition("```")[0]
    return dict(line.split() for line in block.splitlines())


def test_the_op_vectors():
    given = vectors("op-format.md")
    key, cluster = SecretKey(bytes.fromhex(given["seed"])), bytes.fromhex(given["cluster"])
    body = ClaimAdded("deadline", "date", "2026-03-25")
    op = sign(key, cluster, 1_774_396_800_000_000, "ClaimAdded", "project", body).op
    for field in ("content", "op_id", "signature"):
        assert getattr(op, field).hex() == given[field]
    assert to_text(op.op_id) == given["as_text"]
    assert "sha256:" + sha256(given["ref_input"].encode()).hexdigest() == given["claim_ref"]


def test_the_wire_vectors():
    ids = [sha256(bytes([n])).digest() for n in range(100)]
    assert [bytes.fromhex(text) for text in vectors("wire-format.md").values()] == [
        *(IdTrie(ids[:count]).root for count in (0, 32, 100)),
        fingerprint(bytes(16), ids[0]),
        frames.run_id(ids[0], ids[1]),
        frames.pack(Ask(1, Lane.OPS, bytes(16), ("0a",))),
    ]


def test_every_route_and_error_code_is_listed():
    paths = openapi.document()["paths"]
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set(re.findall(r"(?m)^\| `((?:GET|POST) \S+)`", page("api.md"))) == routes
    assert all(f"`{code}`" in page("api.md") for code in errors._HTTP_STATUS)


def test_every_command_is_listed():
    for name, command in build().commands.items():
        for subcommand in getattr(command, "commands", [""]):
            assert f"`{name} {subcommand}".strip() in page("commands.md")


def test_every_link_between_files_leads_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([\w./-]+)[#)]", path.read_text()):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
