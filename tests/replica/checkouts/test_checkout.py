"""What has become of cited lines, as of the reader's own checkout."""

import os
import shutil
import sys

import pytest

from replica.checkouts import pointers
from replica.checkouts.checkout import MAX_FILE_BYTES, Checkout
from tests.support.checkouts import CODE, REMOTE, clone, commit
from tests.support.tools import git, repository


def mark(folder, source="a:4-5"):
    checkout = Checkout.at(folder)
    return checkout.mark(checkout.locate(source, folder))


def check(folder, made):
    return tuple(filter(None, Checkout.at(folder).check(made)))


@pytest.fixture
def shop(tmp_path):
    commit(repository(tmp_path / "shop", REMOTE), a=CODE)
    return tmp_path / "shop"


@pytest.mark.parametrize(
    ("files", "verdict"),
    [
        ({"a": CODE + "more\n"}, ("holds",)),
        ({"a": "\ufeff" + CODE.replace("\n", "\r\n").replace("    ", "\t")}, ("holds",)),
        ({"a": "# top\n" + CODE.replace("600\n", "600\n\n")}, ("holds", "a:5-7")),
        ({"a": None, "b": CODE}, ("holds", "b:4-5")),
        ({"a": "import os\n", "b": "x\n" * 50 + CODE}, ("holds", "b:54-55")),
        ({"a": CODE.replace("600", "60")}, ("changed",)),
        ({"a": None, "b": CODE.replace("600", "60")}, ("changed", "b")),
        ({"a": None}, ("gone",)),
        ({"a": "\0" + CODE}, ("unknown",)),
        ({"a": "x" * (MAX_FILE_BYTES + 1)}, ("unknown",)),
    ],
)
def test_a_peer_sees_what_a_commit_did(shop, files, verdict):
    made, peer = mark(shop), clone(shop)
    for name in [name for name in files if files[name] is None]:
        (peer / name).unlink()
    commit(peer, **{name: text for name, text in files.items() if text})
    assert check(peer, made) == verdict
    assert "requests" not in str(made)


def test_a_copy_that_was_there_all_along_hides_no_edit(shop):
    commit(
        shop, a=CODE + "\nclass Other:\n" + CODE.partition("():\n")[2].replace("(1)", "(2)"), b=CODE
    )
    made = mark(shop)
    commit(shop, a=(shop / "a").read_text().replace("600", "60", 1), b=CODE + "touched\n")
    assert check(shop, made) == ("changed",)


def test_a_source_without_lines_can_only_be_gone(shop):
    made = mark(shop, "a")
    commit(shop, a="other")
    assert check(shop, made) == ("holds",)
    (shop / "a").unlink()
    assert check(shop, made) == ("gone",)


@pytest.mark.parametrize("how", ["committed", "uncommitted", "squashed"])
def test_lines_are_unknown_until_the_checkout_has_had_them(shop, how):
    peer, newer = clone(shop), CODE.replace("600", "900")
    (shop / "a").write_text(newer)
    if how != "uncommitted":
        commit(shop)
    made = mark(shop)
    assert check(peer, made) == ("unknown",)
    git(peer, "pull", "-q") if how == "committed" else commit(peer, a=newer, b="else")
    assert check(peer, made) == ("holds",)
    commit(peer, a=CODE)
    assert check(peer, made) == ("changed",)


def test_nothing_is_called_changed_on_a_guess(shop, tmp_path, monkeypatch):
    made = mark(shop)
    commit(other := repository(tmp_path / "other", "h:other"), a="else")
    assert check(other, made) == ("unknown",)
    peer = clone(shop)
    git(peer, "sparse-checkout", "set", "--no-cone", "/nothing")
    assert check(peer, made) == ("unknown",)
    shutil.rmtree(peer)
    commit(shop, a="else")
    assert check(clone(shop, "--depth=1"), made) == ("unknown",)
    monkeypatch.setenv("PATH", "")
    assert (check(peer, made), check(shop, made), mark(shop, "a:1")) == (
        ("unknown",),
        ("changed",),
        None,
    )


@pytest.mark.parametrize("name", ["-rf", ":(top)x", "é 'x\".py", "b:12", "*"])
def test_an_odd_name_is_only_a_name(shop, name):
    commit(shop, **{name: CODE.replace("600", "7")})
    made, peer = mark(shop, f"{name}:4"), clone(shop)
    commit(peer, **{name: "else"})
    assert (made["committed"], check(shop, made), check(peer, made)) == (
        True,
        ("holds",),
        ("changed",),
    )


def test_what_git_ignores_gets_no_mark_and_missing_lines_are_named(shop):
    commit(shop, **{".gitignore": ".env", ".env": "A=1"})
    assert mark(shop, ".env:1") is None
    with pytest.raises(ValueError, match="no text"):
        mark(shop, "a:70")
    assert str(pointers.parse("a#L4-L5")) == "a:4-5"


_opened = []
sys.addaudithook(
    lambda event, given: _opened and event in ("open", "subprocess.Popen") and _opened.append(given)
)


def test_a_peers_mark_opens_nothing_outside_and_gives_git_no_option(shop, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "a").write_text(CODE)
    (shop / "file").symlink_to(outside / "a")
    (shop / "folder").symlink_to(outside)
    (shop / "to-git").symlink_to(".git")
    os.mkfifo(shop / "pipe")
    made = mark(shop)
    commit(shop, a="else")
    paths = (
        "../outside/a",
        str(outside / "a"),
        "file",
        "folder/a",
        ".GIT/config",
        "to-git/config",
        "pipe",
        "a\0",
        "a\nHEAD",
        "",
    )
    forged = [{**made, "path": path} for path in paths]
    forged += (
        {**made, "commit": c}
        for c in ("--output=" + str(outside / "x"), "HEAD", made["commit"] + "\n")
    )
    _opened.append("on")
    try:
        states = {check(shop, one) for one in forged}
        assert check(shop, made) == ("changed",), "the search of other files follows no link either"
    finally:
        seen, _opened[:] = _opened[1:], []
    assert states == {("unknown",)}
    files = {
        os.path.realpath(given[0])
        for given in seen
        if len(given) == 3 and not isinstance(given[0], int)
    }
    assert str(shop / "a") in files
    assert not [
        f for f in files if "outside" in f.removeprefix(str(tmp_path)) or f.endswith("pipe")
    ]
    assert "--output" not in str(seen)
