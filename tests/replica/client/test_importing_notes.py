"""A checkout's instruction files go in as notes, and a namespace comes out as a page."""

import pytest

from replica.api import endpoints
from replica.client.importing_notes import import_notes
from replica.client.methods import make
from replica.files import markdown, markdown_page
from tests.support.checkouts import REMOTE, clone, commit
from tests.support.credentials import TOKEN
from tests.support.tools import git, repository, run, run_json

NS = "host.invalid/team/shop"


@pytest.fixture
def shop(tmp_path):
    return repository(tmp_path / "shop", REMOTE)


def take(client, target):
    warnings = []
    done = import_notes(client, target, NS, None, warnings.append)
    return done.added, done.withdrawn, *warnings


def notes(client):
    return sorted(
        f"{c.key.subject}: {c.value}" for c in client.view(NS).selected if c.key.predicate == "note"
    )


def test_a_checkout_gives_only_its_tracked_instructions_and_their_imports(
    lab, daemon, shop, tmp_path
):
    (tmp_path / "outside.md").write_text("leak")
    (shop / ".cursor/rules").mkdir(parents=True)
    (shop / "GEMINI.md").symlink_to(tmp_path / "outside.md")
    imports = "@more.md @../outside.md @untracked.md @CLAUDE.local.md @GEMINI.md"
    files = {
        "CLAUDE.md": f"- indent with tabs\n- {imports}\n- use {TOKEN}",
        "more.md": "more @CLAUDE.md",
    }
    files |= {
        ".cursor/rules/a.mdc": "never indent with tabs",
        "README.md": "leak",
        "CLAUDE.local.md": "leak",
    }
    commit(shop, **files)
    (shop / "untracked.md").write_text("leak")
    done = run("import", ".", home=lab.home("alpha").path, cwd=shop)
    assert ("4 notes added" in done.stdout, "CLAUDE.md:3 was skipped" in done.stderr) == (
        True,
        True,
    )
    assert [word for word in ("leak", TOKEN) if word in str(notes(daemon)) + done.stderr] == []
    (pair,) = (pair for pair in daemon.review(NS).items if "tabs" in pair.a.value)
    assert {pair.a.value, pair.b.value} == {"indent with tabs", "never indent with tabs"}

    def brief(host):
        given = {
            "event": "start",
            "conversation": "",
            "namespace": NS,
            "agent": host,
            "until": 1e12,
        }
        return daemon._send(make(endpoints.HOOK, **given, host=host, repository=NS)).text

    assert ["more @" in brief(host) for host in ("claude", "codex")] == [False, True]
    daemon.judge(NS, [{"a": pair.a.claim_id, "b": pair.b.claim_id, "verdict": "contradicts"}])
    assert '"indent with tabs"' in brief("claude")
    page = run("export", "--markdown", NS, home=lab.home("alpha").path).stdout
    assert "## CLAUDE.md\n\n- **Conflict:** indent with tabs (from CLAUDE.md:1) (against" in page
    assert run_json("import", "more.md", home=lab.home("alpha").path, cwd=shop)["added"] == 0


def test_importing_again_follows_the_file_and_a_checkout_that_is_behind_undoes_nothing(
    daemon, shop
):
    commit(shop, **{"AGENTS.md": "- one\n- two\n- junk", "GEMINI.md": "gem"})
    behind = clone(shop)
    assert (take(daemon, shop), take(daemon, behind)) == ((4, 0), (0, 0))
    daemon.forget(NS, "AGENTS.md", "note", "junk", reason="junk")
    (shop / "GEMINI.md").unlink()
    commit(shop, **{"AGENTS.md": "- three\n- one\n- junk"})
    assert (take(daemon, shop), take(daemon, behind)) == ((1, 2), (0, 0))
    assert notes(daemon) == ["AGENTS.md: one", "AGENTS.md: three"]
    git(shop, "revert", "--no-edit", "HEAD")
    assert take(daemon, shop) == (2, 1)


def test_outside_a_checkout_a_file_is_still_followed(daemon, tmp_path):
    (file := tmp_path / "notes.md").write_bytes("- café\r\n- two".encode("utf-16"))
    assert take(daemon, file) == (2, 0)
    file.write_text("- café")
    assert (take(daemon, tmp_path / "notes.md"), notes(daemon)) == ((0, 1), ["notes.md: café"])


def test_setup_offers_the_import(user, shop):
    commit(shop, **{"AGENTS.md": "- one"})
    assert (
        f"replica import . --namespace {NS}"
        in run("setup", "codex", "--by-project", cwd=shop).stdout
    )


async def test_stored_text_stays_text_on_the_page(memory):
    hostile = (
        "# x",
        "![a](http://h.invalid)",
        "<b>",
        "1. x",
        "---",
        "`a\\`<b>`",
        "```",
        "x\n```\n# y",
        "[a]: b",
        "\x1b[2J",
    )
    for text in hostile:
        await memory.claim(NS, text.split("\n")[0].strip("\x1b"), "note", text)
    await memory.claim(NS, "port", "is", 1)
    await memory.claim(NS, "port", "is", 2, context={"env": "prod"})
    text = "\n".join(markdown_page.page([await memory.view(NS, resolver="strict")]))
    tokens = markdown.parser().parse(text)
    kinds = [t.type for t in (*tokens, *(child for t in tokens for child in t.children or ()))]
    assert (kinds.count("heading_open"), kinds.count("list_item_open")) == (12, 12)
    assert {"image", "link_open", "html_inline", "html_block", "hr"}.isdisjoint(kinds)
    assert ("\x1b" in text, "- **Conflict:** is: 2 (where env=prod)" in text) == (False, True)
