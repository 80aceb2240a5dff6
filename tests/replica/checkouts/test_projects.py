import pytest

from replica.agents import project_records
from replica.checkouts import projects
from replica.home import Home
from replica.memory.values import key_part
from tests.support.tools import git, repository, run, run_json


def namespace(folder):
    return projects.find(folder).namespace


@pytest.mark.parametrize("remote", [None, "git@host.invalid:team/shop.git"])
def test_clones_worktrees_and_subfolders_are_one_project_and_namesakes_are_two(tmp_path, remote):
    shop = repository(tmp_path / "shop", remote)
    git(shop, "worktree", "add", "-q", tmp_path / "fix-cart")
    git(tmp_path, "clone", "-q", "shop", "copy")
    (web := shop / "packages/web").mkdir(parents=True)
    assert len({*map(namespace, (shop, web, tmp_path / "fix-cart", tmp_path / "copy"))}) == 1
    north, south = (
        repository(tmp_path / side / "api", remote and f"h:{side}/api")
        for side in ("north", "south")
    )
    assert namespace(north) != namespace(south)
    assert (projects.find(tmp_path / "fix-cart").branch, projects.find(tmp_path)) == (
        "fix-cart",
        None,
    )


@pytest.mark.parametrize(
    "url",
    [
        "https://Host.invalid/Team/shop",
        "https://me:s3cret@host.invalid/team/shop.git/",
        "https://me:s3@cret@host.invalid:8443/team/shop.git?token=s3cret",
        "ssh://git@ssh.host.invalid:443/team/shop.git",
        "git@host.invalid:team/shop.git",
        "host.invalid:/team/shop",
    ],
)
def test_every_form_of_a_remote_gives_one_name_and_no_credential(tmp_path, url):
    assert namespace(repository(tmp_path, url)) == "host.invalid/team/shop"


@pytest.mark.parametrize("name", ["a*b", "x" * 250, "tab\there", "\udcff", "e\u0301"])
def test_any_folder_gives_a_valid_namespace_that_is_no_pattern(tmp_path, name):
    found = namespace(repository(tmp_path / name))
    assert (key_part(found, "namespace"), "*" in found) == (found, False)


def test_a_project_that_gains_a_remote_or_a_name_still_reads_its_first_facts(tmp_path):
    first = namespace(repository(tmp_path))
    git(tmp_path, "remote", "add", "origin", "https://host.invalid/a/b")
    assert projects.find(tmp_path).former == (first,)
    git(tmp_path, "config", "replica.namespace", "ours")
    said = run_json("project", cwd=tmp_path)
    assert (said["namespace"], said["branch"]) == ("ours", "main")


def test_a_folders_name_that_would_mislead_gets_a_warning(user):
    (user / "replica").mkdir()
    project_records.note(Home.locate(), folders={"api": "host.invalid/north/api"})
    (web := repository(user / "south/api") / "web").mkdir()
    for folder, why in ((web.parent, "another project"), (web, "subfolder")):
        assert why in run("setup", "claude", "--project", "--print", cwd=folder).stderr
