"""The reference pages against the code, and the test vectors against both."""

import re
from hashlib import sha256

import msgspec
from msgspec.structs import replace

from crypto.envelope import sign
from crypto.ids import to_text
from crypto.keys import Domain, SecretKey
from crypto.statements import Granted, RootReplaced, RotationOrdered
from replica import errors
from replica.api import openapi
from replica.cli.app import build
from replica.problems import Code
from replica.store.bodies import ClaimAdded
from scripts import command_reference
from sync import frames
from sync.digest import IdTrie
from sync.messages import UNKNOWN, Ask, Lane, State, fingerprint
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


def succession():
    """The root whose seed is all zeros hands over to the op vector's key, and keeps id 0."""
    old, new = SecretKey(bytes(32)), SecretKey(bytes(range(32)))
    body = RootReplaced(sha256(b"\0").digest(), (old.public,))
    signature = old.sign(Domain.ROOT, old.public, body.handover(new.public).message)
    return new, replace(body, endorsement=signature)


def trust_vectors():
    new, body = succession()
    scoped = Granted(new.public, "edge", "writer", ("a/*",), reads=("a/*",))
    return {
        "scoped_grant": msgspec.msgpack.encode(scoped),
        "handover": body.handover(new.public).message,
        "root_replaced": msgspec.msgpack.encode(body),
        "rotation_ordered": msgspec.msgpack.encode(RotationOrdered(new.public)),
    }


def test_the_trust_vectors():
    given, made = vectors("op-format.md"), trust_vectors()
    assert {name: bytes.fromhex(given[name]) for name in made} == made


def newer_wire_vectors():
    new, body = succession()
    state = State((sha256(b"\0").digest(), UNKNOWN), 0, 0, False, True, 15, None, new.public)
    return [*map(msgspec.msgpack.encode, (state, body.handover(new.public)))]


def test_the_wire_vectors():
    ids = [sha256(bytes([n])).digest() for n in range(100)]
    assert [bytes.fromhex(text) for text in vectors("wire-format.md").values()] == [
        *(IdTrie(ids[:count]).root for count in (0, 32, 100)),
        fingerprint(bytes(16), ids[0]),
        frames.run_id(ids[0], ids[1]),
        frames.pack(Ask(1, Lane.OPS, bytes(16), ("0a",))),
        *newer_wire_vectors(),
    ]


def test_every_route_and_error_code_is_listed():
    paths = openapi.document()["paths"]
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert set(re.findall(r"(?m)^\| `((?:GET|POST) \S+)`", page("api.md"))) == routes
    assert all(f"`{code}`" in page("api.md") for code in errors._HTTP_STATUS)


def test_every_command_is_listed_as_its_help_has_it():
    reference = page("command-reference.md")
    assert reference == command_reference.render(), "run scripts/reference"
    for name, command in build().commands.items():
        for subcommand in getattr(command, "commands", [""]):
            assert f"`{name} {subcommand}".strip() in reference


def test_the_runbook_lists_every_problem_and_no_other():
    table = page("runbook.md").partition("## Problems")[2].partition("\n## ")[0]
    assert sorted(re.findall(r"(?m)^\| `(\w+)` \|", table)) == sorted(Code)


def test_every_link_between_files_leads_somewhere():
    for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target, part in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", path.read_text()):
            found = path.parent / (target or path.name)
            assert found.exists(), f"{path.name}: {target}"
            headings = re.findall(r"(?m)^#+ (.*)", found.read_text()) if part else [""]
            slugs = (re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings)
            assert part in slugs, f"{path.name} links to {target}#{part}"
